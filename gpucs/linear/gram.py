"""Near inverses of ridge + G, where G = A K Aᴴ for a matrix A and a filter K."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpucs.backend import Array, cast, is_complex, linalg, namespace, real_type
from gpucs.linear.spectral import Filter
from gpucs.operators import Operator
from gpucs.operators.matrix import Matrix
from gpucs.operators.spectral_norm import power_estimate
from gpucs.primitives.vectors import norm, ratio

# Tuned on a single-pixel camera and on Gaussian and blur matrices.
UNDER, OVER = 0.93, 0.3  # ADMM hardly slows while a solve leaves or overshoots this much
AHEAD = 8.0  # an inverse's ridge over the one asked for, since ADMM's mostly rises
STRONG_SHARE = 0.3  # frequencies that a sketch of G keeps, for each row of A
SKETCH_ROWS = 1000  # with fewer, all of G costs little
SKETCH_REACH = 40.0  # ridges; if what the sketch leaves out is larger, ADMM slows
BLOCK_ENTRIES = 300_000  # transformed at a time, so that they stay in cache


class Inverse:
    """(ridge + G)⁻¹, as HᴴH. It serves for the ridges from `low` to `high`."""

    def __init__(self, gram: Array, ridge: float) -> None:
        self.half = Matrix(_inverse_root(gram, ridge))
        least = max(ridge, 1 / _largest_eigenvalue(self, gram))  # of ridge + G
        self.low, self.high = ridge - UNDER * least, ridge + OVER * least

    def __call__(self, v: Array) -> Array:
        return self.half.normal(v)


class Sketch(Inverse):
    """(ridge + rest + SSᴴ)⁻¹: the columns S make the strongest part of G, and `rest` bounds the
    other part.
    """

    def __init__(self, strong: Array, rest: float, low: float, high: float) -> None:
        ridge = max(high / 3, (high - OVER * rest) / (1 + OVER))  # `rest` leaves room already
        rows, self.least = strong.conj().T, ridge + rest
        self.half = Matrix(_inverse_root(rows @ strong, self.least) @ rows)
        self.low, self.high = low / 2, ridge + OVER * self.least

    def __call__(self, v: Array) -> Array:
        return (v - self.half.normal(v)) / self.least


class Gram:
    def __init__(self, A: Operator, K: Filter, values: Array, like: Array, smooths: bool) -> None:
        """K divides by `values`. If it `smooths`, a few low frequencies make most of G."""
        self.A, self.K, self.values, self.like = A, K, values.reshape(-1), like
        self.eps = float(np.finfo(like.dtype).eps)
        self.may_sketch = smooths and self.eps > 1e-10 and A.shape[0] >= SKETCH_ROWS
        self.least_ridge = 0.0

    def inverse(self, low: float, high: float) -> Inverse:
        """One that serves for these ridges, as far as the precision allows."""
        ridge = max(AHEAD * low, high)
        if self.may_sketch:
            strong, rest = self._sketch
            if max(rest, 1e-4 * norm(strong) ** 2) <= SKETCH_REACH * low:  # nor may it cancel
                return Sketch(strong, rest, low, ridge)
        self.least_ridge = 8 * self.eps * norm(self._whole)  # rounding must leave it definite
        return Inverse(self._whole, max(ridge, AHEAD * self.least_ridge))

    @cached_property
    def _whole(self) -> Array:
        whitened = self._whitened(slice(None))
        return whitened @ whitened.conj().T

    @cached_property
    def _sketch(self) -> tuple[Array, float]:
        A, xp = self.A, namespace(self.like)
        strong = self._whitened(xp.argsort(self.values)[: int(STRONG_SHARE * A.shape[0])])
        columns = Matrix(strong)

        def rest(v: Array) -> Array:
            image = cast(A.adjoint(v.reshape(A.oshape)), self.like.dtype)
            whole = A.forward(self.K(image, 0.0)).reshape(-1)
            return (whole if A.is_complex else whole.real) - columns.forward(columns.adjoint(v))

        return strong, _largest_eigenvalue(rest, strong)

    def _whitened(self, kept: Array) -> Array:
        """Some columns of the W for which G = WWᴴ."""
        A, xp, (rows, columns) = self.A, namespace(self.like), self.A.shape
        entries, scales = A.matrix.entries(self.like), ratio(1.0, xp.sqrt(self.values[kept]))
        entries = entries.toarray() if A.matrix.sparse else entries
        dtype = self.like.dtype if A.is_complex else real_type(self.like.dtype)
        out, step = None, max(16, BLOCK_ENTRIES // columns)
        for start in range(0, rows, step):
            images = entries[start : start + step].astype(dtype)  # faster before it is reordered
            images = cast(images.conj(), dtype).reshape(-1, *A.ishape)
            block = self.K.basis.forward(images, len(A.ishape), True).reshape(-1, columns)
            block = cast(block[:, kept].conj() * scales, block.dtype)
            if is_complex(block) and not A.is_complex:
                block = block.view(dtype)
            out = xp.empty((rows, block.shape[1]), dtype=dtype) if out is None else out
            out[start : start + step] = block
        return out


def _inverse_root(gram: Array, ridge: float) -> Array:
    shifted = gram.copy()
    shifted.reshape(-1)[:: len(shifted) + 1] += ridge
    return linalg.inverse_cholesky(shifted)


def _largest_eigenvalue(apply: Callable[[Array], Array], columns: Array) -> float:
    """Six power steps fall up to a fifth short on the spectra of random matrices."""
    return 1.2 * power_estimate(apply, len(columns), columns, 6)
