"""Choosing a reader, and turning whatever goes wrong in it into one clear error."""

import dataclasses
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpucs import checks
from gpucs.backend import is_sparse
from gpucs.io import bart, hdf5, matlab, nifti, numpy_files, pictures, series, stored, text, tiff
from gpucs.io.axes import Axes

WITH_VARIABLES = {
    ".npz": numpy_files.read_npz,
    ".mat": matlab.read_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs"), hdf5.read_hdf5),
    **dict.fromkeys((".tif", ".tiff"), tiff.read_tiff),
}
WITH_ONE_ARRAY = {
    ".npy": numpy_files.read_npy,
    **dict.fromkeys((".png", ".jpg", ".jpeg"), pictures.read_picture),
    **dict.fromkeys((".cfl", ".hdr"), bart.read_cfl),
    **dict.fromkeys(nifti.SUFFIXES, nifti.read_nifti),
}
TEXT = (".csv", ".tsv", ".txt", ".dat")
DAMAGE = re.compile("truncat|checksum|CRC|corrupt", re.IGNORECASE)  # as the libraries say it


def load(source: str | os.PathLike[str], *, decimal: str | None = None) -> Any:
    """Read an array from a file, in the format that its extension names.

    Parameters
    ----------
    source : str or path
        A NumPy, MATLAB, HDF5, BART, NIfTI, TIFF, PNG, JPEG or text file. "FILE:VARIABLE" names one
        of several arrays. A folder of TIFFs, or a pattern, is stacked by the files' numbers.
    decimal : {".", ","}, optional
        The decimal mark of a text file. It is needed only where the file could be read both ways.

    Returns
    -------
    numpy.ndarray or sparse matrix
        In the type that it was stored in. PNG and JPEG are scaled from 0 to 1.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> np.savez("scan.npz", kspace=np.ones((4, 4)), mask=np.eye(4))
    >>> gpucs.io.load("scan.npz:mask").shape
    (4, 4)
    """
    return describe(source, decimal)[...]


def axes_of(source: str | os.PathLike[str]) -> Axes:
    """What a file says of the axes of its array, for `save` to pass on to a result.

    Parameters
    ----------
    source : str or path
        A file, as for `load`. NIfTI, BART, and ImageJ and OME TIFFs name their axes.

    Returns
    -------
    Axes
        With `names`, such as "z" and "channel", `shape`, and the `unit` and `affine` of its
        geometry. Iterating gives each axis's `name`, `size` and `step`. What is unknown is None.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs.io import axes_of, load, save
    >>> save("head.nii", np.ones((8, 8, 4)), voxel=(1, 1, 3))
    >>> axes_of("head.nii").names
    ('x', 'y', 'z')
    >>> save("brighter.nii", 2 * load("head.nii"), axes=axes_of("head.nii"))
    """
    return describe(source).axes


def locate(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file and the variable that `source` names."""
    whole = Path(source).expanduser()
    name, _, variable = os.fspath(source).rpartition(":")
    if not whole.exists() and Path(name).suffix and variable:
        return Path(name).expanduser(), variable
    if not whole.exists() and Path(f"{whole}.cfl").exists():  # BART names arrays without a suffix
        return Path(f"{whole}.cfl"), None
    return whole, None


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def describe(source: str | os.PathLike[str], decimal: str | None = None) -> stored.Stored:
    """The array in a file, to be read in parts."""
    path, variable = locate(source)
    suffix = suffix_of(path)
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if series.is_series(path):
        with blaming(path):
            return _guarded(path, series.read_series(series.in_order(series.files_of(path))))
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check its name and folder.")
    with blaming(path):
        if suffix not in (known := [*WITH_VARIABLES, *WITH_ONE_ARRAY, *TEXT]):
            raise ValueError(f"its extension is none of {', '.join(known)}")
        if not path.stat().st_size:
            raise ValueError("it is empty")
        if suffix in WITH_VARIABLES:
            array = WITH_VARIABLES[suffix](path, variable)
        elif variable is not None:
            raise ValueError(f"a {suffix} file has no variables; leave out ':{variable}'")
        else:
            array = (
                text.read_text(path, decimal) if suffix in TEXT else WITH_ONE_ARRAY[suffix](path)
            )
        if array.dtype.kind not in "biufc":
            raise ValueError(f"it holds {array.dtype} and not numbers")
    return _guarded(path, array)


def _guarded(path: Path, array: stored.Stored) -> stored.Stored:
    def read(key: Any) -> Any:
        with blaming(path):
            if key is ... and not array.loaded:
                stored.require_memory(array.shape, array.dtype)
            values = array[key]
            if is_sparse(values) and hasattr(values, "check_format"):
                values.check_format(full_check=True)
            return values

    return dataclasses.replace(array, read=read, shown=array.shown and _guarded(path, array.shown))


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImportError, PermissionError, Warning):
        raise
    except Exception as error:  # each format's library has errors of its own
        if type(error) is ValueError and str(error).startswith("Cannot read"):
            raise  # it names its file already
        cause = str(error).rstrip(".")
        if isinstance(error, EOFError | zlib.error) or DAMAGE.search(cause):
            cause = cause if type(error) is ValueError else f"it is truncated or damaged ({cause})"
        elif isinstance(error, FileNotFoundError) and error.errno is None:  # one of gpucs's own
            raise
        elif type(error) is not ValueError:
            cause = f"it is no {path.suffix} file of a kind that gpucs knows ({cause[:200]})"
        raise ValueError(f"Cannot read {path}: {cause}.") from error
