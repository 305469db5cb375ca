"""Inner products and elementwise passes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs.backend import Array, Scalar, empty, kernels, on_host, real_type, threads
from gpucs.primitives.jit import compiled, helper, inner, times

LIGHT = 4  # these loops do about a quarter of the work per element that threads.GRAIN assumes
GRAM_BLOCKS = 512  # at most, since the host adds up what each leaves


def reals(x: Array) -> Array:
    """A flat view, in which the two parts of a complex number alternate."""
    flat = x if x.ndim == 1 else x.reshape(-1)
    return flat.view(real_type(x.dtype)) if x.dtype.kind == "c" else flat


def elementwise(loop: Callable[..., None], kernel: str, *arguments: Any) -> None:
    """Run a pass over arrays of one size, which treats the parts of a complex number alike."""
    like = reals(arguments[0])
    scalar = like.dtype.type if on_host(like) else float
    flat = [reals(a) if getattr(a, "ndim", 0) else scalar(a) for a in arguments]
    if on_host(like):
        threads.share(loop, like.size, 2 * like.size // LIGHT, *flat)
    else:
        kernels.launch_over(kernel, like, like.size, like.size, *flat)


def dot(x: Array, y: Array) -> Scalar:
    """Re⟨x, y⟩."""
    if not on_host(x):
        return kernels.sum_there(kernels.partials("vectors:dot", x, x.size, x, y, x.size))
    x, y = reals(x), reals(y)
    return np.float64(sum(threads.share(_dot, x.size, x.size // LIGHT, x, y)))


def read_dot(x: Array, y: Array) -> float:
    """Re⟨x, y⟩, on the host: this waits for the device."""
    if on_host(x):
        return float(dot(x, y))
    return kernels.join_here(sum, kernels.partials("vectors:dot", x, x.size, x, y, x.size))


def read_grams(*pairs: tuple[Array, Array]) -> list[list[float]]:
    """‖x‖², Re⟨x, y⟩ and ‖y‖² for each pair, from one pass over it and one wait in all."""
    if on_host(like := pairs[0][0]):
        flat = ((reals(x), reals(y)) for x, y in pairs)
        parts = (threads.share(_gram, x.size, x.size // LIGHT, x, y) for x, y in flat)
        return [[sum(each) for each in zip(*part, strict=True)] for part in parts]
    blocks = min(GRAM_BLOCKS, kernels.reducing_blocks(like.size))
    partials = empty(like, (len(pairs), 3, blocks), np.float64)
    for k, (x, y) in enumerate(pairs):
        kernels.launch("vectors:gram", x, blocks, x, y, x.size, partials[k])
    return [[sum(each) for each in part] for part in partials.tolist()]


def energy(x: Array, weights: Array) -> Scalar:
    """Σ weights·|x|², for real weights."""
    if not on_host(x):
        return kernels.sum_there(kernels.partials("vectors:energy", x, x.size, x, weights, x.size))
    return np.float64(
        sum(threads.share(_energy, x.size, x.size // LIGHT, x.ravel(), reals(weights)))
    )


def norm(x: Array) -> float:
    """‖x‖₂, on the host: this waits for the device."""
    return read_dot(x, x) ** 0.5


def ratio(top: Scalar, bottom: Scalar) -> Scalar:
    """top / bottom, or zero where bottom is zero, with no wait for the device."""
    return top * (bottom != 0) / (bottom + (bottom == 0))


def combine(a: Scalar, x: Array, b: Scalar, y: Array, out: Array | None = None) -> Array:
    """a x + b y for real a and b. `out` may be x or y."""
    out = empty(x) if out is None else out
    if on_host(x):
        real, flat = real_type(x.dtype).type, reals(out)
        arguments = real(a), reals(x), real(b), reals(y), flat
        threads.share(_combine, flat.size, flat.size // LIGHT, *arguments)
    else:
        kernels.launch_over(
            "vectors:combine", x, x.size, *as_arguments(a), x, *as_arguments(b), y, x.size, out
        )
    return out


def scaled(a: Scalar, x: Array) -> Array:
    """a x, in the precision of x."""
    return combine(a, x, 0.0, x)


def as_arguments(factor: Scalar) -> tuple[Array, float]:
    """A kernel takes a factor either from the device or by value."""
    return (None, float(factor)) if on_host(factor) else (factor, 0.0)


def shrink(x: Array, scale: Scalar, weights: Array, nonneg: bool = False) -> Array:
    """Move each entry towards zero by scale·weight, in modulus; with `nonneg`, to at least zero."""
    out = empty(x)
    if on_host(x):
        arguments = x.reshape(-1), weights.dtype.type(scale), reals(weights), nonneg
        threads.share(_shrink, x.size, x.size // LIGHT, *arguments, out.reshape(-1))
    else:
        kernels.launch_over(
            "vectors:shrink", x, x.size, x, *as_arguments(scale), weights, nonneg, x.size, out
        )
    return out


def divide_spectrum(
    c: Array, offset: Array | None, weight: Scalar, first: Array, second: Array
) -> None:
    """c ← (c + offset) / (weight·first + second), and zero where that divisor is."""
    if on_host(c):
        flat = (c[:0] if offset is None else offset).reshape(-1)
        arguments = c.reshape(-1), flat, first.dtype.type(weight), reals(first), reals(second)
        threads.share(_divide, c.size, c.size // LIGHT, *arguments)
    else:
        kernel = "vectors:divide_spectrum"
        kernels.launch_over(
            kernel, c, c.size, c, offset, *as_arguments(weight), first, second, c.size
        )


@compiled
def _dot(start: int, stop: int, x: Array, y: Array) -> float:
    x, y, total = x[start:stop], y[start:stop], 0.0
    for i in range(x.size):
        total += np.float64(x[i]) * np.float64(y[i])
    return total


@compiled
def _gram(start: int, stop: int, x: Array, y: Array) -> tuple[float, float, float]:
    x, y, xx, xy, yy = x[start:stop], y[start:stop], 0.0, 0.0, 0.0
    for i in range(x.size):
        a, b = np.float64(x[i]), np.float64(y[i])
        xx, xy, yy = xx + a * a, xy + a * b, yy + b * b
    return xx, xy, yy


@compiled
def _energy(start: int, stop: int, x: Array, weights: Array) -> float:
    x, weights, total = x[start:stop], weights[start:stop], 0.0
    for i in range(x.size):
        wide = times(x[i], 1.0)
        total += weights[i] * inner(wide, wide)
    return total


@compiled
def _combine(start: int, stop: int, a: float, x: Array, b: float, y: Array, out: Array) -> None:
    x, y, out = x[start:stop], y[start:stop], out[start:stop]
    # The compiler vectorises a loop over arrays that coincide only if it knows that they do.
    if out.ctypes.data == x.ctypes.data:
        for i in range(out.size):
            out[i] = a * out[i] + b * y[i]
    elif out.ctypes.data == y.ctypes.data:
        for i in range(out.size):
            out[i] = a * x[i] + b * out[i]
    else:
        for i in range(out.size):
            out[i] = a * x[i] + b * y[i]


@compiled
def _divide(
    start: int, stop: int, c: Array, offset: Array, weight: float, first: Array, second: Array
) -> None:
    divide_range(start, stop, c[start:], offset, weight, first, second)


@helper
def divide_range(
    start: int, stop: int, c: Array, offset: Array, weight: float, first: Array, second: Array
) -> None:
    """`divide_spectrum` on a c whose first entry is coefficient `start`."""
    first, second, zero, one = first[start:stop], second[start:stop], np.float32(0), np.float32(1)
    for i in range(first.size):
        eigenvalue = weight * first[i] + second[i]
        value = c[i] if offset.size == 0 else c[i] + offset[np.uintp(start + i)]
        c[i] = times(value, one / eigenvalue if eigenvalue > 0 else zero)


@compiled
def _shrink(
    start: int, stop: int, x: Array, scale: float, weights: Array, nonneg: bool, out: Array
) -> None:
    x, weights, out, zero = x[start:stop], weights[start:stop], out[start:stop], np.float32(0)
    for i in range(x.size):
        size = x[i].real if nonneg else np.sqrt(inner(x[i], x[i]))
        rest = size - scale * weights[i]
        out[i] = times(x[i], zero if rest <= 0 else rest / size)
