"""A smaller copy of a measurement, on which a search is several times quicker."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from gpucs.backend import Array, Shape, namespace
from gpucs.primitives.vectors import ratio

if TYPE_CHECKING:
    from gpucs.operators.base import Operator

Merge = Callable[[Array, Array], tuple[Array, Array]]


class Reduced(NamedTuple):
    """`merge` takes the original's measurements and their weights to those of `A`.

    If it `is_binned`, A measures the same image in the same units, with pixels twice as wide along
    every axis, and a smooth image has the same misfit in both but for a constant. Otherwise it
    measures some bands of the image's own pixels, and the weights must all be equal.
    """

    A: "Operator"
    merge: Merge
    is_binned: bool = True

    def after(self, convert: Merge) -> "Reduced":
        """For an operator whose measurements and weights `convert` takes to the original's."""
        return self._replace(merge=lambda values, weights: self.merge(*convert(values, weights)))


def half_of(shape: Shape) -> Shape:
    return tuple(-(-n // 2) for n in shape)


def binned(values: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean of each block of two along every axis, and its whole weight."""
    totals = block_sums(weights)
    return block_sums(values * weights) * ratio(1.0, totals), totals


def block_sums(values: Array) -> Array:
    for axis, size in enumerate(values.shape):
        before = (slice(None),) * axis
        sums = values[*before, ::2].copy()
        sums[*before, : size // 2] += values[*before, 1::2]
        values = sums
    return values


def repeated(coarse: Array, shape: Shape) -> Array:
    """On the grid of `shape`, along the last axes, with each value in a block of two."""
    xp = namespace(coarse)
    for axis, size in enumerate(shape, coarse.ndim - len(shape)):
        nearest = xp.minimum(xp.arange(size) // 2, coarse.shape[axis] - 1)
        coarse = xp.take(coarse, nearest, axis=axis)
    return coarse
