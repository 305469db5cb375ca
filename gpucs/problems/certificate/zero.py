"""Recognising an optimum of zero, for which no relative error exists."""

from collections.abc import Callable

from gpucs.backend import Array, namespace
from gpucs.operators import Operator
from gpucs.primitives.vectors import norm
from gpucs.problems.certificate.proof import EPSILON


def fits_to_rounding(A: Operator, b: Array, x: Array, r: Array) -> bool:
    """Whether r = b − Ax is the rounding of double precision."""
    size, left = norm(b), norm(r)
    return left <= 1e-9 * size and left <= 4 * EPSILON * max(size, norm(A.forward(scrambled(x))))


def vanishes_to_rounding(prior: Callable[[Array], float], x: Array) -> bool:
    """Whether a prior that is a norm is zero at x, to the rounding of double precision."""
    value = prior(x)
    return value == 0 or value <= 8 * EPSILON * prior(scrambled(x))


def scrambled(x: Array) -> Array:
    """x with signs that follow no pattern, so that nothing cancels in a product."""
    xp = namespace(x)
    return x * xp.sign(xp.sin(xp.arange(1.0, x.size + 1) ** 2)).reshape(x.shape)
