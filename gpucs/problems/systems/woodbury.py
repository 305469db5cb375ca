"""The system for a matrix with few rows, solved among the measurements.

With K = (TᴴT + shift)⁻¹ and G = A K Aᴴ, the solution is x = K(q + Aᴴu), where

    (1/weight + G) u = data/weight − A K q.

A factor made for one weight serves those near it, since each solve corrects the last u by its
residual; that also keeps the factor's rounding out of the limit. Differences ignore a constant
image, and 0/1 patterns exaggerate it, so the mean is left out of K and is one more unknown.
"""

from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, Scalar, cast, is_complex, linalg, namespace, with_precision
from gpucs.operators import Operator
from gpucs.operators.matrix import Matrix
from gpucs.primitives.vectors import combine, dot, norm, ratio
from gpucs.problems.systems.base import System
from gpucs.problems.systems.spectral import Filter, own_basis

# Tuned on a single-pixel camera and on Gaussian and blur matrices. ADMM hardly slows while a solve
# leaves up to UNDER of the error in u, or overshoots it by OVER; the dual bound stands far more.
UNDER, OVER, BOUND_OVER = 0.93, 0.5, 30.0
AHEAD = 8.0  # a new factor's ridge over the present one, since ADMM's weight mostly falls
KEPT_FACTORS = 3
WARM_ROUNDS = 10


@dataclass
class _Iterate:
    data: Array
    u: Array = None
    pull: Array = None  # Aᴴu
    mean: Scalar = 0.0  # of x, times the weight, which is its unit


class Woodbury(System):
    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, typical: float) -> None:
        super().__init__(A, T, shift, like, typical)
        xp, basis, (rows, columns) = namespace(like), own_basis(T), A.shape
        assert basis is not None
        values, eps = T.eigenvalues(like) + shift, float(np.finfo(like.dtype).eps)
        self.mean_image: Array = None
        if T.stencil is not None:
            values.reshape(-1)[:1] = 0
            image = A.forward(xp.ones(A.ishape, dtype=like.dtype)).reshape(-1)
            if shift or norm(image) > 100 * eps * (typical * columns) ** 0.5:
                self.mean_image = image
        self.filter = Filter(basis, values, values, like)
        entries = A.matrix.entries(like, convert=True)
        entries = entries.toarray() if A.matrix.sparse else entries
        images = xp.conj(entries) if A.is_complex else entries
        whitened = basis.forward(images.reshape(rows, *A.ishape), len(A.ishape))
        whitened *= ratio(1.0, xp.sqrt(values))
        whitened = whitened.reshape(rows, columns)
        gram = whitened.conj() @ whitened.T if is_complex(whitened) else whitened @ whitened.T
        self.gram = gram if A.is_complex else cast(gram.real, gram.real.dtype)
        self.least_ridge = 8 * eps * norm(self.gram)  # so that rounding leaves it positive definite
        self.factors: list[_Factor] = []

    def prepare(self, data: Array) -> _Iterate:
        return _Iterate(data.reshape(-1))

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        xp, ridge, state = namespace(q), 1 / weight, data
        factor, rounds = self._factor(ridge, OVER), 1
        self.too_coarse = factor.miss(ridge) > UNDER
        if state.u is None:  # there is no last u to correct
            state.u, state.pull = xp.zeros_like(state.data), xp.zeros_like(q)
            state.mean = xp.mean(guess) * weight if self.T.stencil is not None else 0.0
            rounds = WARM_ROUNDS if norm(q) else 1
        for _ in range(rounds):
            source, mean = combine(1.0, q, 1.0, state.pull), state.mean * ridge
            imbalance = xp.sum(source) - self.shift * q.size * mean
            x = self.filter(source, 0.0)
            x += mean
            residual = combine(ridge, state.data, -ridge, state.u) - self.A.forward(x).reshape(-1)
            change, lift = factor.solve(residual, imbalance)
            pull = self.A.adjoint(change.reshape(self.A.oshape))
            state.u += change
            state.pull += pull
            state.mean = state.mean + lift * weight
            x += self.filter(pull, 0.0) + lift
        return x

    def project(self, q: Array, weight: float, guess: Array) -> tuple[Array, Array]:
        """The factor's own weight stands in for `weight`. x and u agree whichever it is."""
        factor, imbalance = self._factor(1 / weight, BOUND_OVER), namespace(q).sum(q)
        x = self.filter(q, 0.0)
        u, mean = factor.solve(-self.A.forward(x).reshape(-1), imbalance)
        u = u.reshape(self.A.oshape)
        x += self.filter(self.A.adjoint(u), 0.0) + mean
        return x, u

    def _factor(self, ridge: float, over: float) -> "_Factor":
        wanted = max(ridge, self.least_ridge)
        usable = [f for f in self.factors if -over <= f.miss(wanted) <= UNDER]
        if not usable:
            del self.factors[: 1 - KEPT_FACTORS]
            usable = [_Factor(self, wanted * AHEAD)]
        factor = min(usable, key=lambda f: abs(f.miss(wanted)))
        self.factors = [*(f for f in self.factors if f is not factor), factor]
        return factor


class _Factor:
    """(ridge + G)⁻¹, bordered by the equation for the mean."""

    def __init__(self, system: Woodbury, ridge: float) -> None:
        xp, shifted = namespace(system.gram), system.gram.copy()
        shifted.reshape(-1)[:: len(shifted) + 1] += ridge
        self.ridge, self.half = ridge, Matrix(linalg.inverse_cholesky(shifted))
        v = cast(xp.cos(xp.arange(len(shifted)) ** 2), shifted.dtype)
        for _ in range(6):  # the power method
            v = self._inverse(v / norm(v))
        self.gain = min(1 / ridge, 1.2 * norm(v))
        self.border: Array = None
        if (image := system.mean_image) is not None:
            self.border = self._inverse(image)
            self.pivot = float(dot(image, self.border)) + system.shift * system.A.shape[1]

    def _inverse(self, v: Array) -> Array:
        return self.half.adjoint(self.half.forward(v))

    def miss(self, ridge: float) -> float:
        """The share of the error that a solve leaves at most, if `ridge` is the right one."""
        return (self.ridge - ridge) * self.gain

    def solve(self, residual: Array, imbalance: Scalar) -> tuple[Array, Scalar]:
        """The changes in u and in the mean of x."""
        if self.border is None:
            return self._inverse(residual), 0.0
        xp = namespace(residual)
        lift = (xp.sum(xp.conj(self.border) * residual) + imbalance) / self.pivot
        return self._inverse(residual) - self.border * lift, lift
