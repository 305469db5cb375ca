"""A tomograph's counts, with its flats and darks, in whichever format."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.instruments import cones
from gpucs.instruments.base import Model, Scan, Slices, listed, spread
from gpucs.instruments.binning import Binning
from gpucs.instruments.frames import Frames, field, files_of
from gpucs.instruments.tomography import of_line_integrals, tomograph, view_angles
from gpucs.io.axes import Axes, Axis

OPTIONS = "flats", "darks", "slices", "bin"  # beside those of a sinogram
DEAD = 0.05  # of the usual gain, below which a pixel is left out
NEIGHBOURS = 7  # among which a pixel that never changes stands out
FULL_SCALES = 2**8, 2**10, 2**12, 2**14, 2**16
SATURATED = 0.05  # of a row's pixels, which is more than the hot ones
DIM_FLAT = 0.5  # of the brightest flat, below which one was taken without the beam


@dataclass(frozen=True)
class Radiographs:
    """Without flats, the views are line integrals already."""

    views: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    dark_level: float = 0.0  # that is added to the darks
    pixel: float | None = None  # a detector's width at the axis, in millimetres
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # that hold it
    sliced: bool = True  # whether it has an axis for the rows
    cone: bool = False  # whether the file says that its rays make a cone

    def with_fields(self, flats: Any, darks: Any) -> "Radiographs":
        """The user's flats and darks take the place of any in the file."""
        found = replace(self, files=(*self.files, *files_of(flats), *files_of(darks)))
        if flats is not None:
            found = replace(found, flats=field("`flats`", flats, self.views))
        if darks is not None:
            found = replace(found, darks=field("`darks`", darks, self.views), dark_level=0.0)
        if found.flats is None and found.darks is not None:
            raise ValueError("`darks` says that the views are intensities, so they need `flats`")
        for frames in filter(None, (found.flats, found.darks)):
            frames.require_like(self.views)
        return found

    def row(self, index: int) -> tuple[Array, ...]:
        """Its counts, flats and darks in each frame."""
        each = self.views, self.flats, self.darks
        return tuple(np.zeros((1, 1), np.float32) if f is None else f.row(index) for f in each)

    def lit(self) -> tuple[Array, float]:
        """The share of each row's pixels that the beam reaches, and the least gain of those."""
        if self.flats is None:
            return np.ones(self.views.shape[1]), 0.0
        dark = 0 if self.darks is None else self.darks.some().min(axis=0)
        gain = np.nan_to_num(self.flats.some().max(axis=0) - dark - self.dark_level, posinf=0)
        if not (bright := gain[gain > max(0, DEAD * np.quantile(gain, 0.99))]).size:
            raise ValueError("its flats are no brighter than its darks; are they swapped?")
        least_gain = DEAD * float(np.median(bright))
        return np.broadcast_to((gain > least_gain).mean(axis=1), self.views.shape[1]), least_gain


def scan_of(
    frames: Radiographs,
    angles: Any = None,
    degrees: bool = False,
    flats: Any = None,
    darks: Any = None,
    slices: Any = None,
    bin: int | None = None,
    **geometry: Any,
) -> Scan:
    """The axis and the grid come from the whole scan, so that any `slices` fit the others."""
    frames = frames.with_fields(flats, darks)
    (views, rows, columns), counted = frames.views.shape, frames.flats is not None
    angles = _angles_for(views, angles, degrees)
    bins = Binning.checked(slices, bin, rows, columns)
    shares, least_gain = frames.lit()

    def row(index: int) -> Array:
        counts, white, dark = frames.row(index)
        if not counted:
            return counts
        dark = dark + np.float32(frames.dark_level)
        return line_integrals(counts, _with_beam(white, dark), dark, least_gain)

    def starting_at(first: int) -> Array:
        return bins.mean([row(first + k) for k in range(bins.height)], counted)

    def raw(index: int) -> Array:
        parts = [part for k in range(bins.height) for part in frames.row(bins.rows[index] + k)]
        parts.append(np.full(1, frames.dark_level, np.float32))
        return np.concatenate([part.reshape(-1) for part in parts])

    live = np.flatnonzero(shares >= 0.5 * shares.max())
    some = [starting_at(min(int(live[k]), rows - bins.height)) for k in spread(len(live))]
    geometry = bins.geometry({"center": "auto", **geometry} if counted else geometry, columns)
    if is_cone := geometry.get("cone", frames.cone):
        geometry = cones.of_part(geometry | {"cone": is_cone}, bins, rows)
    is_part = slices is not None and not is_cone  # a cone's rays cross the other slices too
    taken = [starting_at(bins.rows[k]) for k in spread(len(bins.rows))] if is_part else None
    model = tomograph(some, angles, counted=counted, taken=taken, **geometry)
    shape = len(bins.rows), views, bins.detectors
    data = Slices.of_slices(shape, np.dtype(np.float32), lambda k: starting_at(bins.rows[k]))
    data = replace(data, raw=raw)
    if counted and not is_cone and shape == (rows, views, columns):
        model = replace(model, format_one=partial(_model_of_format_one, angles, geometry))
        data = replace(data, format_one=partial(_slices_of_format_one, frames))

    notes = [*frames.notes, *bins.notes]
    if frames.flats is not None:
        notes += _of_saturation(frames.flats.row(int(live[len(live) // 2])))
    notes += model.notes
    if unlit := [first for first in bins.rows if not shares[first : first + bins.height].any()]:
        notes.append(f"row(s) {listed(unlit)} of the detector had no beam")

    step = frames.pixel and frames.pixel * bins.width / geometry.get("detector_size", 1.0)
    depth = frames.pixel and frames.pixel * bins.height
    height, width = model.estimates["shape"]
    count = len(bins.rows)
    if is_cone:  # whose voxels are cubes
        count = cones.slices_of(count, geometry.get("detector_size", 1.0), model.given.get("depth"))
        depth = step
    each = Axis("slice", count, depth), Axis("y", height, step), Axis("x", width, step)
    voxel = (step, step, depth) if step and depth else None
    axes = Axes(each, "mm")
    return Scan(
        data, model, voxel, True, tuple(notes), frames.sliced, axes, frames.files, cone=is_cone
    )


def _angles_for(views: int, angles: Any, degrees: bool) -> Array:
    if angles is None:
        raise ValueError("it does not say how its views were turned; pass `angles`")
    if len(angles := view_angles(angles, degrees, views)) != views:
        raise ValueError(
            f"it has {views} views but {len(angles)} angles, so a view or an angle is missing or "
            "extra; pass `angles` with one for each view"
        )
    return angles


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
    if white.size > 1 and top + 1 in FULL_SCALES and (share := np.mean(white == top)) > SATURATED:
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
    return Model("projections", of_line_integrals, {"angles": angles, **given}, estimates)


def _slices_of_format_one(frames: Radiographs) -> Slices:
    """Each row judged its pixels by itself, with all flats and no dark level."""

    def one(index: int) -> Array:
        counts, white, dark = frames.row(index)
        usual = np.nanmedian(white.mean(axis=0) - dark.mean(axis=0))
        return line_integrals(counts, white, dark, max(0, DEAD * usual))

    views, rows, columns = frames.views.shape
    return Slices.of_slices((rows, views, columns), np.dtype(np.float32), one)
