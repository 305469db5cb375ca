"""NIfTI, through NiBabel. Lengths are in millimetres, and a fourth step is in seconds."""

import gzip
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.io import stored

SUFFIXES = ".nii", ".nii.gz"
UNITS = {"meter": 1e3, "micron": 1e-3, "msec": 1e-3, "usec": 1e-6}
LONGEST = 2**15 - 1  # along an axis of NIfTI-1


def library() -> Any:
    return require("nibabel", "mri", "NIfTI")


def read_nifti(path: Path) -> stored.Stored:
    """Values have the file's slope and intercept applied."""
    image = library().load(path, mmap=False)
    values, (length, time) = image.dataobj, image.header.get_xyzt_units()
    if path.suffix.lower() != ".gz":
        stored.require_bytes(values.shape, values.dtype, path.stat().st_size - values.offset)
    dtype = np.asarray(values[(slice(1),) * values.ndim]).dtype.newbyteorder("=")
    units = [UNITS.get(length, 1.0)] * 3 + [UNITS.get(time, 1.0)] + [1.0] * 3
    voxel = tuple(float(h) * unit for h, unit in zip(image.header.get_zooms(), units, strict=False))
    affine = np.diag([*units[:3], 1]) @ image.affine
    return stored.Stored(
        values.shape, dtype, lambda key: np.asarray(values[key], dtype), voxel=voxel, affine=affine
    )


def write_nifti(file: IO[bytes], array: Array, voxel: Any, affine: Any, zipped: bool) -> None:
    nibabel, array = library(), array.astype("u1") if array.dtype == bool else np.atleast_1d(array)
    steps = [*(() if voxel is None else voxel), *[1.0] * 7]
    kind = nibabel.Nifti1Image if max(array.shape) <= LONGEST else nibabel.Nifti2Image
    dtype = np.float32 if array.dtype == np.float16 else array.dtype
    image = kind(array, np.diag([*steps[:3], 1]) if affine is None else affine, dtype=dtype)
    if voxel is not None:
        image.header.set_zooms(steps[: array.ndim])
        image.header.set_xyzt_units("mm", "sec")
    data = image.to_bytes()
    file.write(gzip.compress(data, 1, mtime=0) if zipped else data)
