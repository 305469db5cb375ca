"""CT: a sinogram and its geometry."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array
from gpucs.instruments.base import Measurement
from gpucs.instruments.rotation import find_axis
from gpucs.operators import Radon
from gpucs.operators.radon import radians

STEADIER = 10  # times, than the other axis: the sums of parallel views are all the object's mass


def projections(
    data: Any,
    angles: Any,
    *,
    degrees: bool = False,
    shape: Any = None,
    center: float | str | None = None,
    detector_size: float = 1.0,
    source_distance: float | None = None,
) -> Measurement:
    """Line integrals as (view, detector), or (view, slice, detector) for one volume.

    A NaN is a measurement that is missing. `shape` is that of a slice, by default a square as wide
    as the detector. `center` may be "auto". The other arguments are those of `operators.Radon`.
    """
    data = checks.array("`data`", data, finite=False)
    angles = checks.array("`angles`", angles)
    cure = "Pass radians, or `degrees`"
    angles = radians("`angles`", np.radians(angles % 360) if degrees else angles, cure)
    if data.ndim not in (2, 3) or len(data) != len(angles) or _is_transposed(data):
        hint = " It seems transposed." * (len(angles) in data.shape[1:])
        raise ValueError(
            f"`data` has shape {data.shape}, which does not fit {len(angles)} `angles`. A sinogram "
            f"is (view, detector) or (view, slice, detector).{hint}"
        )
    detectors, known, notes = data.shape[-1], ~np.isnan(data), []
    if not known.any():
        raise ValueError("`data` holds only NaN, so nothing is measured.")
    if own := isinstance(center, str):
        checks.choice("`center`", center, ("auto",))
        center = find_axis(data, angles)
        notes.append(axis_note(center))
    side = math.ceil(detectors * checks.number("`detector_size`", detector_size))
    plane = checks.shape("`shape`", (side, side) if shape is None else shape)
    if len(plane) != 2:
        raise ValueError(f"`shape` is {plane}; pass that of one slice, such as {side}x{side}.")
    geometry: dict[str, Any] = {"detector_size": detector_size, "source_distance": source_distance}
    A = Radon((*data.shape[1:-1], *plane), angles, detectors, center=center, **geometry)
    if not known.all():
        notes.append(
            f"leaving out {known.size - known.sum()} measurements that are missing or dead"
        )

    def pick(values: Array, checked: bool = True) -> Array:
        return checks.fit("`data`", values, data.shape, "the sinogram")

    found = Measurement(A, data, pick, tuple(notes)).where(known)
    return replace(found, shared=bool(known.all()) and not own)


def axis_note(center: float) -> str:
    return f"taking detector {center:.2f} for the rotation axis; `center` overrules it"


def _is_transposed(data: Array) -> bool:
    """Where its shape cannot tell."""
    if data.ndim != 2 or data.shape[0] != data.shape[1]:
        return False
    return bool(np.nansum(data, axis=1).std() > STEADIER * np.nansum(data, axis=0).std() > 0)
