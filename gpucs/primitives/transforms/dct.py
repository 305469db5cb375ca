"""The orthonormal DCT-II over the last `dims` axes, and its inverse.

CuPy's own makes several temporaries for each axis, so a GPU runs one real FFT between two fused
passes.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import (
    Array,
    Constant,
    Shape,
    cast,
    complex_type,
    fft,
    is_complex,
    kernels,
    namespace,
    on_host,
    real_type,
)
from gpucs.primitives.transforms.fourier import on_the_host
from gpucs.primitives.vectors import reals


def dct(x: Array, dims: int, overwrite: bool = False) -> Array:
    axes = tuple(range(-dims, 0))
    if on_host(x):
        return on_the_host(x, axes, True, False, overwrite)
    if dims > 3:
        return _along_first(dct, dct(x, dims - 1, overwrite), dims)
    xp, layout = namespace(x), _layout(x.shape, dims, 1 + is_complex(x))
    planes = xp.empty(layout.planes, dtype=real_type(x.dtype))
    layout.launch("dct_reorder", planes, x.size, 0, reals(x), planes)
    spectrum = fft.transform("rfftn", planes, axes, norm="backward")
    out = x if overwrite else xp.empty_like(x)
    tables = [twiddles(n, False).like(x) for n in layout.extents]
    layout.launch("dct_twiddle", planes, x.size, *tables, spectrum, reals(out))
    return out


def idct(x: Array, dims: int, overwrite: bool = False) -> Array:
    axes = tuple(range(-dims, 0))
    if on_host(x):
        return on_the_host(x, axes, True, True, overwrite)
    if dims > 3:
        return _along_first(idct, idct(x, dims - 1, overwrite), dims)
    xp, layout, parts = namespace(x), _layout(x.shape, dims, 1 + is_complex(x)), reals(x)
    spectrum = xp.empty((*layout.planes[:-1], x.shape[-1] // 2 + 1), dtype=complex_type(x.dtype))
    tables = [twiddles(n, True).like(x) for n in layout.extents]
    layout.launch("idct_twiddle", parts, spectrum.size, *tables, parts, spectrum)
    planes = fft.transform("irfftn", spectrum, axes, True, s=x.shape[-dims:], norm="forward")
    out = x if overwrite else xp.empty_like(x)
    layout.launch("dct_reorder", planes, x.size, 1, reals(out), planes)
    return out


def fold(x: Array, undo: bool = False) -> Array:
    """A copy of a GPU's image with the even samples of each axis first, then the odd backwards."""
    out = namespace(x).empty_like(x)
    arrays = (out, x) if undo else (x, out)
    _layout(x.shape, x.ndim, 1).launch("dct_reorder", x, x.size, undo, *arrays)
    return out


def _along_first(transform: Callable[..., Array], x: Array, dims: int) -> Array:
    """The first of the last `dims` axes alone, since cuFFT takes no more than three at once."""
    turned = transform(cast(x.swapaxes(-dims, -1), x.dtype), 1, overwrite=True)
    return cast(turned.swapaxes(-dims, -1), x.dtype)


class _Layout(NamedTuple):
    extents: Shape  # three of them
    planes: Shape  # the stack of real images that the FFT sees
    sizes: tuple[int, ...]  # the first arguments of each kernel

    def launch(self, name: str, like: Array, count: int, *arguments: Any) -> None:
        kernel = kernels.indexing(f"dct:{name}", math.prod(self.planes))
        kernels.launch_over(kernel, like, count, *self.sizes, *arguments)


@lru_cache(maxsize=32)
def _layout(shape: Shape, dims: int, parts: int) -> _Layout:
    batch, extents = math.prod(shape[:-dims]), (1, 1, *shape[-dims:])[-3:]
    divisors = (value for n in (*extents, shape[-1] // 2 + 1) for value in kernels.divisor(n))
    return _Layout(extents, (batch * parts, *shape[-dims:]), (batch, *divisors, parts))


@lru_cache(maxsize=32)
def twiddles(n: int, inverse: bool) -> Constant:
    """exp(−iπk/2n), scaled so that neither FFT needs a pass to normalise."""
    scale = np.full(n, (2 * n) ** -0.5)
    scale[0] *= 2**0.5 if inverse else 2**-0.5
    return Constant(scale * np.exp(-0.5j * np.pi * np.arange(n) / n))
