"""Filling the holes of an image from their surroundings."""

from gpucs.backend import Array, namespace
from gpucs.primitives.vectors import ratio


def filled(values: Array, known: Array) -> Array:
    """`values` where `known` is one. Where it is zero, the mean of the least block with any."""
    if values.size == 1 or bool(namespace(known).all(known > 0)):
        return values
    sums, counts = _halved(values * known), _halved(known)
    coarse = filled(sums * ratio(1.0, counts), namespace(known).minimum(counts, 1))
    return values * known + _doubled(coarse, values) * (1 - known)


def _halved(values: Array) -> Array:
    """The sums of blocks of two along each axis."""
    for axis, size in enumerate(values.shape):
        before = (slice(None),) * axis
        sums = values[*before, ::2].copy()
        sums[*before, : size // 2] += values[*before, 1::2]
        values = sums
    return values


def _doubled(coarse: Array, like: Array) -> Array:
    xp = namespace(coarse)
    for axis, size in enumerate(like.shape):
        coarse = xp.take(coarse, xp.arange(size) // 2, axis=axis)
    return coarse
