"""Saving an answer. A restored picture keeps the depth and the scale of its source."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.io import nifti, save
from gpucs.io.reading import suffix_of
from gpucs.io.stored import Stored


def save_answer(path: Path, x: Array, source: Stored, restored: bool, spacing: Any) -> None:
    """`restored` says that x is on the scale and the grid of `source`."""
    if suffix_of(path) in nifti.SUFFIXES:
        if restored and source.voxel is not None:
            x = x.reshape(source.shape)
            return save(path, x, voxel=source.voxel, affine=source.affine)
        return save(path, x, voxel=spacing and [h if math.isfinite(h) else 1.0 for h in spacing])
    levels = source.levels if restored and x.dtype.kind == "f" else None
    whole = levels is not None and levels.kind in "iu"
    if path.suffix.lower() in (".tif", ".tiff"):
        if levels is not None and whole:
            limits = np.iinfo(levels)
            x = x.astype(float) * (limits.max if source.unit_range else 1)
            x = x.round().clip(limits.min, limits.max).astype(levels)
        elif x.dtype == np.float64 and (levels is None or levels != x.dtype) and _fits_single(x):
            x = x.astype(np.float32)  # few programs open a TIFF of doubles
        return save(path, x, colour=source.colour)
    span, bits = None, 8
    if levels is not None and levels.kind == "u" and levels.itemsize <= 2:
        bits = 8 * levels.itemsize
        span = 0.0, 1.0 if source.unit_range else 2.0**bits - 1
    elif levels is not None and not whole and x.min() > -0.5 and 2**-8 < x.max() < 1.5:
        span = 0.0, 1.0  # as viewers show a picture of reals
    return save(path, x, colour=source.colour, span=span, bits=bits)


def _fits_single(x: Array) -> bool:
    """Whether its range does, and its contrast keeps 12 bits."""
    largest = abs(x).max()
    return bool(not largest or (1e-30 < largest < 1e30 and np.ptp(x) > 2**-12 * largest))
