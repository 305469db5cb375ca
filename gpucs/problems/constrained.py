"""prior(x) subject to ‖Ax − b‖ ≤ σ."""

from dataclasses import dataclass

from gpucs.primitives.vectors import norm
from gpucs.problems.base import Certificate, Point, Ray
from gpucs.problems.penalised import Penalised


@dataclass
class Candidate(Point):
    ray: Ray = (0.0, 0.0)


@dataclass(frozen=True)
class Constrained:
    """Its dual is: maximise Re⟨y, b⟩ − σ‖y‖ over the y that are feasible for `penalised` at λ = 1.

    The violation is relative to σ, or to ‖b‖ if σ is zero.
    """

    penalised: Penalised
    sigma: float

    def certify(self, point: Candidate, tol: float) -> Certificate:
        problem, (inner, length) = self.penalised, point.ray
        x = point.x.astype(problem.dtype)
        if problem.nonneg:
            x = problem.xp.maximum(x, 0.0)
        excess = max(0.0, norm(problem.residual(x)) - self.sigma)
        violation = excess and excess / (self.sigma or norm(problem.b))
        prior, bound = problem.penalty(x), max(0.0, inner - self.sigma * length)
        return Certificate(x, prior, bound, violation, prior, point.ray, constrained=True)
