"""A misfit plus λ times a prior."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpucs.backend import Array, cast, device_of, namespace
from gpucs.operators import Operator
from gpucs.primitives.vectors import norm
from gpucs.problems.base import Certificate, Point
from gpucs.problems.certificate.proof import Given
from gpucs.problems.certificate.zero import fits_to_rounding, vanishes_to_rounding
from gpucs.problems.misfits import Misfit


class Penalised:
    """For x of `dtype`. A subclass is the prior. Certificates are computed in double precision."""

    def __init__(self, A: Operator, misfit: Misfit, dtype: np.dtype) -> None:
        self.A, self.dtype = A, dtype
        self.misfit, self.b = misfit, misfit.b
        self.double = np.result_type(dtype, np.float64)
        self.xp = namespace(self.b)
        self.lam = 1.0
        self.null_misfit = misfit.value(self.b)  # that of `null_image`
        self.null_prior = 0.0  # and its prior, which a box or a second term can raise
        self.gram_scale = 1.0  # the square of the prior's units
        self.given = Given(A, float(self.xp.max(abs(self.b))))
        self._size = misfit.curvature_scale * norm(self.b) ** 2

    def at(self, lam: float) -> Self:
        """The same problem at another λ. What was computed for this one is shared."""
        other = copy.copy(self)
        other.lam = lam
        return other

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        """The same prior with other measurements."""
        raise NotImplementedError

    def certify(self, point: Point, tol: float) -> Certificate:
        """The objective of x in its own type, and a bound."""
        raise NotImplementedError

    def trivial_certificate(self) -> Certificate:
        return Certificate(cast(self.null_image(), self.dtype), 0.0, 0.0)

    def reviewed(self, found: Certificate, unrounded: Array, tol: float) -> Certificate:
        """`found`, unless `null_image` is better or the optimum is zero.

        It is marked as exhausted if only the rounding of x to its own type holds the gap up.
        """
        if self.null_objective <= found.objective:
            x, misfit, prior = self._rounded_null_image()
            if (objective := misfit + self.lam * prior) <= found.objective:
                found = replace(found, x=x, objective=objective, prior=prior)
        if found.meets(tol):
            return found
        x = self.feasible(unrounded)
        if found.objective <= 1e-10 * self._size + self.lam * found.prior and self.is_zero_at(x):
            return Certificate(x.astype(self.dtype), 0.0, 0.0)
        if self.dtype == self.double or x.dtype != self.double:
            return found
        finer = self.misfit.value(self.residual(x)) + self.lam * self.prior_value(x)
        exhausted = replace(found, objective=min(finer, self.null_objective)).gap < found.gap / 100
        return replace(found, exhausted=exhausted)

    @property
    def null_objective(self) -> float:
        return self.null_misfit + self.lam * self.null_prior

    def _rounded_null_image(self) -> tuple[Array, float, float]:
        """`null_image` in the type of x, its misfit and its prior."""
        x = self.feasible(cast(self.null_image(), self.dtype))
        if self.dtype == self.double:
            return x, self.null_misfit, self.null_prior
        return x, self._rounded_null_misfit, self.null_prior and self.prior_value(x)

    @cached_property
    def _rounded_null_misfit(self) -> float:
        return self.misfit.value(self.residual(self.feasible(cast(self.null_image(), self.dtype))))

    def feasible(self, x: Array) -> Array:
        """The nearest x that meets the prior's constraints."""
        raise NotImplementedError

    def prior_value(self, x: Array) -> float:
        """The prior's value, without λ."""
        raise NotImplementedError

    def null_image(self) -> Array:
        """The best x that is known in the null space of the prior, within any constraints."""
        return self.zeros()

    def onto_null_space(self, x: Array) -> Array:
        """The x of prior zero that a growing λ leads to from this one."""
        return self.null_image()

    def first_lam(self) -> float:
        """A λ on the large side, from which to search."""
        raise NotImplementedError

    def zeros(self, dtype: Any = None) -> Array:
        return self.xp.zeros(self.A.ishape, dtype=dtype or self.double)

    def residual(self, x: Array) -> Array:
        """b − Ax."""
        return self.misfit.residual(self.A.forward(cast(x, self.double)))

    def probe(self, dtype: Any = None) -> Array:
        """A fixed random image. It is drawn on the host, so that devices agree."""
        values = np.random.default_rng(0).standard_normal(self.A.ishape)
        return cast(device_of(self.b).put(values), dtype or self.double)

    @cached_property
    def unit_noise_lam(self) -> float:
        """The λ at which white residuals of size one would move the least sensitive part of x."""
        return float((self.typical_curvature / self.gram_scale) ** 0.5)

    @cached_property
    def is_trivial(self) -> bool:
        """Whether `null_image` fits the data to rounding, and so is the answer at every λ."""
        near = self.null_misfit <= 1e-17 * self._size and self.null_prior == 0
        return near and (self.null_misfit == 0 or self.is_zero_at(self.null_image()))

    def is_zero_at(self, x: Array) -> bool:
        x = cast(x, self.double)
        return self.prior_vanishes(x) and fits_to_rounding(self.A, self.b, x, self.residual(x))

    def prior_vanishes(self, x: Array) -> bool:
        return vanishes_to_rounding(self.prior_value, x)

    @cached_property
    def typical_curvature(self) -> float:
        """The mean of AᴴA's diagonal, leaving out the mean of x, which 0/1 patterns exaggerate."""
        A = self.A
        if A.tight is not None or A.basis is not None:
            size = float(self.xp.mean(A.eigenvalues(self.b)) if A.tight is None else A.tight) ** 0.5
        else:
            x = self.probe()
            image = A.forward(x := x - self.xp.mean(x) if math.prod(A.ishape) > 1 else x)
            size = norm(image) / norm(x) or float(self.xp.max(abs(image)))
        if size and not 1e-75 < size < 1e75:
            raise ValueError(f"A has columns of length {size:.0e}, out of range. Rescale it.")
        return size**2 or 1.0
