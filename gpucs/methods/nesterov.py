"""Nesterov's method and its two hybrids with CG: Algorithms 3.1 to 3.3 of Karimi's thesis.

The estimate function φ(x) = φ̄ + γ/2·‖x − v‖² stays above f(x) at its minimum:

    Lα² = γ⁺ = (1 − α)γ + αl;          y = (αγv + γ⁺x)/(γ + αl)
    f(x⁺) ≤ f(y) − ‖∇f(y)‖²/2L;        v⁺ = ((1 − α)γv + αl·y − α∇f(y))/γ⁺

A hybrid offers a CG iterate as x⁺ or as y, and restarts CG when it is refused. Departures: the
thesis's (3.5) lacks the y in v⁺; L is raised until it holds; and the scheme restarts when y leaves
the domain or, if l is not given, when f rises.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from gpucs import checks
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.line_search import report
from gpucs.methods.nonlinear_cg import Conjugate
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.base import Point
from gpucs.problems.smooth import Sample, Smooth


@dataclass(frozen=True)
class Nesterov(Method):
    """`hybrid` is None, "x" or "y". `lipschitz` is a first L and `convexity` is l, if known."""

    hybrid: str | None = None
    lipschitz: float | None = None
    convexity: float = 0.0

    def __post_init__(self) -> None:
        checks.number("convexity", self.convexity, zero=True)
        if self.lipschitz is not None:
            checks.number("lipschitz", self.lipschitz)
        if self.hybrid is not None:
            checks.choice("hybrid", self.hybrid, ("x", "y"))
        vars(self)["name"] = "nesterov" + (f"-cg{self.hybrid}" if self.hybrid else "")

    def iterate(self, problem: Smooth, start: Point | None, progress: Progress) -> Iterator[Step]:
        assert start is not None
        x = ahead = start.products  # `ahead` is the CG sequence
        yield report(x, count=0)
        cg, l = Conjugate(problem, "hz"), self.convexity
        L = max(self.lipschitz or _curvature(problem, x), l)
        v, gamma, margin = x.x, L, 0.0  # margin is φ̄ − f(x)
        while True:
            alpha = (l - gamma + math.sqrt((l - gamma) ** 2 + 4 * L * gamma)) / (2 * L)
            following = L * alpha**2

            def above(y: Sample) -> float:
                """φ̄⁺ − f(y), by (3.6)."""
                away = combine(1.0, v, -1.0, y.x)
                cross = l / 2 * norm(away) ** 2 + float(dot(y.g, away))
                carried = (1 - alpha) * (margin - problem.change(x, y))
                return (
                    carried
                    - norm(y.g) ** 2 / (2 * L)
                    + alpha * (1 - alpha) * gamma / following * cross
                )

            y = ahead
            if self.hybrid != "y" or above(y) < -(norm(y.g) ** 2) / (2 * L):
                share = alpha * gamma / (gamma + alpha * l)
                y = problem.at(combine(share, v, 1 - share, x.x))
                if not y.inside:
                    v, gamma, margin, ahead, cg.d = x.x, L, 0.0, x, None
                    continue
                if self.hybrid == "y":
                    ahead, cg.d = y, None
            excess = above(y)
            ahead = cg.step(ahead) if self.hybrid else ahead
            if self.hybrid == "x" and problem.change(y, ahead) <= -(norm(y.g) ** 2) / (2 * L):
                new = ahead
            else:
                new, L = _descend(problem, y, L)
                if new is y:
                    return
                if self.hybrid == "x":
                    ahead, cg.d = new, None
            if not l and problem.change(x, new) > 0:
                L = L if self.lipschitz else L / 2
                v, gamma, margin = new.x, L, 0.0
            else:
                v = combine((1 - alpha) * gamma / following, v, alpha * l / following, y.x)
                v = combine(1.0, v, -alpha / following, y.g, out=v)
                gamma, margin = following, max(0.0, excess - problem.change(y, new))
            x = new
            yield report(x)


def _curvature(problem: Smooth, at: Sample) -> float:
    """A first L, from a line search down the gradient."""
    cg = Conjugate(problem, "hz")
    cg.step(at)
    return norm(at.g) / cg.reach if cg.reach else 1.0


def _descend(problem: Smooth, y: Sample, L: float) -> tuple[Sample, float]:
    """y − ∇f(y)/L, with L doubled until inequality (3.8) holds; y itself if it never does."""
    for _ in range(60):
        new = problem.at(combine(1.0, y.x, -1 / L, y.g))
        if new.inside and problem.change(y, new) <= -(norm(y.g) ** 2) / (2 * L):
            return new, L
        L *= 2
    return y, L
