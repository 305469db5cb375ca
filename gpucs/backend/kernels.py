"""Loading and launching the CUDA kernels in `kernels/`.

Every kernel is a template over one element type. Its scalar parameters are `long long` or
`double`, which is how CuPy passes a Python int or float. Its arrays are C-contiguous.
"""

import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpucs.backend import cuda
from gpucs.backend.arrays import Array, Scalar

BLOCK = 256  # threads; common.cuh has the same number
MAX_BLOCKS = 2048  # fills the largest GPUs; fixed, so that sums do not depend on the card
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
def _function(kernel: str, element: str, device: int) -> Any:
    file, name, *macros = re.split("[: ]", kernel)
    expression = f"{name}<{element}>"
    module = cuda.cupy().RawModule(
        code=source(f"{file}.cu", *macros), options=OPTIONS, name_expressions=[expression]
    )
    return module.get_function(expression)


def blocks_for(threads: int) -> int:
    return max(1, min(MAX_BLOCKS, -(-threads // BLOCK)))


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
    kernel: str, like: Array, blocks: int, *arguments: Any, block: int = BLOCK, shared: int = 0
) -> None:
    """Run "file:name MACRO=value ..." for the element type of `like`, on its device."""
    with like.device:
        function = _function(kernel, C_TYPES[like.dtype.char], like.device.id)
        function((blocks,), (block,), tuple(map(_argument, arguments)), shared_mem=shared)


def launch_over(kernel: str, like: Array, count: int, *arguments: Any) -> None:
    """Run a kernel that strides over `count` items."""
    launch(kernel, like, blocks_for(count), *arguments)


def reduce_over(
    kernel: str, like: Array, count: int, *arguments: Any, finish: str = "sum"
) -> Scalar:
    """Run a kernel whose last parameter takes one double a block, then "sum" or "max" those."""
    blocks = blocks_for(count)
    with like.device:
        partials, total = cuda.cupy().empty(blocks), cuda.cupy().empty(())
    launch(kernel, like, blocks, *arguments, partials)
    launch(f"reduce:finish_{finish}", total, 1, partials, blocks, total)
    return total
