""".npy and .npz. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from gpucs.backend import Array, Shape
from gpucs.io import stored


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save plain numbers")
    return shape, fortran, dtype


def read_npy(path: Path) -> stored.Stored:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        return stored.mapped(path, file.tell(), shape, dtype, "F" if fortran else "C")


def read_npz(path: Path, variable: str | None) -> stored.Stored:
    with zipfile.ZipFile(path) as archive:
        members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}

        def read(name: str) -> Any:
            with archive.open(members[name]) as file:
                shape, _, dtype = _header(file)
                stored.require_bytes(shape, dtype, members[name].file_size - file.tell())
                stored.require_memory(shape, dtype)
                file.seek(0)
                return npy.read_array(file, allow_pickle=False)

        if variable is None and {"format", "shape", "data"} <= members.keys():
            import scipy.sparse

            for name in members:
                read(name)
            return stored.in_memory(scipy.sparse.load_npz(path))
        return stored.in_memory(read(stored.pick(path, members, variable)))


def write_npy(file: IO[bytes], array: Array) -> None:
    np.save(file, array, allow_pickle=False)
