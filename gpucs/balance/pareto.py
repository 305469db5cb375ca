"""`sigma=`, the discrepancy principle: find the λ whose solution has a residual of norm σ.

This is root-finding on the Pareto curve, after van den Berg and Friedlander, "Probing the Pareto
frontier for basis pursuit solutions". The curve's parameter is λ here, so any penalised method
serves. Secant steps solve log‖Ax(λ) − b‖ = log σ, whose slope in log λ lies between 0 and 1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from gpucs.backend import Array, cast
from gpucs.driver import Limits, Run
from gpucs.linear.fit import require_reachable, unreachable
from gpucs.methods.base import Method, Progress, Step
from gpucs.primitives.vectors import combine, norm, read_dot
from gpucs.problems.base import Point
from gpucs.problems.constrained import Candidate, Constrained

MOST_SOLVES = 60
LONGEST_STEP = math.log(10)  # in log λ
LEAST_SLOPE = 0.02  # that a secant step assumes
LOOSEST_TOL = 1e-2  # of the inner solves
TIGHTEST_TOL = 1e-15
TINY_LAM = 1e-8  # of the first λ; a misfit that stands still below it is the least there is


class Solved(NamedTuple):
    """The penalised problem's solution at one λ."""

    lam: float
    x: Array
    r: Array
    misfit: float  # ‖r‖
    prior_bound: float  # no x that meets σ has a smaller prior

    def is_stuck(self, last: "Solved") -> bool:
        """Whether the misfit has failed to fall."""
        return self.misfit > (1 - 1e-4) * last.misfit

    def is_dead_end(self, last: "Solved") -> bool:
        """Whether a smaller λ has failed to lower the misfit, because no x can.

        The misfit also stands still where λ is far too large, but there the bound on the prior
        stands still with it.
        """
        return self.is_stuck(last) and not 0 < self.prior_bound < 2 * last.prior_bound


@dataclass(frozen=True)
class Pareto(Method):
    """Each of its steps is a whole run of `inner`, so it lives above the driver."""

    inner: Method
    limits: Limits

    default_max_iter = 10**9

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    def iterate(
        self, problem: Constrained, start: Point | None, progress: Progress
    ) -> Iterator[Step]:
        penalised, sigma, tol = problem.penalised, problem.sigma, progress.tol
        null_image = penalised.null_image()
        yield Step(lambda: Candidate(null_image, in_null_space=True), count=0)
        null_residual = penalised.residual(null_image)
        null_misfit = norm(null_residual)
        wanted = f"sigma={sigma:g}"
        require_reachable(penalised.A, null_residual, sigma, tol * problem.scale, wanted)
        target = sigma or 0.5 * tol * null_misfit
        first_lam = penalised.first_lam()
        lam = first_lam * max(0.1, min(0.5, sigma / null_misfit))
        low, high = 0.0, math.inf  # the root is proven to lie between these
        inner_tol = LOOSEST_TOL
        needed_tol = 1.0  # what the last inner solve will need
        last = None
        for _ in range(MOST_SOLVES):
            steps_left = self.limits.max_iter and self.limits.max_iter - progress.iterations
            run = Run(penalised.at(lam), self.inner, self.limits.inner(inner_tol, steps_left))
            best = run.finish(start).best
            if last and not run.progress.iterations and 10 * TIGHTEST_TOL < best.gap <= inner_tol:
                # The solve was too loose to tell this λ from the last.
                inner_tol = needed_tol = max(best.gap / 30, TIGHTEST_TOL)
                continue
            x = cast(best.x, penalised.double)
            r = penalised.residual(x)
            now = Solved(lam, x, r, norm(r), best.ray[0] - sigma * best.ray[1])
            solution = partial(Candidate, best.x, best.ray)
            yield Step(solution, count=run.progress.iterations, name=run.name, lam=lam)
            if run.status == "interrupted":
                raise KeyboardInterrupt
            if last is not None:
                yield Step(partial(Candidate, _on_line(last, now, sigma), best.ray), count=0)
            if not best.objective:
                yield Step(partial(Candidate, run.resume_point().x, in_null_space=True), count=0)
            elif now.misfit < sigma and lam > first_lam and high == math.inf:
                yield Step(
                    partial(Candidate, penalised.onto_null_space(x), in_null_space=True), count=0
                )
            if run.status == "max_iter":
                return
            is_tiny = lam < TINY_LAM * first_lam
            is_lost = run.status == "stalled" and best.gap >= 1  # to rounding
            if is_tiny and is_lost and last and now.is_stuck(last):
                return  # a smaller λ would only make the duals overflow

            # The exact solution's residual is within √(2·absolute gap) of this one.
            uncertainty = math.sqrt(2 * best.gap * best.objective)
            if now.misfit - uncertainty > target:
                high = lam
                if is_tiny and last and now.is_dead_end(last):
                    raise unreachable(wanted, now.misfit)
            elif now.misfit + uncertainty < target and sigma:
                low = lam
            log_error = math.log(max(now.misfit, 1e-3 * target) / target)
            lam = _secant_step(last, now, log_error) if sigma else lam / 10
            if not low < lam < high:
                lam = min(math.sqrt(low * high), 10 * low) if low else high / 10

            # The constrained gap is about the penalised gap over the prior's share of the
            # objective. Far from the root, a rougher solve is enough to find the next λ.
            prior_share = now.lam * best.prior / (best.objective or 1.0)
            needed_tol = min(needed_tol, 0.3 * tol * max(prior_share, 1e-3))
            rough_tol = 0.01 * log_error**2 if sigma else 0.1 * now.misfit / null_misfit
            if abs(log_error) <= 1:
                inner_tol /= 3
            inner_tol = max(needed_tol, min(inner_tol, rough_tol))
            start = run.resume_point()
            last = now


def _secant_step(last: Solved | None, now: Solved, log_error: float) -> float:
    """The next λ, where `log_error` is log(‖r‖/σ) at this one."""
    slope = 1.0
    if last is not None and last.lam != now.lam and last.misfit and now.misfit:
        slope = math.log(now.misfit / last.misfit) / math.log(now.lam / last.lam)
    step = -log_error / max(LEAST_SLOPE, min(1.0, slope))
    return now.lam * math.exp(max(-LONGEST_STEP, min(LONGEST_STEP, step)))


def _on_line(last: Solved, now: Solved, sigma: float) -> Array:
    """Where the line through two solutions has misfit σ, or comes nearest to it.

    The lasso's path is piecewise linear, so this is exact once both lie on its last piece.
    """
    change = combine(1.0, now.r, -1.0, last.r)
    a, b = read_dot(change, change), read_dot(now.r, change)
    if not a:
        return now.x
    t = (math.copysign(max(0.0, b * b - a * (now.misfit**2 - sigma**2)) ** 0.5, b) - b) / a
    return combine(1 + t, now.x, -t, last.x)
