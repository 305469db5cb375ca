"""½‖Ax − b‖² + λ·Σ|Tx|: total variation and ℓ1-analysis."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from gpucs.backend import Array, cast
from gpucs.linear.choice import system_type
from gpucs.linear.system import System, mean_image
from gpucs.operators import Operator
from gpucs.operators.bases import FOURIER
from gpucs.primitives.vectors import dot, norm, ratio, scaled
from gpucs.problems.base import Certificate, Point, bound_along
from gpucs.problems.dual_bound import feasible_ray
from gpucs.problems.least_squares import LeastSquares
from gpucs.problems.priors import Prior


class Analysis(LeastSquares):
    def __init__(self, A: Operator, b: Array, dtype: np.dtype, nonneg: bool, prior: Prior) -> None:
        super().__init__(A, b, dtype, nonneg)
        self.prior = prior
        in_fourier = not A.tight and A.diagonal(FOURIER, self.b) is not None
        self.split_prior = prior.circulant() if in_fourier else prior  # the form that solves use
        self.system_type = system_type(A, self.split_prior.transform)
        self._systems: dict[Any, System] = {}

        # Differences ignore a constant image, so only the data can fix the mean.
        self.flat_value, self.flat_residual = self.xp.zeros((), dtype=self.double), self.b
        self.mean_image: Array = None
        if prior.fused:
            self.mean_image = mean_image(A, self.flat_value, self.typical_curvature)
        if self.mean_image is not None:
            value = self.along_mean(self.b, self.mean_image)
            value = self.xp.maximum(value, 0.0) if nonneg else value
            self.flat_value = cast(cast(value, dtype), self.double)
            self.flat_residual = self.b - self.mean_image * self.flat_value
        self.flat_objective = 0.5 * norm(self.flat_residual) ** 2

    def with_data(self, A: Operator, b: Array) -> Self:
        return type(self)(A, b, self.dtype, self.nonneg, self.prior)

    def penalty(self, x: Array) -> float:
        return self.prior.value(cast(x, self.double))

    def along_mean(self, r: Array, image: Array) -> Array:
        """The c for which c·A1 is nearest to r."""
        c = dot(image, r)
        if self.double.kind == "c":
            c = c + 1j * dot(image * 1j, r)
        return c / dot(image, image)

    def flat(self) -> Array:
        """The best image that the prior does not charge for."""
        return self.zeros() + self.flat_value

    def back_projection(self) -> Array:
        """One steepest descent step on the misfit from `flat`: a start, and the scale of x."""
        direction = self.A.adjoint(self.flat_residual)
        if self.prior.fused:
            direction -= self.xp.mean(direction)
        image = self.A.forward(direction)
        step = ratio(dot(direction, direction), dot(image, image))
        direction = scaled(step, direction)
        direction += self.flat_value
        return direction

    @cached_property
    def length(self) -> float:
        """A first guess at the mean of |Tx|."""
        guess = self.prior.value(self.back_projection()) / self.prior.groups
        return guess or (2 * self.flat_objective / self.typical_curvature / self.A.shape[1]) ** 0.5

    def first_lam(self) -> float:
        # A blur passes the picture far more strongly than it does a typical direction.
        picture = self.back_projection()
        picture -= self.xp.mean(picture)
        image = self.A.forward(picture)
        curvature = float(ratio(dot(image, image), dot(picture, picture)))
        return max(self.typical_curvature, curvature / 4) * self.length

    def system(self, dtype: np.dtype, shift: float = 0.0) -> System:
        if dtype not in self._systems or self._systems[dtype].shift != shift:
            kind = self.system_type
            like = cast(self.probe(), dtype) if not kind.exact else self.xp.zeros(1, dtype=dtype)
            parts = self.A, self.split_prior.transform, shift, like, self.typical_curvature
            self._systems[dtype] = kind(*parts)
        return self._systems[dtype]

    def certify(self, point: Point, tol: float) -> Certificate:
        x = point.x.astype(self.dtype)
        if self.nonneg:
            x = self.xp.maximum(x, 0.0)
        r, prior = self.residual(x), self.penalty(x)
        objective = 0.5 * norm(r) ** 2 + self.lam * prior
        ray = (0.0, 0.0)
        if point.dual is not None and np.isfinite(objective):
            ray = feasible_ray(self, point, r, prior, tol * objective)
        if self.flat_objective <= objective:
            x, objective, prior = cast(self.flat(), self.dtype), self.flat_objective, 0.0
        bound = objective if objective <= self.negligible else bound_along(ray, self.lam)
        return Certificate(x, objective, bound, prior=prior, ray=ray)
