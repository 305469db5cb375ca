"""What a cone beam adds to a tomograph: the detector's rows together measure one volume."""

import math
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape
from gpucs.instruments.binning import Binning
from gpucs.instruments.sinograms import allowing_nan
from gpucs.operators import ConeBeam

OPTIONS = "cone", "center_row"
JOINED = "A cone beam's rays cross its slices, so they are one problem"
MATTER = 0.05  # of the largest line integrals, above which a row sees more than air


def split_options(
    cone: bool, center_row: float | None, shape: Any, beam: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    """What a model records of the cone, and the shape of one slice."""
    if not checks.flag("`cone`", cone):
        if center_row is not None:
            raise ValueError("`center_row` places a cone beam's source; pass `cone` too.")
        return {}, shape
    if beam.get("source_distance") in (None, math.inf):
        raise ValueError("`cone` needs `source_distance`, from the source to the axis in voxels.")
    given = {"cone": True, "center_row": center_row}
    if shape is not None and len(shape := checks.shape("`shape`", shape)) == 3:
        return given | {"depth": shape[0]}, shape[1:]
    return given, shape


def of_part(options: dict[str, Any], bins: Binning, rows: int) -> dict[str, Any]:
    """The options, whose `center_row` counts the rows as they were recorded, for these bins."""
    if bins.height != bins.width:
        raise ValueError(f"`bin` is {bins.width}, more than the rows that are taken; pass fewer")
    given = options.get("center_row")
    row = (rows - 1) / 2 if given is None else checks.real("`center_row`", given)
    return options | {"center_row": (row - bins.rows[0] + 0.5) / bins.height - 0.5}


def slices_of(rows: int, detector_size: float, depth: int | None) -> int:
    """By default the volume is as tall as the detector is at the axis."""
    return depth or math.ceil(round(rows * detector_size, 6))


def _margins(
    edges: tuple[Array, Array], peak: float, reach: float, heights: tuple[float, float]
) -> tuple[int, int]:
    """The slices to add below and above, where the object goes on past the detector's `edges`.

    The rays of those rows leave the volume, and what they cross outside would pile up in its last
    slice. `heights` are the edges' over the source, and `reach` is the grid's radius over the
    source's distance.
    """
    with allowing_nan():
        goes_on = (np.nanmax(np.nanmean(row.real, axis=0)) > MATTER * peak for row in edges)
        below, above = (
            math.ceil(abs(height) * reach) if is_cut else 0
            for height, is_cut in zip(heights, goes_on, strict=True)
        )
    return below, above


def projector(
    data: Shape,
    plane: Shape,
    angles: Any,
    center_row: float | None,
    depth: int | None,
    edges: tuple[Array, Array],
    peak: float,
    *,
    center: float,
    source_distance: float,
    detector_size: float = 1.0,
) -> tuple[ConeBeam, tuple[slice]]:
    """For data of that shape, whose first row and last are `edges`; and the picture's box.

    The picture's middle is level with the detector's.
    """
    if len(data) != 3:
        raise ValueError(
            f"`data` has shape {data}, but `cone` needs all of (view, row, column). {JOINED}; for "
            "one row, leave `cone` out."
        )
    middle = (data[1] - 1) / 2
    row = middle if center_row is None else checks.real("`center_row`", center_row)
    count, below, above = slices_of(data[1], detector_size, depth), 0, 0
    if depth is None:
        heights = (-0.5 - row) * detector_size, (data[1] - 0.5 - row) * detector_size
        below, above = _margins(edges, peak, max(plane) / 2 / source_distance, heights)
    A = ConeBeam(
        (below + count + above, *plane),
        angles,
        data[1:],
        source_distance=source_distance,
        center=(row, center),
        detector_size=detector_size,
        elevation=(middle - row) * detector_size + (above - below) / 2,
    )
    return A, (slice(below, below + count),)
