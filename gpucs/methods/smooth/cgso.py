"""CGSO: conjugate gradients with subspace optimisation, Algorithm 2.1 of Karimi's thesis.

Each step minimises f over the span of the gradient and the last step, and of two more directions
for each length of block that is under correction. On a quadratic it is linear CG.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gpucs import checks
from gpucs.backend import Array
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.smooth.independence import Independence
from gpucs.methods.smooth.line_search import report
from gpucs.methods.smooth.subspace import Subspace
from gpucs.primitives.vectors import combine, norm
from gpucs.problems.smooth import Sample, Smooth


@dataclass(frozen=True)
class CGSO(Method):
    """Conjugate gradients with subspace optimisation, for smooth convex functions.

    Parameters
    ----------
    rho : float
        How far recent gradients may lose their independence before the steps correct it: the ρ of
        inequality (2.5).

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", Algorithm 2.1.
    """

    rho: float = 5.0

    name = "cgso"

    def __post_init__(self) -> None:
        checks.number("rho", self.rho)

    def iterate(self, problem: Smooth, start: Sample, progress: Progress) -> Iterator[Step]:
        now, reach = start, norm(start.x) * 1e-2 or 1e-2
        last_step: list[Array] = []
        independence = Independence(now, self.rho)
        yield report(now, count=0)
        while True:
            new = Subspace(problem, now, last_step + independence.directions(now), reach).minimise()
            if new is now:
                return
            independence.record(now, new, -problem.change(now, new))
            last_step, now = [combine(1.0, new.x, -1.0, now.x)], new
            reach = norm(last_step[0])
            yield report(now)
