"""ADMM for ½‖Ax − b‖² + λ·Σ|Tx|, with the split z = Tx and over-relaxation.

After Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning
via the alternating direction method of multipliers". With the penalty ρ written as a threshold
τ = λ/ρ, and x and z in units of τ, nothing depends on the units of the data:

    x ← (τ/λ·AᴴA + TᴴT)⁻¹ (Aᴴb/λ + Tᴴ(z − g))
    w ← z + g + α(Tx − z);   g ← the projection of w onto |g| ≤ 1;   z ← w − g

x ≥ 0 is a second split of the same form. τ changes slowly, and its goal only at checks of the gap,
which grow rarer as the run goes on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpucs.backend import Array, cast, empty, with_precision
from gpucs.linear.woodbury import Woodbury
from gpucs.methods.base import Progress, Step
from gpucs.methods.imaging import precision
from gpucs.methods.imaging.dual_search import Searching
from gpucs.methods.imaging.near_circulant import NearCirculant
from gpucs.methods.imaging.schedule import steps_to_next_check
from gpucs.methods.imaging.splitting import Splitting
from gpucs.primitives.admm import admm_pass, nonneg_pass
from gpucs.primitives.dual_bound import project_ball
from gpucs.primitives.vectors import combine, norm, scaled
from gpucs.problems.analysis import Analysis, PrimalDual
from gpucs.problems.base import Point

# Tuned on denoising, deblurring, MRI, a single-pixel camera and partial DCTs, to gaps of 1e-3 and
# 1e-4. A cold start has τ at FIRST times the mean |Tx| of a first guess, and lowers it by RATE a
# step, by RAMP at most. At each check, τ's goal moves towards BALANCE·‖Δz‖/‖Δg‖.
FIRST, RATE, RAMP, BALANCE = 2.0, 1.12, 20.0, 1.5
# Late in a run g lags x and holds the gap up, so BALANCE grows with the steps, to LEAN times.
EARLY_STEPS, LEAN = 100, 10.0
NEARLY = 4.0  # times tol; then τ stays, since a change sets the gap back for some tens of steps
LEAST_SHIFT = 0.25  # the penalty on x ≥ 0, relative to ρ; it rises where that constraint is slow


@dataclass
class _Saved(Searching):
    tau: float = 0.0


@dataclass(frozen=True)
class ADMM(Splitting):
    """`penalty` fixes ρ, which otherwise tunes itself. `relaxation` is α, between 0 and 2.

    Where the first line has no exact solve, AᴴA is majorised in it: that is `NearCirculant`.
    """

    name = "admm"

    def rough_steps(self, problem: Analysis) -> int:
        return 10 if problem.exact else super().rough_steps(problem)

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.exact is None:
            near = NearCirculant(self.penalty, self.relaxation)
            yield from near.iterate(problem, start, progress)
            return
        if problem.is_trivial:
            yield Step(lambda: Point(problem.flat()), count=0)
        tau = FIRST * problem.length
        goal = tau / RAMP
        if isinstance(start, _Saved):
            tau = goal = start.tau
        elif start is not None:
            tau = goal = problem.penalty(start.x) / problem.prior.groups or tau
        if self.penalty is not None:
            tau = goal = problem.lam / self.penalty
        state = _State(problem, start, tau, _first_type(problem, progress.tol))
        steps, longest = steps_to_next_check(progress, start is not None), math.inf
        state.expect(goal, steps)
        yield Step(state.point, due=False, count=0)
        while True:
            for left in reversed(range(steps)):
                state.step(self.relaxation, min(RATE, max(1 / RATE, goal / state.tau)))
                # A round of the dual bound costs about a step, so a short run gets few of them.
                rounds = min(30, 5 + progress.iterations // 25, 1 + progress.iterations // 4)
                if not left:
                    balanced = state.balanced_threshold(progress.iterations + 1)
                yield Step(partial(state.point, rounds), due=not left)
            if self.penalty is None and progress.gap < NEARLY * progress.tol:
                goal = state.tau
            elif self.penalty is None:
                # Where every g has settled on its ball, balancing alone would raise τ for ever.
                length = max(problem.length, progress.latest.prior / problem.prior.groups)
                goal = min(balanced, 10 * length)
            dtype = problem.double if state.is_too_coarse(progress) else state.x.dtype
            shift = state.balanced_shift()
            # While the shift is on the move, look again soon.
            longest = 2 * longest if shift == state.shift else 20 + progress.iterations // 20
            if shift != state.shift or dtype != state.x.dtype:
                state = _State(problem, replace(state.point(), shift=shift), state.tau, dtype)
            steps = int(min(longest, steps_to_next_check(progress, start is not None)))
            state.expect(goal, steps)


def _first_type(problem: Analysis, tol: float) -> np.dtype:
    parts = problem.A, problem.prior.transform
    wanted = problem.dtype != problem.double or all(part.precision is None for part in parts)
    if problem.exact is Woodbury:  # worth a second copy of A, but not a second set-up
        wanted = tol >= 1e-4
    return precision.first_type(problem, tol) if wanted else problem.double


class _State:
    """x, q and v are in the system's own order."""

    def __init__(self, problem: Analysis, start: Point | None, tau: float, dtype: np.dtype) -> None:
        self.problem, self.prior, self.tau = problem, problem.split_prior, tau
        self.least_shift = LEAST_SHIFT * problem.gain
        saved = start if isinstance(start, _Saved) else None
        self.shift = max(self.least_shift, saved.shift if saved else 0) if problem.nonneg else 0.0
        self.system = problem.system(dtype, self.shift)
        data = with_precision(problem.b / problem.lam, dtype)
        self.data = self.system.prepare(data, saved.y if saved else None)
        self.stencil = replace(self.prior.stencil, folded=self.system.folded)
        self.x = cast((problem.flat() if start is None else start.x) / tau, dtype)
        self.x, self.x_unit = self.system.inward(self.x), tau
        self.w = self.prior.field(self.x)
        self.w_next: Array = None
        self.g: Array = None  # of w, if it is at hand
        self.out = self.prior.buffer(self.x)
        self.v: Array = problem.zeros(dtype) if problem.nonneg else None
        self.v_before: Array = problem.zeros(dtype) if problem.nonneg else None
        if isinstance(start, PrimalDual):
            self.w[...] = start.g
        if isinstance(start, PrimalDual) and start.slack is not None:
            self.v = self.system.inward(cast(start.slack / -self.shift, dtype))
        self._split(1.0, 1.0)

    def _split(self, relaxation: float, rescale: float) -> None:
        """Update z and g from x, change their unit, and form the next right-hand side."""
        lifted = self.prior.lift(self.x)
        self.w_next, self.g = empty(self.w) if self.w_next is None else self.w_next, None
        admm_pass(self.stencil, lifted, self.w, relaxation, rescale, self.w_next, self.out)
        self.w, self.w_next, self.q = self.w_next, self.w, self.prior.lower(self.out)
        if self.v is not None:
            self.v_before[...] = self.v
            nonneg_pass(self.x, self.v, relaxation, rescale, self.shift, self.q)

    def expect(self, goal: float, steps: int) -> None:
        """Ready the system for the steps to the next check, in which τ moves towards `goal`."""
        reach = RATE ** min(steps, 100)
        end = min(self.tau * reach, max(self.tau / reach, goal))
        self.system.tune(*sorted(tau / self.problem.lam for tau in (self.tau, end)))

    def step(self, relaxation: float, change: float) -> None:
        """One iteration, after which τ is multiplied by `change`."""
        guess = self.x
        if self.x_unit != self.tau and self.system.uses_guess:
            guess = scaled(self.x_unit / self.tau, guess)
        x = self.system.solve(self.q, self.tau / self.problem.lam, self.data, guess)
        if self.prior.fused:
            self.out = self.x  # x may have taken the place of q
        self.x, self.x_unit = x, self.tau
        self._split(relaxation, 1 / change)
        self.tau *= change

    def point(self, rounds: int = 1) -> _Saved:
        xp, outward = self.problem.xp, self.system.outward
        x = outward(self.x * self.x_unit)
        slack: Array = None if self.v is None else outward(xp.maximum(self.v * -self.shift, 0.0))
        dual, self.g = project_ball(self.prior.stencil, self.w) if self.g is None else self.g, None
        multiplier = self.system.multiplier(self.data)
        return _Saved(x, dual, multiplier, slack, rounds, self.shift, self.tau)

    def balanced_threshold(self, done: int) -> float:
        """A τ nearer to the one at which z and g move at the same pace.

        It gives up the last w, so that the check has that memory.
        """
        old, self.w_next = self.w_next, None
        self.g, old_g = (project_ball(self.prior.stencil, w) for w in (self.w, old))
        old_z = combine(1.0, old, -1.0, old_g, out=old)
        dg = norm(combine(1.0, self.g, -1.0, old_g, out=old_g))
        z = combine(1.0, self.w, -1.0, self.g, out=old_g)
        dz = norm(combine(1.0, z, -self.x_unit / self.tau, old_z, out=z))
        if not (dz or dg):
            return self.tau
        balance = BALANCE * min(LEAN, max(1.0, done / EARLY_STEPS))
        factor = min(10.0, max(0.1, (balance * dz / dg) ** 0.8 if dg else 10.0))
        return max(self.tau * factor, 1e-9 * self.problem.length)

    def balanced_shift(self) -> float:
        """The same for x ≥ 0, whose multiplier is of the size of 1/λ where the data pulls hard."""
        if self.v is None:
            return 0.0
        xp = self.problem.xp
        du = norm(xp.minimum(self.v, 0.0) - xp.minimum(self.v_before, 0.0))
        dz = norm(
            xp.maximum(self.v, 0.0) - xp.maximum(self.v_before, 0.0) * (self.x_unit / self.tau)
        )
        factor = 10 if du > 10 * dz else 0.1 if dz > 10 * du else 1
        return min(4e8 * self.least_shift, max(self.least_shift, self.shift * factor))

    def is_too_coarse(self, progress: Progress) -> bool:
        if self.x.dtype == self.problem.double:
            return False
        coarse = precision.is_too_coarse(self.problem, self.x, self.x_unit, progress)
        return coarse or precision.has_stalled(progress) or self.system.too_coarse
