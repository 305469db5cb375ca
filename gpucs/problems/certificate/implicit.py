"""Looking for a dual point whose field is never stored. No proof rests on this.

The adaptive term is smooth, so its field starts as g₀ = Wψ′(Tx). With e the residual of the dual's
equality, g + T(TᴴT)⁺e meets that equality, but leaves the balls. Alternating projections between
the two keep the form ball(g₀ + Tv), so they are gradient steps on one image v, and take Nesterov's
momentum. A box's dual s moves with them at first, and is then held.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpucs.backend import Array, cast, copied, namespace, with_precision
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.spectral import pseudo_inverse
from gpucs.primitives.vectors import combine, scaled
from gpucs.priors.adaptive import AdaptiveTerm, FieldSummary
from gpucs.problems.certificate.duals import Duals
from gpucs.problems.certificate.search import DualSearch, SelfSearching


@dataclass(frozen=True)
class Tuning:
    """Tuned on noisy and blurred photographs, a brain and a tooth, to gaps of 1e-3 and 1e-4."""

    test_every: int = 4  # rounds; a test of the dual norm costs about one
    most_rounds: int = 60
    # They end at round k if the dual norm is still patience/k times too far above 1.
    patience: float = 40.0
    box_rounds: int = 8
    box_freedom: float = 0.02  # how freely the box's dual moves, relative to the field


TUNING = Tuning()


@dataclass
class SmoothPoint(SelfSearching):
    """An iterate whose field is its own gradient. x may lie a little outside the box."""

    nudge: Array  # y is the residual of the judged x plus this
    multiplier: Array = None  # of the box, if there is one

    def find_duals(self, search: DualSearch) -> tuple[Duals, Array]:
        return _find_duals(self, search)


def _find_duals(point: SmoothPoint, search: DualSearch) -> tuple[Duals, Array]:
    A, term, x = search.given.A, search.prior.terms[0], point.x
    assert isinstance(term, AdaptiveTerm)
    double, y = np.result_type(x.dtype, np.float64), search.target.r
    boxed = () if point.multiplier is None else (copied(point.multiplier, double),)
    combine(1.0, y, -1.0, A.forward(cast(point.nudge, double)), out=y)
    combine(1 / search.lam, y, 0.0, y, out=y)
    search.balance(Duals(y, (None, *boxed)))
    back_projection = A.adjoint(y)

    first = term.summary(x, None, None, 1.0)
    allowed = search.allowed_excess(Duals(y, (first, *boxed)))
    radius = 1 + allowed / 2
    v = None
    if boxed:
        if allowed:
            v, s = _move_with_box(search, term, x, radius, back_projection, boxed[0])
            boxed = (with_precision(s, double),)
        boxed = (search.settled_box(Duals(y, (None, *boxed)), back_projection, 1.0),)
    goal = back_projection - boxed[0] if boxed else back_projection
    if allowed:
        first = first if v is None else term.summary(x, v, None, radius)
        v = _move(term, x, v, first, radius, allowed, with_precision(goal, x.dtype))
    del first

    # The last step is in double precision, and the pass after it is what the proof sees.
    x, v = cast(x, double), None if v is None else cast(v, double)
    e = term.summary(x, v, None, radius).adjoint
    combine(term.weight, goal, -term.weight, e, out=e)
    w = pseudo_inverse(GramSum([term.transform], [1.0]), e)(e, 0.0)
    del e, goal
    return Duals(y, (term.summary(x, v, w, radius), *boxed)), back_projection


def _momentum(done: int) -> float:
    return done / (done + 3)


def _move(
    term: AdaptiveTerm,
    x: Array,
    v: Array,
    field: FieldSummary,
    radius: float,
    allowed: float,
    goal: Array,
) -> Array:
    """A v for which the restored field has a dual norm near 1 + `allowed`, or less.

    `field` is that of the given v, and is overwritten.
    """
    solve = partial(pseudo_inverse(GramSum([term.transform], [1.0]), goal), weight=0.0)
    last = v
    for done in range(TUNING.most_rounds):
        step = solve(combine(term.weight, goal, -term.weight, field.adjoint, out=field.adjoint))
        if done % TUNING.test_every == 0:
            excess = term.summary(x, v, step, radius).peak - 1
            is_within_hope = not done or excess <= TUNING.patience / done * allowed
            if excess <= allowed or not is_within_hope:
                break
        now = step if v is None else combine(1.0, step, 1.0, v, out=step)
        beta = _momentum(done)
        v = now if last is None else combine(1 + beta, now, -beta, last)
        last = now
        field = term.summary(x, v, None, radius)
    return v


def _move_with_box(
    search: DualSearch, term: AdaptiveTerm, x: Array, radius: float, goal: Array, first_s: Array
) -> tuple[Array, Array]:
    """v and s after rounds in which both move."""
    box, rho = search.prior.box, TUNING.box_freedom * term.weight**2
    assert box is not None
    goal, first_s = (with_precision(each, x.dtype) for each in (goal, first_s))
    solve = pseudo_inverse(GramSum(search.prior.transforms, [1.0, rho]), goal)
    v = last = namespace(x).zeros_like(x)
    s = scaled(1.0, first_s)
    for done in range(TUNING.box_rounds):
        e = term.summary(x, v, None, radius).adjoint
        combine(1.0, combine(1.0, e, 1.0, s, out=e), -1.0, goal, out=e)
        now = combine(1.0, v, -term.weight, solve(e, 0.0))
        v = combine(1 + _momentum(done), now, -_momentum(done), last)
        last = now
        box.prox_conjugate(combine(1.0, first_s, rho / term.weight, v, out=s), 0.0, s)
    return v, s
