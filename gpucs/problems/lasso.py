"""½‖Ax − b‖² + λ·Σ weights·|x|."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gpucs.backend import Array, cast
from gpucs.linear.fit import fit_residual
from gpucs.operators import Operator
from gpucs.operators.views import ColumnScaled
from gpucs.primitives.vectors import dot
from gpucs.problems.base import Certificate, Point
from gpucs.problems.misfits import Misfit
from gpucs.problems.penalised import Penalised


@dataclass
class Fitted(Point):
    """r = b − Ax and Aᴴr, in double precision, for x before any rounding."""

    r: Array
    correlation: Array


class Lasso(Penalised):
    """The dual is: maximise Re⟨r, b⟩ − ½‖r‖² subject to |Aᴴr| ≤ λ·weights, entry by entry."""

    def __init__(
        self, A: Operator, misfit: Misfit, dtype: np.dtype, nonneg: bool, weights: Array = None
    ) -> None:
        super().__init__(A, misfit, dtype, nonneg)
        xp = self.xp
        self.weights = xp.ones(A.ishape) if weights is None else weights
        self.free = self.weights == 0
        self.has_free = weights is not None and bool(xp.any(self.free))
        self._inverse_weights = xp.where(self.free, 0.0, 1 / (self.weights + self.free))
        self.back_projection = A.adjoint(self.b)

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        return type(self)(A, misfit, self.dtype, self.nonneg, self.weights)

    @cached_property
    def column_scales(self) -> Array:
        """What gives each column unit length, or None if the columns cannot be read."""
        if self.A.matrix is None:
            return None
        squares = self.A.matrix.column_squares().like(self.b).reshape(self.A.ishape)
        return (squares + (squares == 0)) ** -0.5

    def penalty(self, x: Array) -> float:
        return float(dot(cast(self.xp.abs(x), np.float64), self.weights))

    def pressure(self, correlation: Array) -> Array:
        """How hard the data pushes each entry away from zero."""
        return correlation if self.nonneg else self.xp.abs(correlation)

    def peak(self, correlation: Array) -> float:
        return float(self.xp.max(self.pressure(correlation) * self._inverse_weights))

    def first_lam(self) -> float:
        return max(self.peak(self.back_projection), 0.0) or 1.0

    def origin(self) -> Fitted:
        return Fitted(self.zeros(), self.b, self.back_projection)

    def certify(self, point: Point, tol: float) -> Certificate:
        x = point.x.astype(self.dtype)
        if isinstance(point, Fitted):
            r, correlation = point.r, point.correlation
            misfit = self.misfit.value(r if self.dtype == self.double else self.residual(x))
        else:
            r = self.residual(x)
            misfit, correlation = self.misfit.value(r), self.A.adjoint(r)
        prior = self.penalty(x)
        objective = misfit + self.lam * prior
        if self.has_free:
            r, correlation = self._off_free_columns(x, r, correlation)
        peak = max(self.peak(correlation), 1e-30 * self.lam)  # it is zero if nothing pushes
        bound, ray = self.misfit.bound(r, self.lam, peak), self.misfit.ray(r, peak)
        bound = objective if objective <= self.negligible else bound
        return Certificate(x, objective, bound, prior=prior, ray=ray)

    def _off_free_columns(self, x: Array, r: Array, correlation: Array) -> tuple[Array, Array]:
        """A weight of zero leaves no room, so r must be made orthogonal to that column.

        Under x ≥ 0 it only must not lean towards the column, so not all of them are taken.
        """
        xp, scales = self.xp, 1.0 if self.column_scales is None else self.column_scales
        chosen = self.free & ((x > 0) | (correlation > 0)) if self.nonneg else self.free
        for _ in range(5):
            fit = fit_residual(ColumnScaled(self.A, cast(chosen, np.float64) * scales), r)
            if not fit.is_least:
                break
            r, correlation = fit.residual, self.A.adjoint(fit.residual)
            leaning = self.free & ~chosen & (self.pressure(correlation) > 0)
            if not bool(xp.any(leaning)):
                return r, correlation
            chosen = chosen | leaning
        return r * 0.0, correlation  # proves only that the optimum is not negative
