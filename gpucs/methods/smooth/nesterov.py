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
from typing import NamedTuple

from gpucs import checks
from gpucs.backend import Array
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.smooth.line_search import report
from gpucs.methods.smooth.nonlinear_cg import Conjugate
from gpucs.primitives.vectors import combine, norm, read_dot
from gpucs.problems.smooth import Sample, Smooth


@dataclass(frozen=True)
class Nesterov(Method):
    """Nesterov's accelerated gradient method, alone or in a hybrid with conjugate gradients (CG).

    Parameters
    ----------
    hybrid : {None, "x", "y"}
        Which of its two points a CG iterate is offered as.
    lipschitz : float, optional
        A first guess at the gradient's Lipschitz constant, which is doubled until it holds.
    convexity : float
        The modulus of strong convexity, if it is known.

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", Algorithms 3.1 to 3.3.
    """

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

    def iterate(self, problem: Smooth, start: Sample, progress: Progress) -> Iterator[Step]:
        x = ahead = start  # `ahead` is the CG sequence
        yield report(x, count=0)
        cg, l = Conjugate(problem, "hz"), self.convexity
        L = max(self.lipschitz or _curvature(problem, x), l)
        phi = _Estimate(x.x, L, 0.0)
        while True:
            alpha = (l - phi.gamma + math.sqrt((l - phi.gamma) ** 2 + 4 * L * phi.gamma)) / (2 * L)
            y = ahead
            following = phi.after(problem, x, y, alpha, l) if self.hybrid == "y" else None
            if following is None or following.margin < -(norm(y.g) ** 2) / (2 * L):
                share = alpha * phi.gamma / (phi.gamma + alpha * l)
                y = problem.at(combine(share, phi.v, 1 - share, x.x))
                if not y.inside:
                    phi, ahead, cg.d = _Estimate(x.x, L, 0.0), x, None
                    continue
                following = phi.after(problem, x, y, alpha, l)
                if self.hybrid == "y":
                    ahead, cg.d = y, None
            ahead = cg.step(ahead) if self.hybrid else ahead
            if self.hybrid == "x" and problem.change(y, ahead) <= -(norm(y.g) ** 2) / (2 * L):
                new = ahead
            else:
                new, L = _descend(problem, y, L)
                if new is y:
                    return
                if self.hybrid == "x":
                    ahead, cg.d = new, None
            phi = following._replace(margin=max(0.0, following.margin - problem.change(y, new)))
            if not l and problem.change(x, new) > 0:
                L = L if self.lipschitz else L / 2
                phi = _Estimate(new.x, L, 0.0)
            x = new
            yield report(x)


class _Estimate(NamedTuple):
    v: Array
    gamma: float
    margin: float  # φ̄ less f at the latest point, which does not cancel as φ̄ itself would

    def after(self, problem: Smooth, x: Sample, y: Sample, alpha: float, l: float) -> "_Estimate":
        """Equations (3.4) to (3.6). This margin is over f(x), and the new one over f(y)."""
        gamma = (1 - alpha) * self.gamma + alpha * l
        kept, away = (1 - alpha) * self.gamma / gamma, combine(1.0, self.v, -1.0, y.x)
        margin = (
            (1 - alpha) * (self.margin - problem.change(x, y))
            - (alpha * norm(y.g)) ** 2 / (2 * gamma)
            + alpha * kept * (l / 2 * norm(away) ** 2 + read_dot(y.g, away))
        )
        v = combine(kept, self.v, 1 - kept, y.x)
        return _Estimate(combine(1.0, v, -alpha / gamma, y.g, out=v), gamma, margin)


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
