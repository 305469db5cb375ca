"""The lower bound on misfit(Ax) + λ·Σ|Tx|. Nothing else has to be right for the gap to be true.

Take any y, any g, and any s ≥ 0 that is zero unless x ≥ 0 is required, and let e = Aᴴy + s − Tᴴg.
For every feasible x' and every t ≤ λ/max|g|,

    objective(x') ≥ misfit(Ax') + t⟨g, Tx'⟩ ≥ dual(ty) − t⟨e, x⟩ − t⟨e, x' − x⟩.

The part of e in the range of Tᴴ is Tᴴ of a field no larger than ‖T⁺‖‖e‖, which is charged to the
bound, as is the rounding that a large x or b magnifies. The rest of e must be mere rounding in the
sums that formed it, each judged in its own units, or nothing is proven.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, cast, namespace
from gpucs.operators import Operator
from gpucs.operators.sizes import column_sizes, row_sums
from gpucs.primitives.dual_bound import largest_square
from gpucs.primitives.vectors import combine, norm, read_dot
from gpucs.problems.norms import Norms
from gpucs.problems.priors import Prior

EPSILON = 2.0**-52
ROUNDINGS = 256  # of a sum, relative to its terms
SMALLEST = 1 / 16  # among those terms, an entry of y or g counts as this share of the largest


class Given(NamedTuple):
    A: Operator
    largest: float  # of the |b|
    column: float = 0.0  # the typical length of one of A's
    mean_image: Array = None  # what the function of that name returned, if T ignores one level


class Proof(NamedTuple):
    """objective(x') ≥ dual(ty) − t·excess for every t ≤ λ/peak."""

    peak: float
    excess: float


def prove(
    given: Given,
    prior: Prior,
    x: Array,
    prior_value: float,
    y: Array,
    complete: Callable[[Array], tuple[Array, Array | None]],
) -> Proof | None:
    """In double precision, beside an x with Σ|Tx| = `prior_value`.

    `complete` may choose g and s from Aᴴy in any way.
    """
    xp, A, T, pull = namespace(x), given.A, prior.transform, given.A.adjoint(y)
    g, slack = complete(pull)
    peak = largest_square(prior.stencil, g) ** 0.5
    miss = T.adjoint(g)
    terms = _terms(T, g) if prior.reach is None else None
    del g  # the largest array of a whole solve
    combine(1.0, pull, -1.0, miss, out=miss)
    if slack is not None:
        miss += (slack := xp.maximum(slack, 0.0))
    x = cast(x, miss.dtype)
    excess = read_dot(miss, x) + _rounding_of_b(given, y)
    if terms is not None:  # the null space of T is not known, so all of e must vanish
        rounded = T.rounding * terms + A.rounding * _terms(A, y)
        sound = bool(xp.all(abs(miss) <= ROUNDINGS * rounded))
        excess += read_dot(abs(miss), abs(x)) + 2 * norm(rounded * abs(x))
        return _finite(peak, excess) if sound else None
    if prior.flat_axes is not None:
        if not _levels_vanish(given, prior, y, slack, pull):
            return None
        miss -= xp.mean(miss, axis=prior.flat_axes, keepdims=True)
    charge = (prior.reach or 0.0) * norm(miss)
    rounded = T.rounding * prior.size * peak + 2 * A.rounding * given.column * norm(y) / y.size**0.5
    excess += charge * prior_value + 2 * rounded * norm(x)
    return _finite(peak + charge, excess)


def prove_lasso(
    given: Given, norms: Norms, weights: Array, nonneg: bool, x: Array, y: Array, pull: Array
) -> Proof | None:
    """The case T = diag(weights), where `pull` is Aᴴy. Only weights of zero leave any e."""
    xp, excess = namespace(x), _rounding_of_b(given, y)
    pressure, free = xp.maximum(pull, 0.0) if nonneg else abs(pull), weights == 0
    sizes = norms.sizes(pressure) if norms.grouped else pressure
    peak, any_free = float(xp.max(sizes / xp.where(free, np.inf, weights))), bool(xp.any(free))
    if any_free:
        rounded = given.A.rounding * _terms(given.A, y) * free
        if not bool(xp.all(pressure * free <= ROUNDINGS * rounded)):
            return None
        excess += read_dot(pressure * free, abs(x)) + 2 * norm(rounded * abs(x))
    return _finite(peak, excess)


def mean_image(A: Operator, ones: Array, typical: float, precision: Any = None) -> Array | None:
    """A·1, or None if each row of A sums to zero within the rounding of its own entries.

    `typical`, the mean of AᴴA's diagonal, only spares that test where A·1 is plainly large.
    """
    image = A.forward(ones)
    entries = max(16 * A.rounding, float(np.finfo(precision or A.precision or np.float64).eps))
    if norm(image) > 100 * entries * ones.size * typical**0.5:
        return image
    sums = row_sums(A, ones)
    shares = abs(image) / (sums + (sums == 0))
    return image if norm(shares) > entries * image.size**0.5 else None


def is_rounding(A: Operator, b: Array, x: Array, r: Array) -> bool:
    """Whether r = b − Ax is the rounding of double precision. If x `is_flat` too, the optimum is
    zero, and no relative error exists.
    """
    size, left = norm(b), norm(r)
    return left <= 1e-9 * size and left <= 4 * EPSILON * max(size, norm(A.forward(scrambled(x))))


def is_flat(penalty: Callable[[Array], float], x: Array) -> bool:
    """Whether Tx is the rounding of double precision."""
    return (value := penalty(x)) == 0 or value <= 8 * EPSILON * penalty(scrambled(x))


def scrambled(x: Array) -> Array:
    """x with signs that follow no pattern, so that nothing cancels in a product."""
    xp = namespace(x)
    return x * xp.sign(xp.sin(xp.arange(1.0, x.size + 1) ** 2)).reshape(x.shape)


def _levels_vanish(given: Given, prior: Prior, y: Array, slack: Array | None, pull: Array) -> bool:
    """Whether e has no part along the images that differences ignore."""
    xp, A, image = namespace(y), given.A, given.mean_image
    if prior.levels > 1:
        axes = prior.flat_axes
        left = abs(xp.sum(pull if slack is None else pull + slack, axis=axes))
        if bool(xp.all(left <= ROUNDINGS * A.rounding * xp.sum(abs(pull), axis=axes))):
            return True
        return bool(xp.all(left <= ROUNDINGS * A.rounding * xp.sum(_terms(A, y), axis=axes)))
    pushed = 0.0 if slack is None else float(xp.sum(slack))
    if image is None:
        return pushed == 0
    left = abs(read_dot(image, y) + pushed)
    if pull.dtype.kind == "c":
        left += abs(read_dot(image * 1j, y))
    return left <= ROUNDINGS * EPSILON * norm(image) * norm(y)


def _terms(B: Operator, v: Array) -> Array:
    """The size of the terms in each sum of Bᴴv."""
    sizes = abs(v)
    return column_sizes(B, cast(sizes + SMALLEST * namespace(v).max(sizes), v.dtype))


def _rounding_of_b(given: Given, y: Array) -> float:
    return 2 * given.A.rounding * given.largest * norm(y)


def _finite(peak: float, excess: float) -> Proof | None:
    return Proof(max(peak, 1e-300), excess) if np.isfinite(peak + excess) else None
