"""Preconditioned L-BFGS for squares plus the adaptive prior, which is smooth.

After Liu and Nocedal, "On the limited memory BFGS method for large scale optimization". The first
inverse Hessian is a filter in the DCT: that of a majoriser C of AᴴA, plus a share of the prior's
greatest curvature. A step takes one product with AᴴA and one fused pass. The misfit is quadratic
along the line, so backtracking takes only more passes.

A box is held by the method of multipliers. With P the proximal map of its conjugate, the objective
gains ‖P(s + μx)‖²/2μ, and every few steps s ← P(s + μx).
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpucs.backend import Array, cast, copied, empty, namespace
from gpucs.linear.spectral import quick_filter
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging import precision
from gpucs.primitives.vectors import combine, read_dot, scaled
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point

if TYPE_CHECKING:
    from gpucs.priors.adaptive import AdaptiveTerm


@dataclass(frozen=True)
class Tuning:
    """Tuned with the constants of certificate/implicit.py."""

    pairs: int = 3
    curvature_share: float = 0.3  # of the greatest, that the preconditioner takes
    box_penalty: float = 0.2  # μ, over that greatest curvature
    multiplier_every: int = 5  # steps
    # The gap can be proved once a step lowers the objective by about settled·tol^1.5 of itself.
    settled: float = 2e-3
    further: float = 8.0  # the factor by which that fall must shrink between checks
    shortest_wait: int = 8  # steps between checks, since each drops the pairs
    # Whatever the fall, checks come after so many steps, and then at each doubling.
    latest_check: int = 100
    freedom: float = 100.0  # how freely y moves in a certificate, relative to x in a step
    rough_steps: int = 10


TUNING = Tuning()
ARMIJO = 1e-4
SINGLE_FALL = 1e-11  # of the objective, below which a step in single precision is mostly rounding
MOST_BACKTRACKS = 12


@dataclass(frozen=True)
class LBFGS(Method):
    name = "l-bfgs"
    default_max_iter = 20_000

    def rough_steps(self, problem: Analysis) -> int:
        return TUNING.rough_steps

    def refuse(self, problem: Analysis) -> str | None:
        if len(problem.prior.penalties) > 1 or not problem.prior.terms[0].is_smooth:
            return f"the prior {problem.prior}, since it takes only Adaptive, within any box"
        return None if problem.misfit.quadratic else "noise='poisson'"

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.is_trivial:
            yield Step(lambda: Point(problem.null_image()), count=0)
        state = _State(problem, start, precision.first_type(problem, progress.tol))
        yield Step(state.point, due=False, count=0)
        wanted_fall, latest_check = TUNING.settled * progress.tol**1.5, TUNING.latest_check
        earliest_check = 0
        while True:
            has_moved = state.step()
            fall = state.fall / state.objective if has_moved and state.objective > 0 else 0.0
            is_settled = fall <= wanted_fall and state.steps >= earliest_check
            if has_moved and not is_settled and state.steps < latest_check:
                yield Step(state.point, due=False)
                continue
            state.make_room()
            yield Step(state.point)
            is_stuck = not has_moved and state.is_fresh
            if is_stuck and state.x.dtype == problem.double:
                return
            is_coarse = is_stuck or fall < SINGLE_FALL or precision.has_stalled(progress)
            state.refresh(problem.double if is_coarse else state.x.dtype)
            wanted_fall = min(wanted_fall, fall / TUNING.further)
            earliest_check = state.steps + TUNING.shortest_wait
            latest_check = max(latest_check, 2 * state.steps)


class _State:
    """Values and gradients are those of the objective over λ."""

    def __init__(self, problem: Analysis, start: Point | None, dtype: np.dtype) -> None:
        self.problem, self.box = problem, problem.prior.box
        self.term: AdaptiveTerm = problem.prior.terms[0]  # type: ignore[assignment]
        self.x = copied(problem.feasible(self.term.penalty.pilot if start is None else start.x))
        self.s: Array = None if self.box is None else namespace(self.x).zeros_like(self.x)
        self.mu = TUNING.box_penalty * self.term.curvature * self.term.weight**2
        self.pairs: deque[tuple[Array, Array, float]] = deque()
        self.steps = 0
        self.fall = math.inf  # of the objective in a step, lately
        self.scale = 1.0  # of the preconditioner
        self.refresh(dtype)

    def refresh(self, dtype: np.dtype) -> None:
        """Go on in this precision, from gradients that have not drifted."""
        problem, term = self.problem, self.term
        self.x = cast(self.x, dtype)
        self.s = None if self.s is None else cast(self.s, dtype)
        self.is_fresh = True
        self.nudge: Array = None
        r = problem.residual(self.x)
        self.misfit = problem.misfit.value(r) / problem.lam
        self.data_gradient = cast(problem.A.adjoint(scaled(-1 / problem.lam, r)), dtype)
        del r
        self.prior, self.gradient = self._prior(self.x)
        combine(1.0, self.gradient, 1.0, self.data_gradient, out=self.gradient)
        spectra = problem.spectra(self.x)
        second = spectra.terms[0] * (TUNING.curvature_share * term.curvature)
        if self.box is not None:
            second += TUNING.curvature_share * self.mu
        self.filter = quick_filter(spectra.basis, spectra.data, second, self.x, lasting=False)
        is_single = dtype != problem.double  # a quick product is no more accurate than that
        self.normal = (is_single and problem.systems.quick_normal) or problem.A.normal

    def make_room(self) -> None:
        """Drop what `refresh` rebuilds, and the pairs, so that a check adds little memory."""
        self.pairs.clear()
        self.nudge = self._nudge()
        del self.gradient, self.data_gradient, self.filter

    @property
    def objective(self) -> float:
        return self.misfit + self.prior

    def point(self) -> Point:
        from gpucs.problems.certificate.implicit import SmoothPoint

        nudge = self._nudge() if self.nudge is None else self.nudge
        return SmoothPoint(self.x, nudge, None if self.box is None else self._push(self.x))

    def _nudge(self) -> Array:
        """From the judged x to an image whose residual takes up the smoothest part of the gradient.

        The dual field could take that up only by leaving its balls.
        """
        weight = TUNING.freedom / self.problem.lam
        nudge = self.filter(scaled(-TUNING.freedom, self.gradient), weight)
        if self.box is None:
            return nudge
        return nudge + (self.x - self.problem.feasible(self.x))

    def _push(self, x: Array) -> Array:
        """P(s + μx), the gradient of the box's term."""
        assert self.box is not None
        push = combine(1.0, self.s, self.mu, x)
        self.box.prox_conjugate(push, self.mu, push)
        return push

    def _prior(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient of all but the misfit."""
        gradient = empty(x)
        value = self.term.gradient(x, gradient)
        if self.box is not None:
            push = self._push(x)
            value += read_dot(push, push) / (2 * self.mu)
            combine(1.0, gradient, 1.0, push, out=gradient)
        return value, gradient

    def _precondition(self, q: Array) -> Array:
        return self.filter(q, 1 / self.problem.lam)

    def _direction(self) -> Array:
        """The two-loop recursion."""
        q, shares = scaled(-1.0, self.gradient), []
        for move, change, curvature in reversed(self.pairs):
            shares.append(read_dot(move, q) / curvature)
            combine(1.0, q, -shares[-1], change, out=q)
        q = self._precondition(q)
        combine(self.scale, q, 0.0, q, out=q)
        for (move, change, curvature), share in zip(self.pairs, reversed(shares), strict=True):
            combine(1.0, q, share - read_dot(change, q) / curvature, move, out=q)
        return q

    def step(self) -> bool:
        """Whether the objective could be lowered. x is replaced, and never written to."""
        self.steps += 1
        if self.box is not None and self.steps % TUNING.multiplier_every == 0:
            self._update_multiplier()
        direction, lam = self._direction(), self.problem.lam
        if len(self.pairs) == TUNING.pairs:
            self.pairs.popleft()
        slope, data_slope = (read_dot(g, direction) for g in (self.gradient, self.data_gradient))
        if not slope < 0:
            return False
        normal = cast(self.normal(direction), direction.dtype)
        data_curvature = read_dot(direction, normal) / lam
        length = min(1.0, -slope / data_curvature) if data_curvature > 0 else 1.0
        for _ in range(MOST_BACKTRACKS):
            x = combine(1.0, self.x, length, direction)
            prior, gradient = self._prior(x)
            misfit_change = length * (data_slope + length * data_curvature / 2)
            change = misfit_change + prior - self.prior
            # Near the end, rounding hides the change in value, but not that in the slope.
            end_slope = read_dot(gradient, direction) + data_slope + length * data_curvature
            if change <= ARMIJO * length * slope or end_slope <= 0:
                break
            length *= min(0.9, max(0.1, slope / (slope - end_slope)))
        else:
            return False

        combine(1.0, self.data_gradient, length / lam, normal, out=self.data_gradient)
        combine(1.0, gradient, 1.0, self.data_gradient, out=gradient)
        difference = combine(1.0, gradient, -1.0, self.gradient, out=self.gradient)
        self.x, self.gradient, self.prior = x, gradient, prior
        self.misfit += misfit_change
        fall = abs(length * (slope + end_slope) / 2)
        self.fall = fall if math.isinf(self.fall) else (self.fall + fall) / 2
        self.is_fresh = False
        if (curvature := length * (end_slope - slope)) > 0:
            move = combine(length, direction, 0.0, direction, out=direction)
            self.pairs.append((move, difference, curvature))
            normal[...] = difference
            self.scale = curvature / (read_dot(difference, self._precondition(normal)) or curvature)
        return True

    def _update_multiplier(self) -> None:
        self.s = before = self._push(self.x)
        after = self._push(self.x)
        self.prior += (read_dot(after, after) - read_dot(before, before)) / (2 * self.mu)
        combine(1.0, self.gradient, 1.0, combine(1.0, after, -1.0, before), out=self.gradient)
