"""Data Exchange: a synchrotron's counts as (view, slice, detector), with flats and darks."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.base import Scan
from gpucs.instruments.rotation import find_axis
from gpucs.instruments.tomography import axis_note, projections
from gpucs.io import hdf5
from gpucs.io.stored import Stored
from gpucs.operators.radon import radians

DEAD = 0.05  # of the median gain, below which a pixel is left out
NEIGHBOURS = 7  # among which a pixel that never changes stands out
AXIS_SLICES = 5  # from which the axis is found


def read(path: Path, file: Any, angles: Any = None, degrees: bool = False, **geometry: Any) -> Scan:
    group = file["exchange"]
    notes: list[str] = []
    if group["data"].ndim != 3:
        raise ValueError(f"its data has shape {group['data'].shape}, not (view, slice, detector)")
    if "data_white" not in group:
        raise ValueError(
            "it has no flats, exchange/data_white. If it holds line integrals, name "
            f"{path.name}:exchange/data and pass `operator='radon'`"
        )
    by_slices = _text(group["data"].attrs.get("axes", "")).startswith("y")
    count, views, detectors = np.take(group["data"].shape, [1 - by_slices, by_slices, 2]).tolist()
    if angles is None:
        angles, degrees = _angles(group, notes)
    angles = radians("its theta", np.radians(np.mod(angles, 360)) if degrees else angles)
    if len(angles) != views:
        raise ValueError(f"it has {views} views but {len(angles)} angles; pass `angles`")

    def one(index: int) -> Array:
        with hdf5.opened(path) as again:
            names = "data", "data_white", "data_dark"
            parts = (_rows(again["exchange"].get(name), index, by_slices) for name in names)
            return line_integrals(*parts)

    if geometry.get("center") in (None, "auto"):
        some = np.unique(np.linspace(0, count - 1, AXIS_SLICES + 2)[1:-1].round().astype(int))
        geometry["center"] = find_axis(np.stack([one(int(k)) for k in some], axis=1), angles)
        notes.append(axis_note(geometry["center"]))
    data = Stored.of_slices((count, views, detectors), np.dtype(np.float32), one)
    measure = partial(projections, angles=angles, **geometry)
    return Scan(data, measure, joined=True, notes=tuple(notes))


def line_integrals(counts: Array, white: Array, dark: Array) -> Array:
    """−log of the transmission, from rows of one slice. NaN marks a dead pixel, or no light."""
    import scipy.ndimage

    if not white.shape[-1] == counts.shape[-1] or dark.shape[-1] not in (1, counts.shape[-1]):
        raise ValueError("Its flats or darks are not as wide as its views; pass their own.")
    gain, light = white.mean(axis=0) - dark.mean(axis=0), counts - dark.mean(axis=0)
    swings = np.ptp(counts, axis=0)
    stuck = (swings == 0) & (scipy.ndimage.median_filter(swings, NEIGHBOURS) > 0)
    live = np.isfinite(gain) & ~stuck & (gain > max(0, DEAD * np.nanmedian(gain)))
    known = live & np.isfinite(light) & (light > 0)
    return -np.log(np.divide(light, gain, out=np.full_like(light, np.nan), where=known))


def _rows(frames: Any, index: int, by_slices: bool) -> Array:
    """One slice's row of each frame. Flats and darks may be a single frame, and darks missing."""
    if frames is None:
        return np.zeros((1, 1), np.float32)
    rows = frames[index] if by_slices or frames.ndim == 2 else frames[:, index]
    return np.atleast_2d(rows).astype(np.float32)


def _angles(group: Any, notes: list[str]) -> tuple[Array, bool]:
    """The angles, and whether they are in degrees."""
    if "theta" not in group:
        raise ValueError("it has no angles, exchange/theta; pass `angles`")
    theta, units = np.ravel(group["theta"]), _text(group["theta"].attrs.get("units", "")).lower()
    if not units.startswith(("deg", "rad")):
        units = "degrees" if np.ptp(theta) > 2 * np.pi + 0.1 else "radians"
        notes.append(f"taking its angles, which have no units, for {units}; `angles` overrules it")
    return theta, units.startswith("deg")


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode() if isinstance(value, bytes) else str(value)
