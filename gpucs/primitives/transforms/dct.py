"""The orthonormal DCT-II over the last `dims` axes, and its inverse.

CuPy's own makes several temporaries for each axis, so a GPU runs one real FFT between two fused
passes.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpucs.backend import (
    Array,
    Constant,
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
    xp, (sizes, stack) = namespace(x), _layout(x, dims)
    planes = xp.empty(stack, dtype=real_type(x.dtype))
    kernels.launch_over("dct:dct_reorder", planes, x.size, *sizes, 0, reals(x), planes)
    spectrum = fft.transform("rfftn", planes, axes, norm="backward")
    out = x if overwrite else xp.empty_like(x)
    tables = [_twiddles(n, False).like(x) for n in sizes[1:4]]
    kernels.launch_over("dct:dct_twiddle", planes, x.size, *sizes, *tables, spectrum, reals(out))
    return out


def idct(x: Array, dims: int, overwrite: bool = False) -> Array:
    axes = tuple(range(-dims, 0))
    if on_host(x):
        return on_the_host(x, axes, True, True, overwrite)
    if dims > 3:
        return _along_first(idct, idct(x, dims - 1, overwrite), dims)
    xp, (sizes, stack), parts = namespace(x), _layout(x, dims), reals(x)
    spectrum = xp.empty((*stack[:-1], stack[-1] // 2 + 1), dtype=complex_type(x.dtype))
    tables = [_twiddles(n, True).like(x) for n in sizes[1:4]]
    kernels.launch_over("dct:idct_twiddle", parts, spectrum.size, *sizes, *tables, parts, spectrum)
    planes = fft.transform("irfftn", spectrum, axes, True, s=stack[1:], norm="forward")
    out = x if overwrite else xp.empty_like(x)
    kernels.launch_over("dct:dct_reorder", planes, x.size, *sizes, 1, reals(out), planes)
    return out


def _along_first(transform: Callable[..., Array], x: Array, dims: int) -> Array:
    """The first of the last `dims` axes alone, since cuFFT takes no more than three at once."""
    turned = transform(cast(x.swapaxes(-dims, -1), x.dtype), 1, overwrite=True)
    return cast(turned.swapaxes(-dims, -1), x.dtype)


def _layout(x: Array, dims: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The kernels' sizes, and the shape of the stack of real planes that the FFT sees."""
    shape, parts = x.shape[-dims:], 2 if is_complex(x) else 1
    batch = x.size // math.prod(shape)
    return (batch, *(1, 1, *shape)[-3:], parts), (batch * parts, *shape)


@lru_cache(maxsize=32)
def _twiddles(n: int, inverse: bool) -> Constant:
    """exp(−iπk/2n), scaled so that neither FFT needs a pass to normalise."""
    scale = np.full(n, (2 * n) ** -0.5)
    scale[0] *= 2**0.5 if inverse else 2**-0.5
    return Constant(scale * np.exp(-0.5j * np.pi * np.arange(n) / n))
