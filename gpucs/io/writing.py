"""Checking where output will go, and putting it there whole or not at all."""

import math
import os
import secrets
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpucs import checks
from gpucs.backend import Shape, to_host
from gpucs.errors import require
from gpucs.io import bart, matlab, nifti, numpy_files, pictures, tiff_axes
from gpucs.io.axes import Axes, Axis
from gpucs.io.reading import suffix_of

SUFFIXES = (".npy", ".mat", ".cfl", ".tif", ".tiff", ".png", *nifti.SUFFIXES)
MAT_BYTES = 2**32 - 2**10  # a v5 variable states its length, header and all, in 32 bits


def save(
    path: str | os.PathLike[str],
    array: Any,
    *,
    colour: bool = False,
    span: tuple[float, float] | None = None,
    bits: int = 8,
    voxel: Any = None,
    affine: Any = None,
    axes: Axes | None = None,
) -> None:
    """Write an array in the format that the extension names, either whole or not at all.

    Parameters
    ----------
    path : str or path
        Ends in .npy, .mat (as the variable x), .cfl (as complex64), .tif, .png, .nii or .nii.gz.
    array : array
        On the host or on a GPU.
    colour : bool
        Whether the last axis is red, green and blue.
    span : (float, float), optional
        The values that are black and white in a PNG, which holds the modulus of complex ones. By
        default they are zero, or the least value if that is negative, and the largest.
    bits : {8, 16}
        The depth of a PNG.
    voxel : tuple of float, optional
        Its size in millimetres.
    affine : array, optional
        For NIfTI: the 4×4 map from a voxel's indices to its place.
    axes : Axes, optional
        In place of `voxel` and `affine`: a `Scan`'s axes, or `axes_of` the file that the array came
        from. NIfTI, TIFF and .cfl keep as much of their names and geometry as they can hold.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> gpucs.io.save("ramp.png", [[0, 1], [4, 5]], span=(0, 5))
    >>> gpucs.io.load("ramp.png").astype(float).round(2).tolist()
    [[0.0, 0.2], [0.8, 1.0]]
    """
    path, array = Path(path).expanduser(), to_host(checks.raw_array("array", array))
    checks.working_type("array", array.dtype)
    check_output(path, array.shape, colour, itemsize=array.dtype.itemsize)
    if bits not in (8, 16):
        raise ValueError(f"bits is {bits!r}; a PNG has 8 or 16.")
    suffix = suffix_of(path)
    if suffix == ".png":
        checks.require_finite("array", array)
    axes = _axes_for(array.shape, axes, voxel, affine)
    if suffix == ".cfl":
        array = bart.arranged(array, axes)
    is_ome = path.stem.lower().endswith(".ome")
    write_tiff = partial(tiff_axes.write_tiff, axes=axes, colour=colour, ome=is_ome)
    write_nifti = partial(nifti.write_nifti, axes=axes, zipped=suffix.endswith(".gz"))
    writers: dict[str, Callable[..., None]] = {
        ".npy": numpy_files.write_npy,
        ".mat": matlab.write_mat,
        ".cfl": bart.write_cfl,
        ".png": partial(pictures.write_png, span=span, bits=bits),
        **dict.fromkeys((".tif", ".tiff"), write_tiff),
        **dict.fromkeys(nifti.SUFFIXES, write_nifti),
    }
    jobs = zip(files_of(path), (writers[suffix], bart.write_hdr), strict=False)
    write_atomically({file: partial(write, array=array) for file, write in jobs})


def _axes_for(shape: Shape, axes: Axes | None, voxel: Any, affine: Any) -> Axes:
    if axes is None:
        steps = [*(() if voxel is None else voxel), *[None] * len(shape)]
        each = tuple(Axis(None, size, step) for size, step in zip(shape, steps, strict=False))
        return Axes(each, "mm", affine, {"space": "aligned"})
    if not isinstance(axes, Axes):
        raise TypeError(f"axes is {axes!r:.60}; pass a Scan's axes, or axes_of(file).")
    if voxel is not None or affine is not None:
        raise ValueError("axes holds the voxel and the affine too; pass either it or those.")
    # A scan's answer has all its images on one axis, where `axes` has one for each counter.
    own, theirs = checks.without_ones(shape), checks.without_ones(axes.shape)
    merged = len(theirs) - len(own) + 1
    if own != theirs and (merged < 2 or own != (math.prod(theirs[:merged]), *theirs[merged:])):
        raise ValueError(f"array has shape {shape}, but axes describes one of shape {axes.shape}.")
    return axes


def files_of(path: Path) -> tuple[Path, ...]:
    return bart.pair(path) if path.suffix.lower() in (".cfl", ".hdr") else (path,)


def check_place(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot be written, or whose writing would replace one of `inputs`."""
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write {path}: its folder is not writable. Choose another.")
    protected = [file for source in inputs for file in files_of(source) if file.exists()]
    for file in files_of(path):
        if file.is_dir():
            raise ValueError(f"Cannot write {file}: it is a folder. Name a file.")
        if file.exists() and any(map(file.samefile, protected)):
            raise ValueError(f"Cannot write {file}: it is one of the inputs. Choose another name.")


def check_output(
    path: Path, shape: Shape, colour: bool = False, inputs: Iterable[Path] = (), itemsize: int = 8
) -> None:
    """Raise now whatever `save` would raise for an array of `shape`."""
    suffix = suffix_of(path)
    if suffix not in SUFFIXES:
        raise ValueError(
            f"Cannot write {path}: its extension must be one of {', '.join(SUFFIXES)}."
        )
    check_place(path, inputs)
    if colour and shape[-1:] != (3,):
        raise ValueError(f"colour needs three values on the last axis, but the shape is {shape}.")
    if suffix == ".png" and np.greater(shape, 1).sum() != 2 + colour:
        raise ValueError(f"Cannot write {path}: shape {shape} is not a picture. Use .npy or .tif.")
    if suffix == ".mat" and math.prod(shape) * itemsize >= MAT_BYTES:
        raise ValueError(f"Cannot write {path}: shape {shape} may not fit its 4 GiB. Use .npy.")
    if suffix in (".tif", ".tiff"):
        require("tifffile", "files", "TIFF")
    if suffix in nifti.SUFFIXES:
        nifti.library()
        if len(checks.without_ones(shape)) > nifti.MOST_AXES:
            raise ValueError(f"Cannot write {path}: shape {shape} has too many axes. Use .npy.")


def write_atomically(jobs: Mapping[Path, Callable[[IO[bytes]], None]]) -> None:
    """Write each file beside its place, and move them in once all are complete."""
    drafts = {path: path.with_name(f".gpucs-{secrets.token_hex(6)}") for path in jobs}
    try:
        for path, write in jobs.items():
            with drafts[path].open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
