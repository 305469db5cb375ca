"""½‖Ax − b‖² + λ·Σ weights·|x|, where |·| is the norm of an entry or of a group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gpucs.backend import Array, cast
from gpucs.linear.fit import fit, unit_scales
from gpucs.linear.span import Span
from gpucs.operators import Operator
from gpucs.operators.sizes import PROBES, column_sizes
from gpucs.operators.views import ColumnScaled
from gpucs.primitives.vectors import read_grams
from gpucs.problems.base import Certificate, Point
from gpucs.problems.certificate.proof import prove_lasso
from gpucs.problems.misfits import Misfit
from gpucs.problems.norms import Norms
from gpucs.problems.penalised import Penalised


@dataclass
class Fitted(Point):
    """r = b − Ax for x before any rounding, and a fresh product Aᴴr, in double precision.

    ⟨r, b − r⟩ − ⟨Aᴴr, x⟩ shows how an error in r moves the objective, and is charged to the bound.
    """

    r: Array
    correlation: Array


@dataclass
class Paired(Point):
    y: Array  # a better dual point than the residual of x


class Lasso(Penalised):
    """The dual is: maximise Re⟨r, b⟩ − ½‖r‖² subject to |Aᴴr| ≤ λ·weights, entry by entry."""

    def __init__(
        self,
        A: Operator,
        misfit: Misfit,
        dtype: np.dtype,
        nonneg: bool,
        weights: Array = None,
        norms: Norms | None = None,
    ) -> None:
        super().__init__(A, misfit, dtype)
        self.nonneg = nonneg
        xp, self.norms, self.weighted = self.xp, norms or Norms(), weights is not None
        self.weights = xp.ones(A.ishape) if weights is None else weights
        self.free = self.weights == 0
        self.has_free = weights is not None and bool(xp.any(self.free))
        self._inverse_weights = xp.where(self.free, 0.0, 1 / (self.weights + self.free))
        self.back_projection = A.adjoint(self.b)
        self._null_image: Array = None
        self.span: Span | None = None  # of the free columns, if they are few and have no sign
        if self.has_free and not nonneg:
            self.span = Span.of(A, self.free, self.b)
            self._null_image = self.refitted(self.zeros())
            self.null_misfit = misfit.value(self.residual(self._null_image))

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        weights = self.weights if self.weighted else None
        return type(self)(A, misfit, self.dtype, self.nonneg, weights, self.norms)

    @cached_property
    def column_scales(self) -> Array:
        """What gives columns unit length, on average in a group, if they can be read."""
        if self.A.matrix is None:
            return None
        squares = self.A.matrix.column_squares().like(self.b).reshape(self.A.ishape)
        squares = self.norms.means(squares)
        return (squares + (squares == 0)) ** -0.5

    @cached_property
    def unit_noise_lam(self) -> float:
        scales = self.column_scales
        if scales is None:
            sizes = column_sizes(self.A, self.xp.ones_like(self.b), PROBES)
        else:
            sizes = self.A.matrix.column_squares().like(self.b).reshape(scales.shape) ** 0.5
        pressures = self.norms.sizes(sizes) * self._inverse_weights
        largest = float(self.xp.max(pressures))
        return (
            float(self.xp.min(self.xp.where(pressures > 1e-13 * largest, pressures, largest)))
            or 1.0
        )

    def prior_value(self, x: Array) -> float:
        return float(self.norms.total(cast(x, self.double), self.weights))

    def pressure(self, correlation: Array) -> Array:
        return self.norms.pressure(correlation, self.nonneg)

    def dual_norm(self, correlation: Array) -> float:
        return float(self.xp.max(self.pressure(correlation) * self._inverse_weights))

    def first_lam(self) -> float:
        return max(self.dual_norm(self.back_projection), 0.0) or 1.0

    def origin(self) -> Fitted:
        return Fitted(self.zeros(), self.b, self.back_projection)

    def null_image(self) -> Array:
        return self.zeros() if self._null_image is None else self._null_image

    def feasible(self, x: Array) -> Array:
        return self.xp.maximum(x, 0.0) if self.nonneg else x

    def certify(self, point: Point, tol: float) -> Certificate:
        if self.is_trivial:
            return self.trivial_certificate()
        return self.reviewed(self._certificate(point), point.x, tol)

    def _certificate(self, point: Point) -> Certificate:
        x, drift = point.x.astype(self.dtype), 0.0
        wide = cast(x, self.double)
        if isinstance(point, Fitted):
            r, correlation = point.r, point.correlation
            misfit = self.misfit.value(r if self.dtype == self.double else self.residual(x))
            fitted, correlated = read_grams(
                (r, self.b - r), (correlation, cast(point.x, self.double))
            )
            drift = abs(fitted[1] - correlated[1])
        else:
            misfit = self.misfit.value(r := self.residual(x))
            r = point.y if isinstance(point, Paired) else r
            correlation = self.A.adjoint(r)
        prior = self.prior_value(x)
        objective = misfit + self.lam * prior
        if self.has_free:
            r, correlation = self._off_free_columns(x, r, correlation)
        terms = self.norms, self.weights, self.nonneg
        if (proof := prove_lasso(self.given, *terms, wide, r, correlation)) is None:
            return Certificate(x, objective, 0.0, prior=prior)
        dual_norm = max(proof.dual_norm, 1e-30 * self.lam)  # it is zero if nothing pushes
        bound = self.misfit.bound(r, self.lam, dual_norm, proof.excess) - drift
        ray = self.misfit.ray(r, dual_norm, proof.excess)
        return Certificate(x, objective, max(bound, 0.0), prior=prior, ray=ray)

    @cached_property
    def _free_scales(self) -> Array:
        scales = self.column_scales
        alike = scales is not None and not self.norms.grouped
        return self.free * (scales if alike else unit_scales(self.A, self.b))

    def refitted(self, x: Array) -> Array:
        """x with the free entries that suit its others best."""
        for _ in range(2):  # each from the true residual
            r = self.residual(x)
            if self.span is not None:
                x = x + self.span.fit(r)
            else:
                x = x + fit(ColumnScaled(self.A, self._free_scales), r).x * self._free_scales
        return x

    def _off_free_columns(self, x: Array, r: Array, correlation: Array) -> tuple[Array, Array]:
        """A weight of zero leaves no room, so r must be made orthogonal to that column.

        Under x ≥ 0 it only must not lean towards the column, so not all of them are taken.
        """
        if self.span is not None:
            r = self.span.rest(self.span.rest(r))  # the second removes the rounding of the first
            return r, self.A.adjoint(r)
        chosen = (x > 0) | (correlation > 0) if self.nonneg else self.free
        for _ in range(5):
            r = fit(ColumnScaled(self.A, self._free_scales * chosen), r).residual
            correlation = self.A.adjoint(r)
            leaning = self.free & ~chosen & (correlation > 0 if self.nonneg else correlation != 0)
            if not bool(self.xp.any(leaning)):
                break
            chosen = chosen | leaning
        return r, correlation
