"""What a cone beam adds to a tomograph: the detector's rows together measure one volume."""

import math
from typing import Any

from gpucs import checks
from gpucs.backend import Shape
from gpucs.instruments.binning import Binning
from gpucs.operators import ConeBeam

OPTIONS = "cone", "center_row"
JOINED = "A cone beam's rays cross its slices, so they are one problem"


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


def projector(
    data: Shape,
    plane: Shape,
    angles: Any,
    center_row: float | None,
    depth: int | None,
    *,
    center: float,
    source_distance: float,
    detector_size: float = 1.0,
) -> ConeBeam:
    """For data of that shape. The volume's middle is level with the detector's."""
    if len(data) != 3:
        raise ValueError(
            f"`data` has shape {data}, but `cone` needs all of (view, row, column). {JOINED}; for "
            "one row, leave `cone` out."
        )
    middle = (data[1] - 1) / 2
    row = middle if center_row is None else checks.real("`center_row`", center_row)
    return ConeBeam(
        (slices_of(data[1], detector_size, depth), *plane),
        angles,
        data[1:],
        source_distance=source_distance,
        center=(row, center),
        detector_size=detector_size,
        elevation=(middle - row) * detector_size,
    )
