"""The many files that are named .mat."""

import io
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpucs.backend import Array, is_sparse
from gpucs.io import hdf5, octave, stored

HEADER = 128  # bytes, of a v5 file
CONTAINERS = "struct", "cell"
MOST_ELEMENTS = 1000  # of one of those, that get a name


def read_mat(path: Path, variable: str | None) -> stored.Stored:
    import scipy.io

    with path.open("rb") as file:
        if (start := file.read(HEADER)).startswith(b"\x89HDF"):
            return hdf5.read_hdf5(path, variable)
        if start.startswith((b"Octave-1-", b"\x1f\x8b")):
            raise ValueError("it is in Octave's binary or zipped format; write it with save -v7")
        if b"\0" not in start and not start.startswith(b"MATLAB"):
            return octave.read_ascii(path, variable)
        if (version := scipy.io.matlab.matfile_version(file)[0]) == 2:
            return hdf5.read_hdf5(path, variable)
        listed = list(_variables(file, start) if version else scipy.io.whosmat(file))
        return _choose(path, file, listed, variable and variable.replace(".", "/"))


def _variables(file: IO[bytes], header: bytes) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Name, shape and class. SciPy is shown each apart, since an object makes it give up on all."""
    import scipy.io

    layout, size = "<II" if header.endswith(b"IM") else ">II", file.seek(0, io.SEEK_END)
    start = HEADER
    while start + 8 <= size:
        file.seek(start)
        length = 8 + struct.unpack(layout, (head := file.read(2**14))[:8])[1]
        if (start := start + length) > size:
            raise ValueError(f"it is truncated, with {size:,} of {start:,} bytes; copy it again")
        try:
            yield scipy.io.whosmat(io.BytesIO(header + head[:length]))[0]
        except TypeError:  # an object has no shape
            yield "a string, table or other object", (), "object"


def _choose(path: Path, file: IO[bytes], listed: list[Any], variable: str | None) -> stored.Stored:
    import scipy.io

    def load(name: str) -> Any:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    listed = [entry for entry in listed if not entry[0].startswith("__")]
    plain = {name: (shape, kind) for name, shape, kind in listed if kind in hdf5.NUMERIC}
    nested: dict[str, Any] = {}
    for name in (name for name, _, kind in listed if kind in CONTAINERS and variable not in plain):
        nested |= dict(_leaves(name, load(name)))
    sizes = [math.prod(shape) for shape, _ in plain.values()]
    objects = sorted({name for name, _, kind in listed if kind == "object"})
    # The one array is the data, unless something beside it may be as large.
    rival = max((math.prod(value.shape) for value in nested.values()), default=bool(objects))
    if variable is None and len(sizes) == 1 and sizes[0] > rival:
        variable = next(iter(plain))
    if (name := stored.pick(path, [*plain, *nested], variable, objects)) in nested:
        return stored.in_memory(nested[name])
    shape, kind = plain[name]
    if kind != "sparse":
        stored.require_memory(shape, np.dtype("bool" if kind == "logical" else kind))
    return stored.in_memory(load(name))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays within. Fields go by name, and elements by number from 1, as in scan/2/y."""
    if is_sparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
        yield from [(name, value)] * bool(math.prod(value.shape))
    elif type(value) is np.ndarray and value.dtype.kind in "OV":
        for k, element in enumerate(value.ravel("F")[:MOST_ELEMENTS], 1):
            if value.dtype.kind == "O":
                yield from _leaves(f"{name}/{k}", element)
            for field in value.dtype.names or ():
                yield from _leaves(name + f"/{k}" * (value.size > 1) + f"/{field}", element[field])


def write_mat(file: IO[bytes], array: Array) -> None:
    import scipy.io

    scipy.io.savemat(file, {"x": array}, oned_as="column")
