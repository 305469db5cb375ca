"""prior(x) subject to ‖Ax − b‖ ≤ σ."""

from dataclasses import dataclass

from gpucs.backend import Array, cast
from gpucs.primitives.vectors import norm
from gpucs.problems.base import Certificate, Point, Ray
from gpucs.problems.certificate.zero import fits_to_rounding
from gpucs.problems.penalised import Penalised


@dataclass
class Candidate(Point):
    ray: Ray = (0.0, 0.0)
    in_null_space: bool = False  # whether its prior is meant to be zero


@dataclass(frozen=True)
class Constrained:
    """Its dual is: maximise Re⟨y, b⟩ − σ‖y‖ over the y that are feasible for `penalised` at λ = 1.

    The violation is relative to σ, or if that is zero to the residual of `null_image`.
    """

    penalised: Penalised
    sigma: float

    def certify(self, point: Candidate, tol: float) -> Certificate:
        problem, (inner, length) = self.penalised, point.ray
        wide = problem.feasible(point.x)
        x = problem.feasible(wide.astype(problem.dtype))
        if point.in_null_space and self._is_free_of_cost(cast(wide, problem.double)):
            return Certificate(x, 0.0, 0.0, constrained=True)
        excess = max(0.0, norm(problem.residual(x)) - self.sigma)
        violation = excess and excess / self.scale
        prior, bound = problem.prior_value(x), max(0.0, inner - self.sigma * length)
        return Certificate(x, prior, bound, violation, prior, point.ray, constrained=True)

    @property
    def scale(self) -> float:
        return self.sigma or (2 * self.penalised.null_misfit) ** 0.5 or 1.0

    def _is_free_of_cost(self, x: Array) -> bool:
        problem = self.penalised
        r = problem.residual(x)
        feasible = norm(r) <= self.sigma or fits_to_rounding(problem.A, problem.b, x, r)
        return feasible and problem.prior_vanishes(x)
