"""Nonlinear conjugate gradients, with detection and correction: Algorithm 2.2 of Karimi's thesis.

While a block is under correction, a step that would break its inequalities is discarded for a
subspace step as in CGSO. The thesis prints the Fletcher-Reeves and Polak-Ribière β without the
squares on their norms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from gpucs import checks
from gpucs.backend import Array
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.smooth.independence import Independence
from gpucs.methods.smooth.line_search import report, wolfe
from gpucs.methods.smooth.subspace import Subspace
from gpucs.primitives.vectors import combine, dot, norm, ratio
from gpucs.problems.smooth import Sample, Smooth

RULES = ("hz", "pr+", "fr")


class Conjugate:
    """The CG subroutine: a direction from the last one, and a line search along it."""

    def __init__(self, problem: Smooth, rule: str) -> None:
        self.problem, self.rule = problem, rule
        self.d: Array = None  # None restarts
        self.g: Array = None
        self.reach = 0.0  # the length of the last step

    def _beta(self, g: Array) -> float:
        y = combine(1.0, g, -1.0, self.g)
        if self.rule == "fr":
            return float(ratio(dot(g, g), dot(self.g, self.g)))
        if self.rule == "pr+":
            return max(0.0, float(ratio(dot(g, y), dot(self.g, self.g))))
        dy = dot(self.d, y)
        return float(ratio(dot(y, g) - 2 * dot(y, y) * ratio(dot(self.d, g), dy), dy))

    def step(self, at: Sample) -> Sample:
        """The next point, or `at` if not even steepest descent finds a lower one."""
        directions = [] if self.d is None else [combine(self._beta(at.g), self.d, -1.0, at.g)]
        for d in (*directions, -at.g):
            length = norm(d) or 1.0
            reach = self.reach or 1e-2 * (norm(at.x) or 1.0)
            new, t = wolfe(self.problem, at, d, reach / length)
            if new is not at:
                self.d, self.g, self.reach = d, at.g, t * length
                break
        return new


@dataclass(frozen=True)
class NonlinearCG(Method):
    """Nonlinear conjugate gradients, with a correction for gradients that lose their independence.

    Parameters
    ----------
    rule : {"hz", "pr+", "fr"}
        The direction's β: Hager-Zhang's, Polak-Ribière's kept positive, or Fletcher-Reeves's.
    correct : bool
        Whether to detect and correct that loss.
    rho : float
        How much of it is allowed: the ρ of inequality (2.5).

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", Algorithm 2.2.
    """

    rule: str = "hz"
    correct: bool = True
    rho: float = 1.2

    def __post_init__(self) -> None:
        checks.number("rho", self.rho)
        vars(self)["name"] = f"cg-{checks.choice('rule', self.rule, RULES)}"

    def iterate(self, problem: Smooth, start: Sample, progress: Progress) -> Iterator[Step]:
        now, cg = start, Conjugate(problem, self.rule)
        last_step: list[Array] = []
        independence = Independence(now, self.rho)

        def verified(old: Sample, new: Sample) -> bool:
            return independence.accepts(old, new, -problem.change(old, new))

        yield report(now, count=0)
        while (new := cg.step(now)) is not now:
            if self.correct:
                if not verified(now, new):
                    others = last_step + independence.directions(now)
                    found = Subspace(problem, now, others, cg.reach).minimise(
                        partial(verified, now)
                    )
                    if found is not now:
                        new, cg.d = found, None
                independence.record(now, new, -problem.change(now, new))
                last_step = [combine(1.0, new.x, -1.0, now.x)]
            now = new
            yield report(now)
