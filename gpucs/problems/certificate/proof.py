"""The lower bound on misfit(Ax) + λ·Σ hₖ(Tₖx). How the dual point was found does not matter.

Take any y and any fields gₖ, and let e = Aᴴy − Σ Tₖᴴgₖ. Let P be at least every field's dual norm.
Fenchel's inequality, with hₖ* convex and hₖ*(0) ≤ 0, gives for every x' and every t ≤ λ/P

    objective(x') ≥ dual(ty) − t·Σ P·hₖ*(gₖ/P) − t⟨e, x'⟩.

If one term has a known pseudo-inverse, it absorbs e: the part of e in the range of its Tᴴ is Tᴴ of
a field no larger than ‖T⁺‖‖e‖, and that term's dual norm and conjugate allow for such an error. The
rest of e must be mere rounding in the sums that formed it, each judged in its own units, or nothing
is proven. That rest is charged to the bound, as is the rounding that a large x or b magnifies.

Each `return None` and each `+=` below is a guard, and the tests remove each in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, namespace
from gpucs.operators import Operator
from gpucs.operators.sizes import column_sizes
from gpucs.primitives.vectors import norm, read_dot, read_grams
from gpucs.priors.prior import Fields, Prior
from gpucs.problems.certificate.duals import Duals, dual_residual
from gpucs.problems.certificate.null_space import NullSpace
from gpucs.problems.norms import Norms

EPSILON = 2.0**-52
ROUNDINGS = 256  # that a sum may hold, relative to its summands
SMALLEST = 1 / 16  # among those summands, an entry of y or g counts as this share of the largest


class Given(NamedTuple):
    """What is known of a problem before any step is taken."""

    A: Operator
    largest_datum: float  # of the |b|
    column_norm: float = 0.0  # of a typical column of A
    column_norms: tuple[float, ...] = ()  # the same for each penalty's T
    absorber: int | None = None  # the term that absorbs e
    null_space: NullSpace | None = None  # the absorber's, or constants that every T ignores
    seen_by: tuple[int, ...] = ()  # the terms that do not ignore that null space


class Proof(NamedTuple):
    """objective(x') ≥ dual(ty) − t·excess for every t ≤ λ/dual_norm."""

    dual_norm: float
    excess: float


def prove(
    given: Given, prior: Prior, x: Array, duals: Duals, back_projection: Array
) -> Proof | None:
    """The duals are in double precision, and `back_projection` is Aᴴy."""
    A, null, (y, fields) = given.A, given.null_space, duals
    e = dual_residual(back_projection, prior.terms, fields)
    x = cast(x, e.dtype)
    errors = [0.0] * len(prior.terms)
    excess = 0.0
    excess += _rounding_of_b(given, y)
    if given.absorber is None:
        rounding = A.rounding * _summands(A, y)
        for term, g in zip(prior.penalties, fields, strict=False):
            rounding = rounding + term.transform.rounding * _summands(term.transform, g)
        if not _is_within(e, rounding):
            return None
        excess += read_dot(abs(e), abs(x))
        excess += 2 * norm(rounding * abs(x))
    else:
        if null is not None:
            if not _vanishes_on(null, given.seen_by, prior, duals, back_projection):
                return None
            means = null.sums(e) / null.pixels
            excess += read_dot(means, null.sums(x))
        e_square, _, x_square = read_grams((e, x))[0]
        inverse_norm = prior.terms[given.absorber].inverse_norm or 0.0
        errors[given.absorber] += inverse_norm * e_square**0.5
        excess += 2 * _rounding_of_e(given, prior, y, fields) * x_square**0.5
    parts = list(zip(prior.terms, fields, errors, strict=True))
    norms = [term.penalty.dual_norm(g, error) for term, g, error in parts]
    # Scaling a field up can only cost more where the conjugate is not zero.
    dual_norm = float(np.max([*norms, 1e-300 if prior.homogeneous else 1.0]))
    excess += sum(term.conjugate(g, error, dual_norm) for term, g, error in parts)
    return _finite(dual_norm, excess)


def prove_lasso(
    given: Given,
    norms: Norms,
    weights: Array,
    nonneg: bool,
    x: Array,
    y: Array,
    back_projection: Array,
) -> Proof | None:
    """The case T = diag(weights), where g is Aᴴy itself. Only weights of zero leave any e."""
    xp, free = namespace(x), weights == 0
    pressure = xp.maximum(back_projection, 0.0) if nonneg else abs(back_projection)
    sizes = norms.sizes(pressure) if norms.grouped else pressure
    dual_norm = float(xp.max(sizes / xp.where(free, np.inf, weights)))
    excess = 0.0
    excess += _rounding_of_b(given, y)
    if bool(xp.any(free)):
        e, rounding = pressure * free, given.A.rounding * _summands(given.A, y) * free
        if not _is_within(e, rounding):
            return None
        excess += read_dot(e, abs(x))
        excess += 2 * norm(rounding * abs(x))
    return _finite(dual_norm, excess)


def _vanishes_on(
    null: NullSpace, seen_by: tuple[int, ...], prior: Prior, duals: Duals, back_projection: Array
) -> bool:
    """Whether the part of e along the null space is rounding."""
    A, y = null.A, duals.y
    pushes = [prior.terms[k].adjoint(duals.g[k]) for k in seen_by]
    pushed = sum((null.sums(push) for push in pushes), null.zero)
    rounding = EPSILON * sum((null.sums(abs(push)) for push in pushes), 0.0)
    if null.mean_image is None:
        return _is_within(pushed, rounding)
    if null.single:  # A·1 shows the units in which the mean is measured, however small
        rounding = rounding + EPSILON * norm(null.mean_image) * norm(y)
        return _is_within(null.back_projected(y) - pushed, rounding)
    left = null.sums(back_projection) - pushed
    if _is_within(left, rounding + A.rounding * null.sums(abs(back_projection))):
        return True
    return _is_within(left, rounding + A.rounding * null.sums(_summands(A, y)))


def _is_within(values: Array, rounding: Array) -> bool:
    return bool(namespace(values).all(abs(values) <= ROUNDINGS * rounding))


def _summands(B: Operator, v: Array) -> Array:
    """The size of the summands in each entry of Bᴴv."""
    sizes = abs(v)
    return column_sizes(B, cast(sizes + SMALLEST * namespace(v).max(sizes), v.dtype))


def _rounding_of_e(given: Given, prior: Prior, y: Array, fields: Fields) -> float:
    """That of a typical entry."""
    parts = (given.A, *prior.transforms), (given.column_norm, *given.column_norms), (y, *fields)
    return sum(
        2 * B.rounding * column_norm * norm(v) / v.size**0.5
        for B, column_norm, v in zip(*parts, strict=False)
    )


def _rounding_of_b(given: Given, y: Array) -> float:
    return 2 * given.A.rounding * given.largest_datum * norm(y)


def _finite(dual_norm: float, excess: float) -> Proof | None:
    if not math.isfinite(dual_norm + excess):
        return None
    return Proof(max(dual_norm, 1e-300), excess)
