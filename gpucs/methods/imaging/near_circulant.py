"""Near-circulant splitting: ADMM for any operator and misfit, at two products a step.

After Ryu, Ko and Won, "Splitting with near-circulant linear systems". The misfit f is split off as
well as the prior, and a C ⪰ AᴴA that is diagonal in a fast basis stands in for AᴴA in the linear
solve. With τ = λ/ρ, w = z + g and α as in admm.py, a step is

    y ← the proximal map of σf* at h, given the residual of x
    three times:   δ ← (σC + ρTᴴT)⁻¹ (Aᴴ(2y − h) + λTᴴ(z − g) − ρTᴴTx)
                   w ← w + α(T(x + δ)/τ − z)
    δ ← the mean of those three;   x ← x + αδ;   h ← h + α(y − h)

Departures: the three inner steps, whose mean keeps ADMM's convergence argument where the last
alone can cycle. C comes from probing, and grows when a step shows it too small. A TᴴT that is
not diagonal is majorised too, with one inner step. x ≥ 0 is one more split within the inner steps.
y, g and the slack oscillate, so the certificate starts from their running means.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucs.backend import Array, Scalar, cast, memory, with_precision
from gpucs.linear.spectral import own_basis, quick_filter
from gpucs.methods.base import Progress, Step
from gpucs.methods.imaging import precision
from gpucs.methods.imaging.dual_search import Searching
from gpucs.methods.imaging.pace import Look, Pace
from gpucs.methods.imaging.schedule import steps_to_next_check
from gpucs.methods.imaging.splitting import Splitting
from gpucs.primitives import splitting
from gpucs.primitives.admm import admm_pass, nonneg_pass
from gpucs.primitives.dual_bound import average_ball, project_ball
from gpucs.primitives.vectors import combine, dot, energy, norm
from gpucs.problems.analysis import Analysis, PrimalDual
from gpucs.problems.base import Point

# Tuned with the constants of pace.py.
INNER_STEPS = 3
SHORTEST_WAIT, LONGEST_WAIT = 10, 1.2  # between checks: in steps, and times the steps so far
GUARD_EVERY = 6  # steps, after the first few; what C misses grows, so a later step still shows it
MEMORY = 10.0  # step k has a share of MEMORY/k in the running means
MARGIN = 1.15  # by which C stays above what its probes and the steps have shown


@dataclass
class _Saved(Searching):
    pace: Pace | None = None


@dataclass(frozen=True)
class NearCirculant(Splitting):
    """`penalty` fixes ρ, which otherwise tunes itself. `relaxation` is α, between 0 and 2."""

    name = "near-circulant"

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.is_trivial:
            yield Step(lambda: Point(problem.flat()), count=0)
        saved = start.pace if isinstance(start, _Saved) else None
        pace = Pace.first(problem, start, saved, self.penalty)
        dtype = precision.first_type(problem, progress.tol)
        state = _State(problem, start, pace, self.relaxation, dtype)
        yield Step(state.point, due=False, count=0)
        look = None
        while True:
            steps = max(SHORTEST_WAIT, steps_to_next_check(progress, True, LONGEST_WAIT))
            for left in reversed(range(steps)):
                early = left == steps - 1 or progress.iterations < 2 * SHORTEST_WAIT
                state.step(guarded=early or left % GUARD_EVERY == 0)
                if not left:
                    memory.release(state.pool)
                yield Step(state.point, due=not left)
            look = state.retune(look)
            if state.is_too_coarse(progress):
                state.widen()
                look = None


class _State:
    """x, r, h and y are in the units of the data; δ, w and v are in units of τ."""

    def __init__(
        self, problem: Analysis, start: Point | None, pace: Pace, relaxation: float, dtype: np.dtype
    ) -> None:
        xp, prior = problem.xp, problem.prior
        self.problem, self.pace, self.relaxation = problem, pace, relaxation
        self.x = problem.flat().astype(dtype) if start is None else start.x.astype(dtype)
        r = problem.flat_residual if start is None else problem.residual(self.x)
        h = problem.misfit.first_dual(r)
        self.r, self.h = (with_precision(v, dtype).copy() for v in (r, h))
        self.w, self.w_next = prior.field(self.x), prior.field(self.x)
        self.v: Any = xp.zeros_like(self.x) if problem.nonneg else None
        if isinstance(start, PrimalDual):
            self.w[...] = start.g
            if start.slack is not None:
                self.v = cast(start.slack / -pace.shift, dtype)
        self.total, self.image = (
            xp.zeros_like(self.x),
            xp.zeros_like(self.r),
        )  # of the δ, and A of it
        self.y, self.g = self.h.copy(), self.w.copy()  # these and the slack are running means
        self.slack: Any = None if self.v is None else self.v * -pace.shift
        exact = own_basis(prior.transform) is not None
        self.inner_steps = INNER_STEPS if exact else 1
        self.prior_growth: float | None = None if exact else 1.5 * MARGIN  # of TᴴT's majoriser
        self.move = 0.0  # by which x is behind `total`, in its own units
        self.growth: Scalar = MARGIN  # of C
        self.pool = memory.new_pool()
        self._make_filter()
        self._split(self.x / pace.tau, 1.0, 1.0)

    def _make_filter(self) -> None:
        self.basis, self.C, self.D = self.problem.spectra(self.x)
        second = self.D * (self.prior_growth or 1.0) + self.pace.shift
        self.filter = quick_filter(self.basis, self.C, second, self.x, lasting=True)

    def step(self, guarded: bool) -> None:
        problem, pace, alpha = self.problem, self.pace, self.relaxation
        A, T, y, g, slack = problem.A, problem.prior.transform, self.y, self.g, self.slack
        with memory.recycling(self.pool):
            self.pace, share = pace.next(), min(1.0, MEMORY / (pace.steps + 1))
            combine(1.0, self.x, alpha * self.move, self.total, out=self.x)
            scalars = alpha * self.move, pace.sigma, alpha, share
            problem.misfit.dual_step(splitting.DualStep(self.r, self.image, self.h, y, *scalars))
            rest, unit = cast(A.adjoint(self.image), self.x.dtype), 1 / pace.tau
            factors = 1 / problem.lam, -unit, -pace.shift * unit
            splitting.right_side(rest, T.normal(self.x), self.x, *factors, self.q)
            weight = self.growth * (pace.sigma * pace.tau / problem.lam)
            for left in reversed(range(self.inner_steps)):
                point = self.filter(self.q, weight)
                splitting.accumulate(point, self.x, unit, left + 1 < self.inner_steps, self.total)
                self._split(point, alpha, 1.0 if left else pace.tau / self.pace.tau)
                if left:
                    combine(1.0, self.q, 1.0, rest, out=self.q)
            self.image = cast(A.forward(self.total), self.r.dtype)
            self.move = pace.tau / self.inner_steps
            if guarded:
                self._guard()
            average_ball(problem.prior.stencil, self.w, share, g)
            if slack is not None:
                splitting.average_slack(self.v, pace.shift, share, slack)

    def _split(self, point: Array, relaxation: float, rescale: float) -> None:
        """Update z and g from a point, change their unit, and form their part of the right side."""
        prior = self.problem.prior
        out = prior.buffer(point)
        admm_pass(prior.stencil, prior.lift(point), self.w, relaxation, rescale, self.w_next, out)
        self.w, self.w_next, self.q = self.w_next, self.w, prior.lower(out)
        if self.v is not None:
            nonneg_pass(point, self.v, relaxation, rescale, self.pace.shift, self.q)

    def _guard(self) -> None:
        """Keep C above AᴴA along the last step. The scalars stay on the device."""
        self.held = energy(self.basis.forward(self.total, self.total.ndim), self.C) + 1e-300
        shown = MARGIN * dot(self.image, self.image) / self.held
        self.growth = self.problem.xp.maximum(self.growth, shown)

    def answer(self) -> Array:
        """x + δ, which unlike x is not over-relaxed."""
        return combine(1.0, self.x, self.move, self.total)

    def point(self) -> _Saved:
        y = with_precision(self.y, np.float64) / self.problem.lam
        slack = None if self.slack is None else self.slack.copy()
        return _Saved(self.answer(), self.g.copy(), y, slack, 0, self.pace.shift, self.pace)

    def retune(self, before: Look | None) -> Look:
        """Set new goals from how the iterates have moved. This waits for the device."""
        problem, xp, old = self.problem, self.problem.xp, self.pace
        curvature = problem.misfit.curvature(self.y)
        bend = norm(self.image if curvature is None else self.image * curvature)
        look = Look(
            self.answer(),
            project_ball(problem.prior.stencil, self.w),
            None if self.v is None else self.v * old.tau,
            None if self.v is None else xp.minimum(self.v, 0.0) * old.shift,
            bend / float(self.growth * self.held) ** 0.5,
        )
        self.pace = old.retuned(problem, look, before)
        if self.pace.shift != old.shift:
            self.q -= old.shift * abs(self.v)
            self.v = xp.where(self.v < 0, self.v * (old.shift / self.pace.shift), self.v)
            self.q += self.pace.shift * abs(self.v)
        growth = self.prior_growth
        if growth is not None:
            held = float(energy(self.basis.forward(self.total, self.total.ndim), self.D)) or 1.0
            shown = MARGIN * norm(problem.prior.lift(self.total)) ** 2 / held
            self.prior_growth = max(growth, shown)
        if (self.pace.shift, self.prior_growth) != (old.shift, growth):
            self._make_filter()
        return look

    def is_too_coarse(self, progress: Progress) -> bool:
        if self.x.dtype == self.problem.double:
            return False
        # A large gap is often slow to fall, so that alone says nothing of the precision.
        if precision.has_stalled(progress) and (
            progress.gap < 0.1 or precision.spoils_the_dual(self.problem, self.y, progress)
        ):
            return True
        return precision.is_too_coarse(self.problem, self.x, 1.0, progress)

    def widen(self) -> None:
        """Go on in double precision."""
        for name, value in list(vars(self).items()):
            if getattr(value, "ndim", 0):
                setattr(self, name, with_precision(value, np.float64))
        self.pool.clear()
        self._make_filter()
