"""A tomograph's counts, with its flats and darks, in whichever format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.base import Model, Scan, Slices, listed, spread
from gpucs.instruments.tomography import projections, tomograph, view_angles
from gpucs.io.axes import Axes, Axis

DEAD = 0.05  # of the usual gain, below which a pixel is left out
NEIGHBOURS = 7  # among which a pixel that never changes stands out
FULL_SCALES = 2**8, 2**10, 2**12, 2**14, 2**16
SATURATED = 0.05  # of a row's pixels, which is more than the hot ones
DIM_FLAT = 0.5  # of the brightest flat, below which one was taken without the beam


@dataclass(frozen=True)
class Radiographs:
    shape: tuple[int, int, int]  # rows, views and detectors
    row: Callable[[int], tuple[Array, ...]]  # its counts, flats and darks in each frame
    gain: Array  # of each pixel: roughly, a flat less a dark
    dark_level: float = 0.0  # that is added to the darks
    pixel: float | None = None  # a detector's width at the axis, in millimetres
    notes: tuple[str, ...] = ()


def scan_of(frames: Radiographs, angles: Any, degrees: bool = False, **geometry: Any) -> Scan:
    count, views, _ = frames.shape
    angles = view_angles(angles, degrees, views)
    if len(angles) != views:
        raise ValueError(f"it has {views} views but {len(angles)} angles; pass `angles`")
    gain = np.nan_to_num(frames.gain, posinf=0)
    if not (lit := gain[gain > max(0, DEAD * np.quantile(gain, 0.99))]).size:
        raise ValueError("its flats are no brighter than its darks; are they swapped?")
    least_gain = DEAD * float(np.median(lit))
    shares = (gain > least_gain).mean(axis=1)
    live = np.flatnonzero(shares >= 0.5 * shares.max())

    def one(index: int) -> Array:
        counts, white, dark = frames.row(index)
        dark = dark + np.float32(frames.dark_level)
        return line_integrals(counts, _with_beam(white, dark), dark, least_gain)

    def raw(index: int) -> Array:
        parts = *frames.row(index), np.full(1, frames.dark_level, np.float32)
        return np.concatenate([part.reshape(-1) for part in parts])

    some = [one(int(live[k]))[:, None] for k in spread(len(live))]
    geometry.setdefault("center", "auto")
    model = tomograph(some, angles, counted=True, **geometry)
    model = replace(model, format_one=partial(_model_of_format_one, angles, geometry))
    data = Slices.of_slices(frames.shape, np.dtype(np.float32), one)
    data = replace(data, raw=raw, format_one=partial(_slices_of_format_one, frames))
    notes = [*frames.notes, *_of_saturation(frames.row(int(live[len(live) // 2]))[1]), *model.notes]
    if not shares.all():
        notes.append(f"row(s) {listed(np.flatnonzero(shares == 0))} of the detector had no beam")

    step = frames.pixel and frames.pixel / geometry.get("detector_size", 1.0)
    height, width = model.estimates["shape"]
    each = Axis("slice", count, frames.pixel), Axis("y", height, step), Axis("x", width, step)
    voxel = (step, step, frames.pixel) if step and frames.pixel else None
    return Scan(data, model, voxel, joined=True, notes=tuple(notes), axes=Axes(each, "mm"))


def line_integrals(counts: Array, white: Array, dark: Array, least_gain: float) -> Array:
    """−log of the transmission, from rows of one slice. NaN marks a dead pixel, or no light."""
    import scipy.ndimage

    gain, light = white.mean(axis=0) - dark.mean(axis=0), counts - dark.mean(axis=0)
    swings = np.ptp(counts, axis=0)
    stuck = (swings == 0) & (scipy.ndimage.median_filter(swings, NEIGHBOURS) > 0)
    live = np.isfinite(gain) & ~stuck & (gain > least_gain)
    known = live & np.isfinite(light) & (light > 0)
    return -np.log(np.divide(light, gain, out=np.full_like(light, np.nan), where=known))


def _of_saturation(white: Array) -> Iterator[str]:
    top = float(np.nanmax(white))
    if top + 1 in FULL_SCALES and (share := np.mean(white == top)) > SATURATED:
        yield (
            f"{share:.0%} of its flats' pixels are {top:.0f}, the most that a detector counts; "
            "saturated flats make the object seem fainter than it is"
        )


def _with_beam(white: Array, dark: Array) -> Array:
    levels = np.nan_to_num(white - dark.mean(axis=0)).mean(axis=1)
    return white[levels >= min(levels.max(), DIM_FLAT * levels.max())]


def _model_of_format_one(angles: Array, geometry: dict[str, Any]) -> Model:
    """An axis that was found is in the store."""
    given = {name: value for name, value in geometry.items() if not isinstance(value, str)}
    estimates = {} if "center" in given else {"center": "auto"}
    return Model("projections", projections, {"angles": angles, **given}, estimates)


def _slices_of_format_one(frames: Radiographs) -> Slices:
    """Each row judged its pixels by itself, with all flats and no dark level."""

    def one(index: int) -> Array:
        counts, white, dark = frames.row(index)
        usual = np.nanmedian(white.mean(axis=0) - dark.mean(axis=0))
        return line_integrals(counts, white, dark, max(0, DEAD * usual))

    return Slices.of_slices(frames.shape, np.dtype(np.float32), one)
