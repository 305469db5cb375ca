"""Orthonormal Fourier transforms over the last `dims` axes."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from gpucs.backend import (
    Array,
    Shape,
    complex_type,
    copied,
    empty,
    fft,
    is_complex,
    on_host,
    real_type,
    threads,
)
from gpucs.primitives.transforms import butterflies


def forward(x: Array, dims: int, overwrite: bool = False) -> Array:
    return along(x, range(-dims, 0), False, overwrite)


def inverse(c: Array, dims: int, overwrite: bool = False) -> Array:
    return along(c, range(-dims, 0), True, overwrite)


def quick_size(size: int, primes: Sequence[int] = (2, 3, 5)) -> int:
    """The least from this one up that has no other prime factors."""
    for candidate in itertools.count(int(size)):
        rest = candidate
        for prime in primes:
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            break
    return candidate


def padded_forward(x: Array, shape: Shape) -> Array:
    """That of a complex x in the corner of zeros of `shape`. The host skips the lines of zeros."""
    for axes in _in_turn(x):
        grown = tuple(shape[k] if k in axes else n for k, n in enumerate(x.shape))
        wide = empty(x, grown)
        for axis in axes:
            wide[*[slice(None)] * axis, x.shape[axis] :] = 0
        wide[*map(slice, x.shape)] = x
        x = along(wide, axes, False, True)
    return x


def cropped_inverse(c: Array, shape: Shape) -> Array:
    """A view of the corner of the inverse, overwriting c."""
    for axes in reversed(_in_turn(c)):
        c = along(c if c.flags.c_contiguous else copied(c), axes, True, True)
        c = c[*(slice(n if k in axes else None) for k, n in enumerate(shape))]
    return c


def _in_turn(x: Array) -> list[list[int]]:
    """The first axis comes last, since it has the most lines, and its crop is no copy."""
    axes = list(range(x.ndim))
    return [[axis] for axis in reversed(axes)] if on_host(x) else [axes]


def real_forward(x: Array) -> Array:
    """Over all axes of a real x, keeping half of the last."""
    if not (on_host(x) and butterflies.covers(x, 0)):
        return fft.transform("rfftn", x, None)
    c = empty(x, (*x.shape[:-1], x.shape[-1] // 2 + 1), complex_type(x.dtype))
    _by_rows(x, c, inverse=False)
    return along(c, range(-x.ndim, -1), False, True)


def real_inverse(c: Array, shape: Shape) -> Array:
    """Undo `real_forward`, overwriting c."""
    if not (on_host(c) and butterflies.covers(c, 0)):
        return fft.transform("irfftn", c, None, True, s=shape)
    x, c = empty(c, shape, real_type(c.dtype)), along(c, range(-c.ndim, -1), True, True)
    _by_rows(x, c, inverse=True)
    return x


def _by_rows(x: Array, c: Array, inverse: bool) -> None:
    """The DFT of the rows of a real x into their halves c, or back into x."""
    if butterflies.covers(x, -1):
        butterflies.real_rows(x, c, inverse)
        return
    # The length has a large prime factor. Unlike SciPy, NumPy writes to memory that we hold.
    transform: Callable[..., Array] = np.fft.irfft if inverse else np.fft.rfft
    source, out = (c, x) if inverse else (x, c)

    def part(start: int, stop: int) -> None:
        transform(source[start:stop], x.shape[-1], norm="ortho", out=out[start:stop])

    threads.share(part, len(out), x.size)


def along(x: Array, axes: Sequence[int], inverse: bool, overwrite: bool) -> Array:
    if not on_host(x):
        return fft.transform("ifftn" if inverse else "fftn", x, tuple(axes), overwrite)
    if not is_complex(x):
        x, overwrite = copied(x, complex_type(x.dtype)), True
    return on_the_host(x, axes, False, inverse, overwrite)


def on_the_host(
    x: Array, axes: Sequence[int], cosine: bool, inverse: bool, overwrite: bool
) -> Array:
    """The DFT or DCT-II, by `butterflies` on the axes that it covers and by SciPy on the rest."""
    ours = [axis for axis in axes if butterflies.covers(x, axis)]
    if rest := tuple(axis for axis in axes if axis not in ours):
        name = "i" * inverse + ("dctn" if cosine else "fftn")
        x, overwrite = fft.transform(name, x if overwrite else copied(x), rest, True), True
    out = x if overwrite and x.flags.c_contiguous else empty(x)
    # Threads share the last axis by rows, as they do a pass over pixels. So it comes next to such
    # passes, where each core still has its rows in cache.
    for axis in ours if inverse else reversed(ours):
        butterflies.transform(x, axis, cosine, inverse, out)
        x = out
    return x
