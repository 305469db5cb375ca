"""The system for a matrix with few rows, solved among the measurements.

With K = (Σ ρₖTₖᴴTₖ)⁻¹ and G = A K Aᴴ, the solution is x = K(q + Aᴴu), where

    (1/weight + G) u = data/weight − A K q.

Each solve corrects the last u by a near inverse of that matrix, applied to the residual. So one
inverse serves many weights, and neither its error nor its rounding reaches the limit. Differences
ignore a constant image, and 0/1 patterns exaggerate it, so the mean is left out of K and is one
more unknown.
"""

from dataclasses import dataclass
from typing import Any

from gpucs.backend import Array, Scalar, namespace, with_precision
from gpucs.linear.gram import Gram, Inverse
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.spectral import Filter
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.primitives.vectors import combine, read_dot


@dataclass
class _Iterate:
    data: Array
    u: Array
    back_projection: Array  # Aᴴu
    mean: Scalar = None  # of x, times the weight, which is its unit


class Woodbury(System):
    def __init__(self, A: Operator, gram: GramSum, like: Array, mean_image: Array) -> None:
        super().__init__(A, gram, like, mean_image)
        values, basis = gram.eigenvalues(like), gram.basis
        assert basis is not None
        self.mean_image: Array = None
        if gram.takes_differences:
            values.reshape(-1)[:1] = 0
            self.mean_image = None if mean_image is None else with_precision(mean_image, like.dtype)
            if self.mean_image is None and gram.ridge:  # which alone then fixes the mean
                self.mean_image = namespace(like).zeros(A.oshape, dtype=like.dtype)
        self.filter = Filter(basis, values, values, like)
        self.data_gram = Gram(A, self.filter, values, like, smooths=gram.takes_differences)
        self.inverse: Inverse | None = None

    def prepare(self, data: Array, multiplier: Array = None) -> _Iterate:
        u = namespace(data).zeros_like(data)
        if multiplier is not None:
            u[...] = multiplier
        return _Iterate(data, u, self.A.adjoint(u))

    def multiplier(self, data: _Iterate) -> Array:
        return data.u.copy()

    def solve(self, q: Array, weight: float, data: Any = None, guess: Array = None) -> Array:
        xp, ridge, state = namespace(q), 1 / weight, data
        if state.mean is None:
            state.mean = xp.mean(guess) * weight if self.gram.takes_differences else 0.0
        source, mean = combine(1.0, q, 1.0, state.back_projection, out=q), state.mean * ridge
        imbalance = xp.sum(source) - self.gram.ridge * q.size * mean
        x = self.filter(source, 0.0) + mean
        residual = combine(ridge, state.data, -ridge, state.u) - self.A.forward(x)
        change, mean_change = self._correction(residual, imbalance)
        back_projected = self.A.adjoint(change)
        state.u += change
        state.back_projection += back_projected
        state.mean = state.mean + mean_change * weight
        return x + (self.filter(back_projected, 0.0) + mean_change)

    def project(self, q: Array, weight: float) -> tuple[Array, Array]:
        """x and u agree whichever inverse is used, so the one at hand will do."""
        if self.inverse is None:
            self.tune(weight, weight)
        imbalance = namespace(q).sum(q)
        x = self.filter(q, 0.0)
        u, mean = self._correction(-self.A.forward(x), imbalance)
        return x + (self.filter(self.A.adjoint(u), 0.0) + mean), u

    def tune(self, least: float, most: float) -> None:
        """Make a new inverse, unless the one at hand is near enough."""
        low, high = (max(1 / weight, self.data_gram.least_ridge) for weight in (most, least))
        if self.inverse is None or low < self.inverse.low or high > self.inverse.high:
            self.inverse = self.data_gram.inverse(low, high)
            if self.mean_image is not None:
                self.border = self.inverse(self.mean_image.reshape(-1))
                self.pivot = (
                    read_dot(self.mean_image, self.border) + self.gram.ridge * self.A.shape[1]
                )
        self.too_coarse = 1 / least < min(self.inverse.low, self.data_gram.least_ridge)

    def _correction(self, residual: Array, imbalance: Scalar) -> tuple[Array, Scalar]:
        """The changes in u and in the mean of x."""
        assert self.inverse is not None
        xp, flat, mean_change = namespace(residual), residual.reshape(-1), 0.0
        change = self.inverse(flat)
        if self.mean_image is not None:
            mean_change = (xp.sum(xp.conj(self.border) * flat) + imbalance) / self.pivot
            change -= self.border * mean_change
        return change.reshape(residual.shape), mean_change
