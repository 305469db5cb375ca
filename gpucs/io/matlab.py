"""MATLAB's .mat up to v7.3, and HDF5, on which v7.3 is built."""

import struct
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require
from gpucs.io import stored

NUMERIC = {"double", "single", "logical", "sparse"}
NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def read_mat(path: Path, variable: str | None) -> stored.Stored:
    import scipy.io

    with path.open("rb") as file:
        version = scipy.io.matlab.matfile_version(file)[0]
        if version == 2:
            return read_hdf5(path, variable)
        if version == 1:
            _require_whole(file, path.stat().st_size)
        found = {
            name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file) if kind in NUMERIC
        }
        name = stored.pick(path, found, variable)
        shape, kind = found[name]
        if kind != "sparse":
            stored.require_memory(shape, np.dtype("bool" if kind == "logical" else kind))
        return stored.in_memory(scipy.io.loadmat(file, variable_names=[name])[name])


def _require_whole(file: IO[bytes], size: int) -> None:
    """Each variable of a v5 file starts with its length in bytes."""
    file.seek(126)
    layout, end = "<II" if file.read(2) == b"IM" else ">II", 128
    while end + 8 <= size:
        file.seek(end)
        end += 8 + struct.unpack(layout, file.read(8))[1]
    if end > size:
        raise ValueError(f"it is truncated, with {size:,} of {end:,} bytes; copy it again")
    file.seek(0)


def read_hdf5(path: Path, variable: str | None) -> stored.Stored:
    h5py = require("h5py", "files", "Reading HDF5 or a v7.3 .mat file")
    found: list[str] = []

    def note(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", "double")
        numeric = (kind.decode() if isinstance(kind, bytes) else kind) in NUMERIC
        dense = isinstance(item, h5py.Dataset) and (item.dtype.kind in "biufc" or _is_pair(item))
        inside = name.startswith("#") or name.rpartition("/")[0] in found
        if numeric and not inside and (dense or "MATLAB_sparse" in item.attrs):
            found.append(name)

    with h5py.File(path, "r") as file:
        file.visititems(note)
        name = stored.pick(path, found, variable and variable.lstrip("/"))
        item = file[name]
        if "MATLAB_empty" in item.attrs:
            raise ValueError(f"{name} is empty")
        if "MATLAB_sparse" in item.attrs:
            return stored.in_memory(_sparse(item))
        flip = -1 if "MATLAB_class" in item.attrs else 1  # MATLAB stores its axes in reverse
        shape, dtype = item.shape[::flip], _joined(np.empty(0, item.dtype)).dtype

    def read(key: Any) -> Array:
        key = () if key is ... else key if isinstance(key, tuple) else (key,)
        with h5py.File(path, "r") as file:
            values = _joined(
                np.asarray(file[name][(*key, *[slice(None)] * (len(shape) - len(key)))[::flip]])
            )
        return values.T if flip < 0 else values

    return stored.Stored(shape, dtype, read)


def _is_pair(item: Any) -> bool:
    return item.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im"))


def _joined(values: Array) -> Array:
    if not _is_pair(values):
        return values
    real, imaginary = values.dtype.names
    return values[real] + 1j * values[imaginary]


def _sparse(group: Any) -> Any:
    import scipy.sparse

    for part in group.values():
        stored.require_memory(part.shape, part.dtype)
    parts = _joined(group["data"][()]), group["ir"][()].astype(int), group["jc"][()].astype(int)
    return scipy.sparse.csc_array(parts, (int(group.attrs["MATLAB_sparse"]), len(parts[2]) - 1))


def write_mat(file: IO[bytes], array: Array) -> None:
    import scipy.io

    scipy.io.savemat(file, {"x": array}, oned_as="column")
