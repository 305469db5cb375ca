"""½‖Ax − b‖² + λ·Σ|Tx|: total variation and ℓ1-analysis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpucs.backend import Array, cast
from gpucs.linear.choice import system_type
from gpucs.linear.system import System, mean_image
from gpucs.operators import Operator
from gpucs.operators.bases import FOURIER
from gpucs.primitives.vectors import dot, ratio, scaled
from gpucs.problems.base import Certificate, Point, Ray
from gpucs.problems.misfits import Misfit
from gpucs.problems.penalised import Penalised
from gpucs.problems.priors import Prior
from gpucs.problems.restoration import along, restore_exactly, restore_iteratively

# How freely y moves, in units of mean|Tx|/λ. Tuned on photographs from 25% of their DCT; an
# iterative solve gets less, because the system's condition grows with it.
FREEDOM, ITERATIVE_FREEDOM = 3000.0, 10.0


class Duals(NamedTuple):
    """A point near Aᴴy + slack = Tᴴg, in double precision. The certificate overwrites it."""

    y: Array
    g: Array
    slack: Array


@dataclass
class PrimalDual(Point):
    g: Array  # the prior's dual field
    y: Array = None  # the misfit's, over λ, if the method keeps it apart from x
    slack: Array = None  # the multiplier of x ≥ 0

    def carried(self) -> Point:
        return replace(self, y=None)

    def duals(self, problem: "Analysis", r: Array, prior_value: float, allowance: float) -> Duals:
        """The method's best offer to the certificate, which aims at a gap of `allowance`."""
        raise NotImplementedError


class Analysis(Penalised):
    def __init__(
        self, A: Operator, misfit: Misfit, dtype: np.dtype, nonneg: bool, prior: Prior
    ) -> None:
        super().__init__(A, misfit, dtype, nonneg)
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
            value = along(self.b, self.mean_image, self.double.kind == "c")
            value = self.xp.maximum(value, 0.0) if nonneg else value
            self.flat_value = cast(cast(value, dtype), self.double)
            self.flat_residual = self.b - self.mean_image * self.flat_value
        self.flat_objective = misfit.value(self.flat_residual)

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        return type(self)(A, misfit, self.dtype, self.nonneg, self.prior)

    def penalty(self, x: Array) -> float:
        return self.prior.value(cast(x, self.double))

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
        objective = self.misfit.value(r) + self.lam * prior
        bound, ray = 0.0, (0.0, 0.0)
        if isinstance(point, PrimalDual) and np.isfinite(objective):
            bound, ray = self._bound(point.duals(self, r, prior, tol * objective), prior)
        if self.flat_objective <= objective:
            x, objective, prior = cast(self.flat(), self.dtype), self.flat_objective, 0.0
        bound = objective if objective <= self.negligible else bound
        return Certificate(x, objective, bound, prior=prior, ray=ray)

    def freedom(self, prior_value: float) -> float:
        """The weight of AᴴA in a projection onto the dual's equality."""
        freedom = FREEDOM if self.system_type.exact else ITERATIVE_FREEDOM
        return freedom * prior_value / self.prior.groups / self.lam or 1 / self.typical_curvature

    def _bound(self, duals: Duals, prior_value: float) -> tuple[float, Ray]:
        (y, g, slack), T = duals, self.prior.transform
        if T.tight or T.stencil is not None:
            peak = restore_exactly(self.A, self.prior, self.mean_image, y, g, slack)
        else:
            system, weight = self.system(self.double), self.freedom(prior_value)
            peak = restore_iteratively(self.A, self.prior, system, y, g, weight)
        if not peak < np.inf:
            return 0.0, (0.0, 0.0)
        return self.misfit.bound(y, max(peak, 1e-30), self.lam)  # the peak is zero if Aᴴy is
