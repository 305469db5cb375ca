"""`sigma=`: root-finding on the Pareto curve of misfit against prior.

After van den Berg and Friedlander, "Probing the Pareto frontier for basis pursuit solutions", but
with λ as the curve's parameter, so that any penalised method serves. Secant steps solve
log‖Ax(λ) − b‖ = log σ, whose slope in log λ lies between 0 and 1.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from gpucs.backend import Array, cast
from gpucs.driver import Limits, Run
from gpucs.linear.fit import require_reachable, unreachable
from gpucs.methods.base import Method, Progress, Step
from gpucs.primitives.vectors import combine, norm, read_dot
from gpucs.problems.base import Point
from gpucs.problems.constrained import Candidate, Constrained

ROUNDS = 60
STRIDE = math.log(10)  # the longest step in log λ
LOOSEST = 1e-2  # of the inner solves' gaps


class Solved(NamedTuple):
    lam: float
    x: Array
    r: Array
    misfit: float
    least: float  # a bound on the prior of any x that meets σ

    def is_dead_end(self, last: "Solved") -> bool:
        """The misfit stands still above every useful λ too, but there so does that bound."""
        return self.misfit > (1 - 1e-4) * last.misfit and not 0 < self.least < 2 * last.least


class Pareto(Method):
    """It lives above the driver because each of its steps is a whole run of `inner`."""

    default_max_iter = 10**9

    def __init__(self, inner: Method, limits: Limits) -> None:
        self.inner, self.limits, self.name = inner, limits, inner.name
        self.lam: float | None = None

    def iterate(
        self, problem: Constrained, start: Point | None, progress: Progress
    ) -> Iterator[Step]:
        penalised, sigma, tol = problem.penalised, problem.sigma, progress.tol
        flat, wanted = penalised.flat(), f"sigma={sigma:g}"
        yield Step(lambda: Candidate(flat, flat=True), count=0)
        rest = penalised.residual(flat)
        size = norm(rest)
        require_reachable(penalised.A, rest, sigma, tol * problem.scale, wanted)
        target = sigma or 0.5 * tol * size
        first = penalised.first_lam()
        lam = first * max(0.1, min(0.5, sigma / size))
        low, high, inner_tol, floor, last = 0.0, math.inf, LOOSEST, 1.0, None
        for _ in range(ROUNDS):
            left = self.limits.max_iter and self.limits.max_iter - progress.iterations
            run = Run(penalised.at(lam), self.inner, self.limits.inner(inner_tol, left))
            best, self.lam, self.name = run.finish(start).best, lam, self.inner.name
            if last and not run.progress.iterations and 1e-14 < best.gap <= inner_tol:
                # It was too loose to tell this λ from the last.
                inner_tol = floor = max(best.gap / 30, 1e-15)
                continue
            x = cast(best.x, penalised.double)
            r = penalised.residual(x)
            now = Solved(lam, x, r, norm(r), best.ray[0] - sigma * best.ray[1])
            yield Step(partial(Candidate, best.x, best.ray), count=run.progress.iterations)
            if run.status == "interrupted":
                raise KeyboardInterrupt
            if last is not None:
                yield Step(partial(Candidate, _on_line(last, now, sigma), best.ray), count=0)
            if not best.objective:
                yield Step(partial(Candidate, run.resume_point().x, flat=True), count=0)
            elif now.misfit < sigma and lam > first and high == math.inf:
                yield Step(partial(Candidate, penalised.flattened(x), flat=True), count=0)
            if run.status == "max_iter":
                return

            # The exact residual is within √(2·absolute gap) of this one.
            doubt = math.sqrt(2 * best.gap * best.objective)
            if now.misfit - doubt > target:
                high = lam
                if lam < 1e-8 * first and last and now.is_dead_end(last):
                    raise unreachable(wanted, now.misfit)
            elif now.misfit + doubt < target and sigma:
                low = lam
            miss = math.log(max(now.misfit, 1e-3 * target) / target)
            lam = _next_lam(last, now, miss) if sigma else lam / 10
            if not low < lam < high:
                lam = high / 10 if not low else min(math.sqrt(low * high), 10 * low)
            # The constrained gap is about the penalised one times objective/(λ·prior).
            share = now.lam * best.prior / (best.objective or 1.0)
            floor = min(floor, 0.3 * tol * max(share, 1e-3))
            rough = 0.01 * miss**2 if sigma else 0.1 * now.misfit / size
            inner_tol = max(floor, min(inner_tol if abs(miss) > 1 else inner_tol / 3, rough))
            start, last = run.resume_point(), now


def _next_lam(last: Solved | None, now: Solved, miss: float) -> float:
    slope = 1.0
    if last is not None and last.lam != now.lam and last.misfit and now.misfit:
        slope = math.log(now.misfit / last.misfit) / math.log(now.lam / last.lam)
    return now.lam * math.exp(max(-STRIDE, min(STRIDE, -miss / max(0.02, min(1.0, slope)))))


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
