"""Loading and launching the CUDA kernels in `kernels/`.

Every kernel is a template over one element type. Its scalar parameters are `long long` or
`double`, which is how CuPy passes a Python int or float. Its arrays are C-contiguous.
"""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import compiling, cuda
from gpucs.backend.arrays import Array, Scalar

MAX_BLOCKS = 2048  # fills the largest GPUs; fixed, so that sums do not depend on the card
PER_SUM = 8  # items that a thread takes at least, before its block pays for a sum
NARROW = 2**30  # elements; below this, a kernel finds its place with 32-bit integers
OPTIONS = ("--std=c++17",)
C_TYPES = {"f": "float", "d": "double", "F": "complex64", "D": "complex128"}


def folder() -> Path:
    """A wheel holds the sources inside the package; a checkout holds them beside it."""
    package = Path(__file__).resolve().parent.parent
    return next(p for p in (package / "kernels", package.parent / "kernels") if p.is_dir())


def source(file: str, *macros: str) -> str:
    """The text of a kernel file with its headers pasted in, so that CuPy's cache sees them."""
    text = "".join(f"#define {macro.replace('=', ' ')}\n" for macro in macros)
    text += (folder() / file).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda match: source(match[1]), text, flags=re.MULTILINE)


@cache
def constant(name: str, file: str = "common.cuh") -> int:
    """A size that the CUDA source states."""
    match = re.search(rf"^constexpr int {name} = (\d+);", source(file), re.MULTILINE)
    assert match is not None, name
    return int(match[1])


def indexing(kernel: str, elements: int) -> str:
    """The form of a kernel that can find its place in arrays of this size."""
    return kernel if elements < NARROW else f"{kernel} WIDE=1"


def divisor(n: int) -> tuple[int, int]:
    """The arguments of a `Divisor`: n, then a multiplier and a shift that divide by it."""
    shift = 30 + (n - 1).bit_length()
    return n, -(-(1 << shift) // n) << 8 | shift


@cache
def _function(kernel: str, element: str, device: int) -> Any:
    file, name, *macros = re.split("[: ]", kernel)
    expression = f"{name}<{element}>"
    module = cuda.cupy().RawModule(
        code=source(f"{file}.cu", *macros), options=OPTIONS, name_expressions=[expression]
    )
    with compiling.timed():
        return module.get_function(expression)


def blocks_for(threads: int) -> int:
    return max(1, min(MAX_BLOCKS, -(-threads // constant("BLOCK"))))


def _argument(value: Any) -> Any:
    if value is None:
        return np.uint64(0)  # a null pointer
    if isinstance(value, (int, np.integer, np.bool_)):  # a union would be built at every call
        return int(value)
    if isinstance(value, (float, np.floating)):
        return float(value)
    if not value.flags.c_contiguous:
        raise ValueError("A CUDA kernel was given a strided array; this is a fault in gpucs.")
    return value


def launch(
    kernel: str, like: Array, blocks: int, *arguments: Any, block: int = 0, shared: int = 0
) -> None:
    """Run "file:name MACRO=value ..." for the element type of `like`, on its device."""
    with like.device:
        function = _function(kernel, C_TYPES[like.dtype.char], like.device.id)
        threads = block or constant("BLOCK")
        function((blocks,), (threads,), tuple(map(_argument, arguments)), shared_mem=shared)


def launch_over(kernel: str, like: Array, count: int, *arguments: Any) -> None:
    """Run a kernel that strides over `count` items."""
    launch(kernel, like, blocks_for(count), *arguments)


def reducing_blocks(count: int) -> int:
    return blocks_for(-(-count // PER_SUM))


def partials(kernel: str, like: Array, count: int, *arguments: Any) -> Array:
    """Run a kernel over `count` items, whose last parameter takes one double a block."""
    with like.device:
        out = cuda.cupy().empty(reducing_blocks(count))
    launch(kernel, like, len(out), *arguments, out)
    return out


def sum_there(parts: Array) -> Scalar:
    """A second launch, and no wait."""
    with parts.device:
        total = cuda.cupy().empty(())
    launch("reduce:finish_sum", total, 1, parts, parts.size, total)
    return total


def join_here(join: Callable[[Any], Any], parts: Array) -> float:
    """A wait, and no second launch."""
    return float(join(parts.tolist()))
