"""The lower bound on misfit(Ax) + λ·Σ hₖ(Tₖx). How the dual point was found does not matter.

Take any y and any fields gₖ, and let e = Aᴴy − Σ Tₖᴴgₖ. Let P be at least every field's dual norm.
Fenchel's inequality, with hₖ* convex and hₖ*(0) ≤ 0, gives for every x' and every t ≤ λ/P

    objective(x') ≥ dual(ty) − t·Σ P·hₖ*(gₖ/P) − t⟨e, x'⟩.

If one term has a known pseudo-inverse, it absorbs e: the part of e in the range of its Tᴴ is Tᴴ of
a field no larger than ‖T⁺‖‖e‖, and that term's dual norm and conjugate allow for such an error. The
rest of e must be mere rounding in the sums that formed it, each judged in its own units, or nothing
is proven. That rest is charged to the bound, as is the rounding that a large x or b magnifies.

Beside this file, the bound relies on:

- each operator's adjoint being true, and its products as accurate as its `rounding` says;
- the `back_projection` that it is given being Aᴴy, and the misfit's `bound` being its dual;
- each penalty's `dual_norm` and `conjugate`, and a term's `inverse_norm` and `null_axes`;
- for a field that is not stored, its `FieldSummary`, whose three parts one pass finds together;
- what null_space.py has measured with random probes: the image of the mean, the rows that measure
  a constant faintly, and which operators ignore a constant within the rounding of their entries;
- the optimum not being far larger than x along directions in which e is rounding, since ⟨e, x⟩
  stands for ⟨e, x'⟩ there. Where the null space of T is not known, a direction other than the mean
  that A and T see more weakly than ROUNDINGS roundings of a sum so counts as unseen;
- rounding errors adding up as random ones do, and not all in one direction.

Below, each `if` that refuses, each `_is_within` and each `+=` is a guard. The tests remove each in
turn, and must then find a false bound.
"""

import math
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, namespace
from gpucs.operators import Operator
from gpucs.operators.sizes import column_sizes
from gpucs.primitives.vectors import norm, read_dot, read_grams
from gpucs.priors.prior import Prior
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
    y_norm = norm(y)
    errors = [0.0] * len(prior.terms)
    excess = 0.0
    excess += _rounding_of_b(given, y_norm)
    if null is not None and not _vanishes_on(null, given, prior, duals, y_norm, back_projection):
        return None
    e = dual_residual(back_projection, prior.terms, fields)
    x = cast(x, e.dtype)
    if given.absorber is None:
        rounding = A.rounding * _summands(A, y)
        for term, g in zip(prior.penalties, fields, strict=False):
            rounding = rounding + term.transform.rounding * _summands(term.transform, g)
        if not _is_within(e, rounding):
            return None
        excess += read_dot(abs(e), abs(x))
        excess += 2 * norm(rounding * abs(x))
    else:
        grams = read_grams((e, x))[0]
        e_norm, x_norm = grams[0] ** 0.5, grams[2] ** 0.5
        errors[given.absorber] += (prior.terms[given.absorber].inverse_norm or 0.0) * e_norm
        if null is not None:
            excess += norm(null.sums(e)) / null.pixels**0.5 * x_norm
        rounding = A.rounding * given.column_norm * y_norm / y.size**0.5
        excess += 2 * rounding * x_norm
        for term, column_norm, g in zip(prior.penalties, given.column_norms, fields, strict=False):
            rounding = term.transform.rounding * column_norm * term.typical_entry(g)
            excess += 4 * rounding * x_norm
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
    excess += _rounding_of_b(given, norm(y))
    if bool(xp.any(free)):
        e, rounding = pressure * free, given.A.rounding * _summands(given.A, y) * free
        if not _is_within(e, rounding):
            return None
        excess += read_dot(e, abs(x))
        excess += 2 * norm(rounding * abs(x))
    return _finite(dual_norm, excess)


def _vanishes_on(
    null: NullSpace, given: Given, prior: Prior, duals: Duals, y_norm: float, back_projection: Array
) -> bool:
    """Whether the part of e along the null space is rounding."""
    A, y = given.A, duals.y
    if given.absorber is None and not null.is_faint:  # then the test of each entry of e shows it
        return True
    pushes = [prior.terms[k].adjoint(duals.g[k]) for k in given.seen_by]
    pushed = sum((null.sums(push) for push in pushes), 0.0)
    rounding = EPSILON * sum((null.sums(abs(push)) for push in pushes), 0.0)
    if null.single:  # A·1 shows the units in which the mean is measured, however small
        left = (null.back_projected(y) if null.is_measured else 0.0) - pushed
        return _is_within(left, rounding + EPSILON * null.mean_norm * y_norm)
    if null.faint_rows is not None and norm(y * null.faint_rows):
        return False
    left = null.sums(back_projection) - pushed
    if _is_within(left, rounding + A.rounding * null.sums(abs(back_projection))):
        return True  # which spares the products of the next test
    return _is_within(left, rounding + A.rounding * null.sums(_summands(A, y)))


def _is_within(values: Array, rounding: Array) -> bool:
    within = abs(values) <= ROUNDINGS * rounding
    return bool(within if np.isscalar(within) else namespace(within).all(within))


def _summands(B: Operator, v: Array) -> Array:
    """The size of the summands in each entry of Bᴴv."""
    sizes = abs(v)
    return column_sizes(B, cast(sizes + SMALLEST * namespace(v).max(sizes), v.dtype))


def _rounding_of_b(given: Given, y_norm: float) -> float:
    return 2 * given.A.rounding * given.largest_datum * y_norm


def _finite(dual_norm: float, excess: float) -> Proof | None:
    if not math.isfinite(dual_norm + excess):
        return None
    return Proof(max(dual_norm, 1e-300), excess)
