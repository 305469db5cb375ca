"""Preconditioned conjugate gradients, with every scalar kept on the device."""

from collections.abc import Callable
from typing import NamedTuple

from gpucs.backend import Array, Scalar, namespace
from gpucs.primitives.vectors import combine, dot, ratio

DIVERGED = 1e16  # times the first squared residual; the system then has no solution

Map = Callable[[Array], Array]


class Solution(NamedTuple):
    x: Array
    steps: int
    reduction: Scalar  # of the squared residual, in the preconditioned norm


def conjugate_gradients(
    apply: Map, precondition: Map, rhs: Array, steps: int, eta: float = 0.0, flexible: bool = False
) -> Solution:
    """Solve apply(x) = rhs from zero, overwriting rhs. Both maps return new arrays.

    With `eta`, stop once the residual has fallen by that factor in the preconditioned norm, at the
    cost of one wait a step. `flexible` suits a preconditioner that is itself iterative.
    """
    r, x = rhs, namespace(rhs).zeros_like(rhs)
    p = precondition(r)
    first = size = dot(r, p)
    taken, unit = 0, float(first) if eta else 0.0
    while taken < steps:
        image = apply(p)
        alpha = ratio(size, dot(p, image))
        combine(1.0, x, alpha, p, out=x)
        combine(1.0, r, -alpha, image, out=r)
        z = precondition(r)
        last, size, taken = size, dot(r, z), taken + 1
        if taken == steps or (eta and not eta**2 * unit < float(size) < DIVERGED * unit):
            break
        combine(1.0, z, ratio(-alpha * dot(image, z) if flexible else size, last), p, out=p)
    return Solution(x, taken, ratio(size, first))
