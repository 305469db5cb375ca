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
from gpucs.problems.misfits import Misfit
from gpucs.problems.proof import Given, is_flat, is_rounding


class Penalised:
    """For x of `dtype`. A subclass is the prior. Certificates are computed in double precision."""

    def __init__(self, A: Operator, misfit: Misfit, dtype: np.dtype, nonneg: bool) -> None:
        self.A, self.dtype, self.nonneg = A, dtype, nonneg
        self.misfit, self.b = misfit, misfit.b
        self.double = np.result_type(dtype, np.float64)
        self.xp = namespace(self.b)
        self.lam = 1.0
        self.flat_objective = misfit.value(self.b)  # that of `flat`
        self.given = Given(A, float(self.xp.max(abs(self.b))))
        self._size = misfit.stiffness * norm(self.b) ** 2

    def at(self, lam: float) -> Self:
        """The same problem at another λ. What was computed for this one is shared."""
        other = copy.copy(self)
        other.lam = lam
        return other

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        """The same prior with other measurements."""
        raise NotImplementedError

    def certify(self, point: Point, tol: float) -> Certificate:
        if self.is_trivial:
            return Certificate(cast(self.flat(), self.dtype), 0.0, 0.0)
        found = self._certify(point, tol)
        if (
            self.flat_objective <= found.objective
            and self._rounded_flat_objective <= found.objective
        ):
            flat = cast(self.flat(), self.dtype)
            found = replace(found, x=flat, objective=self._rounded_flat_objective, prior=0.0)
        if found.meets(tol):
            return found
        x = self.xp.maximum(point.x, 0.0) if self.nonneg else point.x
        if found.objective <= 1e-10 * self._size + self.lam * found.prior and self.is_zero_at(x):
            return Certificate(x.astype(self.dtype), 0.0, 0.0)
        if self.dtype == self.double or x.dtype != self.double:
            return found
        finer = self.misfit.value(self.residual(x)) + self.lam * self.penalty(x)
        exhausted = replace(found, objective=min(finer, self.flat_objective)).gap < found.gap / 100
        return replace(found, exhausted=exhausted)

    @cached_property
    def _rounded_flat_objective(self) -> float:
        if self.dtype == self.double:
            return self.flat_objective
        return self.misfit.value(self.residual(cast(self.flat(), self.dtype)))

    def _certify(self, point: Point, tol: float) -> Certificate:
        """The objective of x in its own type, and a bound."""
        raise NotImplementedError

    def penalty(self, x: Array) -> float:
        """The prior's value, without λ."""
        raise NotImplementedError

    def flat(self) -> Array:
        """The best x for which the prior is zero, or zero itself."""
        return self.zeros()

    def flattened(self, x: Array) -> Array:
        """The x of prior zero that a growing λ leads to from this one."""
        return self.flat()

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
    def gain(self) -> float:
        """The square of the prior's units."""
        return 1.0

    @cached_property
    def unit_noise_lam(self) -> float:
        """The λ at which white residuals of size one would move the least sensitive part of x."""
        return float((self.typical_curvature / self.gain) ** 0.5)

    @cached_property
    def is_trivial(self) -> bool:
        """Whether `flat` fits the data to rounding, and so is the answer at every λ."""
        near = self.flat_objective <= 1e-17 * self._size
        return near and (self.flat_objective == 0 or self.is_zero_at(self.flat()))

    def is_zero_at(self, x: Array) -> bool:
        x = cast(x, self.double)
        return is_flat(self.penalty, x) and is_rounding(self.A, self.b, x, self.residual(x))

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
