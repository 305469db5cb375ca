"""J(x) + ‖x‖²/2τ subject to Ax = b, for a gauge J."""

import math
from dataclasses import dataclass
from typing import Any

from gpucs.backend import Array, cast, linalg, namespace, with_precision
from gpucs.linear.partial_svd import Factors, PartialSVD, SparsePlusLowRank
from gpucs.operators import Operator
from gpucs.operators.spectral_norm import power_estimate
from gpucs.primitives import low_rank
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.base import Certificate, Point
from gpucs.problems.gauges import Gauge


@dataclass
class Primal(Point):
    """The x that a multiplier gives, where `t` stands in for τ."""

    y: Array
    t: float
    residual: Array  # b − Ax, the gradient of the dual
    argument: Array = None  # of the proximal map
    centre: Array = None  # that was added to it


@dataclass
class Solved(Point):
    """An x that is within `gap` of optimal for its own Ax."""

    gauge: float
    gap: float


class Equality:
    """These problems stop on ‖Ax − b‖/‖b‖. Each x is optimal for the right-hand side Ax."""

    shape: Any  # of the data, with any gaps in it
    boldness = 1.0  # how many times longer than the safe step a step can usually be

    def __init__(self, b: Array, tau: float, squared_norm: float) -> None:
        self.b, self.tau, self.squared_norm, self.size = b, tau, squared_norm, norm(b)

    def primal(self, y: Array, t: float, accuracy: float, centre: Array = None) -> Primal:
        """x = prox of t·J at Aᴴy + centre."""
        raise NotImplementedError

    def objective(self, primal: Primal) -> float:
        raise NotImplementedError

    def distance(self, x: Any, other: Any) -> float:
        return norm(combine(1.0, x, -1.0, other))

    def first_multiplier(self, t: float) -> Array:
        return namespace(self.b).zeros_like(self.b)

    def certify(self, primal: Primal, tol: float) -> Certificate:
        miss = norm(primal.residual) / (self.size or 1.0)
        # A point on the way, for another τ, has a residual but solves no problem that was asked.
        if primal.t != self.tau:
            moved = math.inf if primal.centre is None else self.distance(primal.x, primal.centre)
            miss = max(miss, 1.01 * tol, min(1.0, moved / (norm(primal.y) or 1.0)))
        return Certificate(primal.x, self.objective(primal), None, miss, constrained=True)


class Augmented(Equality):
    def __init__(
        self, A: Operator, b: Array, tau: float, squared_norm: float, gauge: Gauge
    ) -> None:
        super().__init__(b, tau, squared_norm)
        self.A, self.gauge, self.shape = A, gauge, b.shape

    def primal(self, y: Array, t: float, accuracy: float, centre: Array = None) -> Primal:
        v = self.A.adjoint(y)
        x = self.gauge.prox(
            v if centre is None else combine(1.0, v, 1.0, centre, out=v), t, accuracy
        )
        image = self.A.forward(x)
        return Primal(x, y, t, combine(1.0, self.b, -1.0, image, out=image), v, centre)

    def certify(self, primal: Primal | Solved, tol: float) -> Certificate:
        if isinstance(primal, Primal):
            return super().certify(primal, tol)
        x = with_precision(primal.x, self.b.dtype)
        miss = norm(with_precision(self.b, float) - self.A.forward(with_precision(x, float)))
        objective = primal.gauge + norm(x) ** 2 / (2 * self.tau)
        gap = miss / (self.size or 1.0)
        gap = gap if primal.gap <= tol else max(gap, primal.gap)
        return Certificate(x, objective, None, gap, constrained=True)

    def objective(self, primal: Primal) -> float:
        # (v − x)/t is a subgradient of J at x, and for a gauge J(x) is its inner product with x.
        square = dot(primal.x, primal.x)
        return float((dot(primal.argument, primal.x) - square) / primal.t + square / (2 * self.tau))


class Completion(Equality):
    """The nuclear norm, with A picking entries. Aᴴy is sparse and x is kept as its SVD."""

    def __init__(
        self,
        rows: Array,
        columns: Array,
        b: Array,
        shape: tuple[int, int],
        tau: float,
        tally: list[int],
    ) -> None:
        super().__init__(b, tau, 1.0)
        xp, self.tally = namespace(b), tally
        self.boldness = max(1.0, 0.7 * shape[0] * shape[1] / b.size)
        self.rows, self.columns, self.shape, self.svd = rows, columns, shape, PartialSVD()
        self.starts = cast(
            xp.searchsorted(rows, xp.arange(shape[0] + 1, dtype=rows.dtype)), rows.dtype
        )

    def matrix(self, y: Array) -> Any:
        return linalg.csr(y, self.columns, self.starts, self.shape)

    def first_multiplier(self, t: float) -> Array:
        """Until Aᴴy has a singular value of t, x is zero and each step adds b: skip those."""
        matrix, xp = self.matrix(self.b), namespace(self.b)
        largest = power_estimate(
            lambda v: xp.conj(matrix.T @ xp.conj(matrix @ v)), self.shape[1], self.b, 20
        )
        return self.b * (0.9 * t / largest**0.5 if largest else 0.0)

    def primal(self, y: Array, t: float, accuracy: float, centre: Array = None) -> Primal:
        self.tally[0] += 2
        matrix = self.matrix(y) if centre is None else SparsePlusLowRank(self.matrix(y), centre)
        x = self.svd.shrink(matrix, t, accuracy, y)
        left, right = cast(x.U * x.s, y.dtype), cast(x.Vh.T, y.dtype)
        seen = low_rank.entries(left, right, self.rows, self.columns)
        return Primal(x, y, t, combine(1.0, self.b, -1.0, seen, out=seen))

    def objective(self, primal: Primal) -> float:
        x: Factors = primal.x
        return float(namespace(x.s).sum(x.s + x.s**2 / (2 * self.tau)))

    def distance(self, x: Factors, other: Factors) -> float:
        xp = namespace(x.s)
        overlap = (x.U.conj().T @ other.U) * (x.Vh.conj() @ other.Vh.T)
        square = xp.sum(x.s**2) + xp.sum(other.s**2) - 2 * (x.s @ overlap.real @ other.s)
        return max(0.0, float(square)) ** 0.5
