"""A misfit plus λ times a prior."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpucs.backend import Array, cast, device_of, namespace
from gpucs.operators import Operator
from gpucs.primitives.vectors import dot, norm
from gpucs.problems.base import Certificate, Point
from gpucs.problems.misfits import Misfit


class Penalised:
    """For x of `dtype`. A subclass is the prior. Certificates are computed in double precision."""

    def __init__(self, A: Operator, misfit: Misfit, dtype: np.dtype, nonneg: bool) -> None:
        self.A, self.dtype, self.nonneg = A, dtype, nonneg
        self.misfit, self.b = misfit, misfit.b
        self.double = np.result_type(dtype, np.float64)
        self.xp = namespace(self.b)
        self.lam = 1.0
        self.flat_objective = misfit.value(self.b)  # that of `flat`

    def at(self, lam: float) -> Self:
        """The same problem at another λ. What was computed for this one is shared."""
        other = copy.copy(self)
        other.lam = lam
        return other

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        """The same prior with other measurements."""
        raise NotImplementedError

    def certify(self, point: Point, tol: float) -> Certificate:
        raise NotImplementedError

    def penalty(self, x: Array) -> float:
        """The prior's value, without λ."""
        raise NotImplementedError

    def flat(self) -> Array:
        """The best x for which the prior is zero, or zero itself."""
        return self.zeros()

    def first_lam(self) -> float:
        """A λ on the large side, from which to search."""
        raise NotImplementedError

    def zeros(self, dtype: Any = None) -> Array:
        return self.xp.zeros(self.A.ishape, dtype=dtype or self.double)

    def residual(self, x: Array) -> Array:
        """b − Ax."""
        return self.misfit.residual(self.A.forward(cast(x, self.double)))

    def probe(self) -> Array:
        """A fixed random image. It is drawn on the host, so that devices agree."""
        values = np.random.default_rng(0).standard_normal(self.A.ishape)
        return cast(device_of(self.b).put(values), self.double)

    @cached_property
    def gain(self) -> float:
        """The square of the prior's units."""
        return 1.0

    @cached_property
    def negligible(self) -> float:
        """An objective that is zero to the precision of the answer, so has no relative error."""
        return (
            0.5 * self.misfit.stiffness * (4 * float(np.finfo(self.dtype).eps) * norm(self.b)) ** 2
        )

    @cached_property
    def typical_curvature(self) -> float:
        """The mean of AᴴA's diagonal, leaving out the mean of x, which 0/1 patterns exaggerate."""
        A = self.A
        if A.tight is not None:
            return A.tight or 1.0
        if A.basis is not None:
            return float(self.xp.mean(A.eigenvalues(self.b))) or 1.0
        x = self.probe()
        x = x - self.xp.mean(x) if math.prod(A.ishape) > 1 else x
        image = A.forward(x)
        return float(dot(image, image) / dot(x, x)) or 1.0
