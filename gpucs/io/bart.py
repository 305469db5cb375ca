"""BART's two files: dimensions in .hdr, and little-endian complex64 in Fortran order in .cfl."""

from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from gpucs.backend import Array
from gpucs.io import stored
from gpucs.io.axes import Axes, Axis

DTYPE = np.dtype("<c8")
DIMENSIONS = (
    *("x", "y", "z", "coil", "map", "echo", "coefficient", "second coefficient", "iteration"),
    *("chemical shift", "time", "phase", "level", "slice", "average", "batch"),
)
COIL_AXIS = DIMENSIONS.index("coil")


def pair(path: Path) -> tuple[Path, Path]:
    """The data and the header, each in whichever case it exists."""

    def spelt(suffix: str) -> Path:
        cases = (suffix.upper(), suffix) if path.suffix.isupper() else (suffix, suffix.upper())
        options = [path.with_suffix(case) for case in (*cases, suffix.title())]
        return next((option for option in options if option.exists()), options[0])

    return path if path.suffix.lower() == ".cfl" else spelt(".cfl"), spelt(".hdr")


def read_cfl(path: Path) -> stored.Stored:
    data, header = pair(path)
    for part in (data, header):
        if not part.is_file():
            raise ValueError(f"a BART array is two files, and {part.name} is missing")
    lines = [line.strip() for line in header.read_text("utf-8-sig", "replace").splitlines()]
    lines = [line for line in lines if line]
    after = (b for a, b in zip(lines, lines[1:], strict=False) if a.lstrip("# ") == "Dimensions")
    sizes = next(after, "").split()
    if not sizes or not all(size.isdigit() for size in sizes):
        raise ValueError(f"{header.name} has no '# Dimensions' line followed by whole numbers")
    shape = [int(size) for size in sizes]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    array = stored.mapped(data, 0, tuple(shape), DTYPE, "F")
    if data.stat().st_size != np.prod(shape) * DTYPE.itemsize:
        raise ValueError(
            f"it holds more than the shape {array.shape} in {header.name}; do they belong together?"
        )
    names = *DIMENSIONS, *["other"] * len(shape)
    return replace(array, named=Axes(tuple(map(Axis, names, shape)), header={"bart": True}))


def arranged(array: Array, axes: Axes) -> Array:
    """The answer to a BART file, with each axis on the dimension that has its name."""
    if "bart" not in axes.header or not set(axes.names) <= set(DIMENSIONS):
        return array
    places = [DIMENSIONS.index(str(name)) for name in axes.names]
    shape = np.ones(max(places) + 1, int)
    shape[places] = axes.shape
    return array.reshape(axes.shape).transpose(np.argsort(places)).reshape(shape)


def write_cfl(file: IO[bytes], array: Array) -> None:
    file.write(np.asarray(array, DTYPE).tobytes(order="F"))


def write_hdr(file: IO[bytes], array: Array) -> None:
    file.write(f"# Dimensions\n{' '.join(map(str, array.shape or (1,)))}\n".encode())
