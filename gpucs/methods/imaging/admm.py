"""ADMM for ½‖Ax − b‖² + λ·Σ hₖ(Tₖx), with a split zₖ = Tₖx for each term, and over-relaxation.

After Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning
via the alternating direction method of multipliers". The penalty is written as a threshold τ = λ/ρ.
With x and z in units of τ, nothing depends on the units of the data. For one norm, a step is

    x ← (τ/λ·AᴴA + TᴴT)⁻¹ (Aᴴb/λ + Tᴴ(z − g))
    w ← z + g + α(Tx − z);   g ← the projection of w onto |g| ≤ 1;   z ← w − g

and priors/split.py has the second line for any term. τ changes slowly, and its goal changes only at
checks of the gap, which grow rarer as the run goes on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpucs.backend import cast, with_precision
from gpucs.linear.woodbury import Woodbury
from gpucs.methods.base import Progress, Step
from gpucs.methods.imaging import precision
from gpucs.methods.imaging.near_circulant import NearCirculant
from gpucs.methods.imaging.penalties import Balancing, Penalties, SplitPoint
from gpucs.methods.imaging.schedule import steps_to_next_check
from gpucs.methods.imaging.splitting import Splitting
from gpucs.primitives.vectors import scaled
from gpucs.priors.split import Movement
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import PrimalDual


@dataclass(frozen=True)
class Tuning:
    """Tuned on denoising, deblurring, MRI, a single-pixel camera and partial DCTs, to gaps of 1e-3
    and 1e-4.
    """

    balancing: Balancing = Balancing(
        first_tau=2.0,
        rate=1.12,
        ratio=1.5,
        early_steps=100,
        power=0.8,
        largest_change=10.0,
        other_ratio=1.0,
        in_jumps=True,
    )
    # Over the mean |Tx|. Where every g has settled on its ball, balancing would raise τ for ever.
    most_tau: float = 10.0
    # Within this many times tol, τ stays: a change sets the gap back for some tens of steps.
    nearly_done: float = 4.0
    wait_after_jump: int = 20  # steps to the next check once a ρ has changed, since it may go on
    search_rounds: int = 5  # of the dual search at a check; each costs about a step
    rough_steps: int = 10  # after which x is good enough to judge its λ by


TUNING = Tuning()


@dataclass(frozen=True)
class ADMM(Splitting):
    """The alternating direction method of multipliers (Boyd and others), for `tv` and `analysis`.

    Where its linear system has no fast exact solve, it runs as `NearCirculant`.

    Parameters
    ----------
    penalty : float, optional
        A fixed ρ. By default ρ adapts as the run goes on.
    relaxation : float
        The over-relaxation α, between 0 and 2.
    """

    name = "admm"

    def rough_steps(self, problem: Analysis) -> int:
        return TUNING.rough_steps if problem.exact else super().rough_steps(problem)

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.exact is None:
            near = NearCirculant(self.penalty, self.relaxation)
            yield from near.iterate(problem, start, progress)
            return
        if problem.is_trivial:
            yield Step(lambda: Point(problem.null_image()), count=0)
        is_warm = start is not None
        penalties = Penalties.first(problem, start, self.penalty, TUNING.balancing)
        if not is_warm and self.penalty is None:
            penalties = replace(penalties, goal=0.0)  # τ falls until the first check
        state = _State(problem, start, penalties, _first_type(problem, progress.tol))
        steps = steps_to_next_check(progress, is_warm)
        longest_wait = math.inf
        state.prepare(penalties, steps)
        yield Step(state.point, due=False, count=0)
        while True:
            for _ in range(steps - 1):
                state.step(self.relaxation)
                yield Step(state.point, due=False)
            state.step(self.relaxation)
            moved = [split.last_movement() for split in state.splits.each]
            yield Step(state.point)

            penalties = self._retuned(problem, state.penalties, moved, progress)
            has_jumped = penalties.rhos != state.penalties.rhos
            dtype = problem.double if state.is_too_coarse(progress) else state.x.dtype
            if has_jumped or dtype != state.x.dtype:  # either needs a new linear system
                state = _State(problem, state.point(), penalties, dtype)
            longest_wait = TUNING.wait_after_jump if has_jumped else 2 * longest_wait
            steps = int(min(longest_wait, steps_to_next_check(progress, is_warm)))
            state.prepare(penalties, steps)

    def _retuned(
        self, problem: Analysis, old: Penalties, moved: list[Movement], progress: Progress
    ) -> Penalties:
        new = old.balanced(problem, moved, progress.iterations, TUNING.balancing)
        if self.penalty is not None or progress.gap < TUNING.nearly_done * progress.tol:
            return replace(new, goal=old.tau)
        scale = max(problem.coefficient_scale, progress.latest.prior / problem.prior.size)
        return replace(new, goal=min(new.goal, TUNING.most_tau * scale))


def _first_type(problem: Analysis, tol: float) -> np.dtype:
    # A matrix would need a second copy in single precision.
    has_matrix = any(B.precision is not None for B in (problem.A, *problem.prior.transforms))
    single_pays = problem.dtype != problem.double or not has_matrix
    if problem.exact is Woodbury:  # worth that copy, but not a second set-up
        single_pays = tol >= 1e-4
    return precision.first_type(problem, tol) if single_pays else problem.double


class _State:
    """x is in units of `x_unit`, the τ of its step, and in the system's own order."""

    def __init__(
        self, problem: Analysis, start: Point | None, penalties: Penalties, dtype: np.dtype
    ) -> None:
        self.problem, self.penalties = problem, penalties
        self.system = system = problem.systems.system(dtype, penalties.rhos)
        data = with_precision(problem.b / problem.lam, dtype)
        self.data = system.prepare(data, start.y if isinstance(start, SplitPoint) else None)
        x = problem.null_image() if start is None else start.x
        self.x = system.inward(cast(x / penalties.tau, dtype))
        self.x_unit = penalties.tau
        duals = start.g if isinstance(start, PrimalDual) else None
        self.splits = problem.split_prior.splits(
            self.x, duals, penalties.tau, penalties.rhos, system.folded
        )

    def prepare(self, penalties: Penalties, steps: int) -> None:
        """Take a new goal for τ, and ready the system for so many steps towards it."""
        self.penalties = penalties
        taus = penalties.tau, penalties.after(steps, TUNING.balancing).tau
        self.system.tune(min(taus) / self.problem.lam, max(taus) / self.problem.lam)

    def step(self, relaxation: float) -> None:
        """The two lines of the module's docstring, between which τ moves towards its goal."""
        tau = self.penalties.tau
        guess = last = self.x
        if self.x_unit != tau and self.system.uses_guess:
            guess = scaled(self.x_unit / tau, last)
        self.x = self.system.solve(self.splits.rhs, tau / self.problem.lam, self.data, guess)
        self.x_unit = tau
        self.penalties = self.penalties.after(1, TUNING.balancing)
        self.splits.step(self.x, relaxation, tau / self.penalties.tau, spare=last)

    def point(self) -> SplitPoint:
        x = self.system.outward(self.x * self.x_unit)
        g = tuple(split.dual() for split in self.splits.each)
        y = self.system.multiplier(self.data)
        rhos, tau = self.penalties.rhos, self.penalties.tau
        return SplitPoint(x, g, y, rhos, TUNING.search_rounds, tau=tau)

    def is_too_coarse(self, progress: Progress) -> bool:
        if self.x.dtype == self.problem.double:
            return False
        coarse = precision.is_too_coarse(self.problem, self.x, self.x_unit, progress)
        return coarse or precision.has_stalled(progress) or self.system.too_coarse
