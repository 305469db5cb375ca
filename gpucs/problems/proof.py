"""The lower bound on misfit(Ax) + λ·Σ|Tx|. Nothing else has to be right for the gap to be true.

Take any y, any g, and any s ≥ 0 that is zero unless x ≥ 0 is required, and let e = Aᴴy + s − Tᴴg.
For every feasible x' and every t ≤ λ/max|g|,

    objective(x') ≥ misfit(Ax') + t⟨g, Tx'⟩ ≥ dual(ty) − t⟨e, x⟩ − t⟨e, x' − x⟩.

The part of e in the range of Tᴴ is Tᴴ of a field no larger than ‖T⁺‖‖e‖, which is charged to the
bound. The rest must be mere rounding in the products that formed it, or nothing is proven.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, device_of, namespace
from gpucs.operators import Operator
from gpucs.primitives.dual_bound import largest_square
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.priors import Prior

ROUNDINGS = 500  # of a product, relative to the terms in its sums


class Proof(NamedTuple):
    """objective(x') ≥ dual(ty) − t·excess for every t ≤ λ/peak."""

    peak: float
    excess: float


def prove(
    A: Operator,
    prior: Prior,
    x: Array,
    prior_value: float,
    y: Array,
    complete: Callable[[Array], tuple[Array, Array | None]],
) -> Proof | None:
    """In double precision, beside an x with Σ|Tx| = `prior_value`.

    `complete` may choose g and s from Aᴴy in any way.
    """
    xp, T, pull = namespace(x), prior.transform, A.adjoint(y)
    g, slack = complete(pull)
    miss = T.adjoint(g)
    combine(1.0, pull, -1.0, miss, out=miss)
    if slack is not None:
        miss += xp.maximum(slack, 0.0)
    if not T.tight and not _is_rounding(miss, prior.flat_axes or (), pull, (A, y), (T, g)):
        return None
    peak = float(largest_square(prior.stencil, g)) ** 0.5
    del g  # the largest array of a whole solve
    excess = float(dot(miss, x := cast(x, miss.dtype)))
    if prior.reach is not None:
        charge = prior.reach * norm(miss)
        peak, excess = peak + charge, excess + charge * prior_value
    return Proof(max(peak, 1e-300), excess) if np.isfinite(peak + excess) else None


def _is_rounding(
    miss: Array, axes: tuple[int, ...], pull: Array, *products: tuple[Operator, Array]
) -> bool:
    """Whether each sum of `miss` along `axes` is within the rounding of these adjoint products.

    With random signs nothing cancels in a product, which shows the size of its terms, in the units
    of each row and column. It is taken only if `pull`, which is no larger, does not settle it.
    """
    xp, rng = namespace(miss), np.random.default_rng(0)
    left = abs(xp.sum(miss, axis=axes))
    size = norm(pull) if left.size == 1 else xp.sum(abs(pull), axis=axes)
    allowed = ROUNDINGS * products[0][0].rounding * size
    for B, v in products * 3:
        if bool(xp.all(left <= allowed)):
            return True
        signs = device_of(v).put(rng.integers(0, 2, v.shape, np.int8)) * 2 - 1
        allowed = xp.maximum(
            allowed, ROUNDINGS * B.rounding * xp.sum(abs(B.adjoint(v * signs)), axis=axes)
        )
    return bool(xp.all(left <= allowed))
