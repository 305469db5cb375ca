"""Filling the holes of an image from their surroundings."""

from gpucs.backend import Array, namespace
from gpucs.operators.reduction import block_sums, repeated
from gpucs.primitives.vectors import ratio


def filled(values: Array, known: Array) -> Array:
    """`values` where `known` is one. Where it is zero, the mean of the least block with any."""
    if values.size == 1 or bool(namespace(known).all(known > 0)):
        return values
    sums, counts = block_sums(values * known), block_sums(known)
    coarse = filled(sums * ratio(1.0, counts), namespace(known).minimum(counts, 1))
    return values * known + repeated(coarse, values.shape) * (1 - known)
