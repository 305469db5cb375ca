"""NIfTI, through NiBabel. Its first three axes are space, and its fourth is time."""

import gzip
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.io import stored
from gpucs.io.axes import SPACE, TIME, Axes, Axis, length_unit, positive

SUFFIXES = ".nii", ".nii.gz"
NAMES = "x", "y", "z", "time", "channel", "other", "other"
SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
MOST_AXES = 7
LONGEST = 2**15 - 1  # along an axis of NIfTI-1
SKEW = 1e-3  # the cosine between two axes, above which a qform cannot hold them


def library() -> Any:
    return require("nibabel", "mri", "NIfTI")


def read_nifti(path: Path) -> stored.Stored:
    """Values have the file's slope and intercept applied."""
    image = library().load(path, mmap=False)
    values = image.dataobj
    if path.suffix.lower() != ".gz":
        stored.require_bytes(values.shape, values.dtype, path.stat().st_size - values.offset)
    dtype = np.asarray(values[(slice(1),) * values.ndim]).dtype.newbyteorder("=")
    return stored.Stored(
        values.shape, dtype, lambda key: np.asarray(values[key], dtype), named=_axes(image)
    )


def _axes(image: Any) -> Axes:
    header = image.header
    length, time = header.get_xyzt_units()
    steps = [positive(step) for step in header.get_zooms()]
    if len(steps) > 3:
        steps[3] = steps[3] * SECONDS[time] if steps[3] and time in SECONDS else None
    each = tuple(map(Axis, NAMES, image.shape, steps))
    axes = Axes(each, None if length == "unknown" else length_unit(length))
    affine = None
    if header["sform_code"] or header["qform_code"]:
        millimetres = axes.step_in("mm", Axis("x", 1, 1.0)) or 1.0
        affine = np.diag([millimetres] * 3 + [1.0]) @ image.affine
    return Axes(each, axes.unit, affine, {"nifti": header})


def write_nifti(file: IO[bytes], array: Array, axes: Axes, zipped: bool) -> None:
    array = array.astype("u1") if array.dtype == bool else array
    axes = axes.without_ones() if len(axes.shape) > MOST_AXES else axes
    array = np.atleast_1d(array.reshape(axes.shape))
    dtype = np.float32 if array.dtype == np.float16 else array.dtype
    source = axes.header.get("nifti")
    if source is not None and source.get_data_shape() == array.shape:
        image = _like(source, array, dtype)
    else:
        image = _placed(array, axes, dtype)
    data = image.to_bytes()
    file.write(gzip.compress(data, 1, mtime=0) if zipped else data)


def _like(source: Any, array: Array, dtype: Any) -> Any:
    """With the header of its source: both transforms and their codes, the units and the timing."""
    nibabel = library()
    kind = nibabel.Nifti2Image if isinstance(source, nibabel.Nifti2Header) else nibabel.Nifti1Image
    return kind(array, None, source, dtype=dtype)


def _placed(array: Array, axes: Axes, dtype: Any) -> Any:
    nibabel = library()
    array, steps, seconds = _space_first(array, axes)
    kind = nibabel.Nifti1Image if max(array.shape) <= LONGEST else nibabel.Nifti2Image
    image = kind(array, None, dtype=dtype)  # so both codes are 0: its place is unknown
    if axes.affine is not None:
        code = axes.header.get("space", "scanner")
        image.set_sform(axes.affine, code)
        columns = np.asarray(axes.affine)[:3, :3]
        columns = columns / np.linalg.norm(columns, axis=0)
        is_square = abs(columns.T @ columns - np.eye(3)).max() < SKEW
        image.set_qform(axes.affine, code if is_square else "unknown")
    if any(steps):
        image.header.set_zooms([step or 1.0 for step in steps])
    in_millimetres = any(axes.step_in("mm", axis) for axis in axes)
    image.header.set_xyzt_units("mm" if in_millimetres else None, "sec" if seconds else None)
    return image


def _space_first(array: Array, axes: Axes) -> tuple[Array, list[float | None], bool]:
    """The array as NIfTI has it, the step along each axis, and whether a fourth is in seconds.

    Slices are the third axis, and whatever is not space shares the fourth. Axes without names stay
    as they are.
    """
    steps = [axes.step_in("mm", axis) or axis.step for axis in axes]
    if None in axes.names:
        return array, steps, any(steps)
    space = [k for k, name in enumerate(axes.names) if name in SPACE]
    space.sort(key=lambda k: axes.names[k] == "slice")
    others = [k for k in range(array.ndim) if k not in space]
    sizes = [array.shape[k] for k in space] + [1] * (3 - len(space))
    steps = [steps[k] for k in space] + [None] * (3 - len(space))
    array = array.transpose(space + others)
    if not others:
        return array.reshape(sizes), steps, False
    first = axes.each[others[0]]
    seconds = first.step if len(others) == 1 and first.name in TIME else None
    return array.reshape(*sizes, -1), [*steps, seconds], seconds is not None
