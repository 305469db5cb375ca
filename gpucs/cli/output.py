"""Saving an answer. A restored picture keeps the depth and the scale of its source."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.cli.outcome import say
from gpucs.io import nifti, save
from gpucs.io.axes import Axes
from gpucs.io.reading import suffix_of
from gpucs.io.stored import Stored

FEWEST_LEVELS = 16  # between its dark and its bright parts, for a picture to be rounded
WHOLE = 0.02  # of a level; a picture that is so near whole numbers loses nothing by rounding


def save_answer(path: Path, x: Array, axes: Axes, source: Stored | None, spacing: Any) -> None:
    """`source` is the picture that x restores, if it is on the scale and the grid of one."""
    colour, suffix = axes.names[-1:] == ("colour",), suffix_of(path)
    levels = source.levels if source is not None and x.dtype.kind == "f" else None
    in_units = source is not None and source.unit_range
    if suffix in nifti.SUFFIXES and spacing and not any(axis.step for axis in axes):
        save(path, x, voxel=[step if math.isfinite(step) else 1.0 for step in spacing])
    elif suffix in (".tif", ".tiff"):
        save(path, _for_tiff(x, levels, in_units), colour=colour, axes=axes)
    elif suffix == ".png":
        x = np.nan_to_num(x)
        save(path, x, colour=colour, **_scale_for_png(x, levels, in_units))
    else:
        save(path, x, colour=colour, axes=axes)


def _for_tiff(x: Array, levels: np.dtype | None, in_units: bool) -> Array:
    if levels is not None and levels.kind in "iu":
        limits = np.iinfo(levels)
        x = x.astype(float) * (limits.max if in_units else 1)
        if (loss := _loss(x, limits.min, limits.max)) is None:
            return x.round().astype(levels)
        say(f"writing floating-point values, since in {levels} {loss}")
    was_double = levels is not None and levels == np.float64
    if x.dtype == np.float64 and not was_double and _fits_single(x[np.isfinite(x)]):
        return x.astype(np.float32)  # few programs open a TIFF of doubles
    return x


def _scale_for_png(x: Array, levels: np.dtype | None, in_units: bool) -> dict[str, Any]:
    bits, white = 8, None
    if levels is not None and levels.kind == "u" and levels.itemsize <= 2:
        bits = 8 * levels.itemsize
        white = 1.0 if in_units else 2.0**bits - 1
    elif (
        levels is not None and levels.kind not in "iu" and x.min() > -0.5 and 2**-8 < x.max() < 1.5
    ):
        white = 1.0  # as viewers show a picture of reals
    if white is None:
        return {}
    if loss := _loss(x * ((2**bits - 1) / white), 0, 2**bits - 1):
        say(f"in a PNG of {bits} bits {loss}; a .tif or .npy would hold them")
    return {"span": (0.0, white), "bits": bits}


def _loss(x: Array, lowest: float, highest: float) -> str | None:
    """What becomes of x as whole numbers in that range, unless they hold it."""
    if not np.isfinite(x).all():
        return "the missing parts cannot be marked"
    rounded = x.round()
    if clipped := np.count_nonzero((rounded < lowest) | (rounded > highest)):
        return f"{clipped} values, of a range from {x.min():.6g} to {x.max():.6g}, are clipped"
    dark, bright = np.quantile(x, [0.01, 0.99])
    if bright - dark < FEWEST_LEVELS and abs(x - rounded).mean() > WHOLE * min(1, abs(x).mean()):
        return f"most values, from {dark:.3g} to {bright:.3g}, are rounded to a few levels"
    return None


def _fits_single(x: Array) -> bool:
    """Whether its range does, and its contrast keeps 12 bits."""
    largest = abs(x).max(initial=0)
    return bool(not largest or (1e-30 < largest < 1e30 and np.ptp(x) > 2**-12 * largest))
