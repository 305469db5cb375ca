"""The singular values above a threshold, of a matrix that changes little from call to call."""

from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, Shape, cast, device_of, linalg, namespace
from gpucs.primitives.vectors import norm

SPARE = 5  # vectors beyond the rank: they speed up the others, and show when the rank must grow
SWEEPS = 30  # at most, in one call
FULL_FROM = 0.4  # of the shorter side; a wider block is no cheaper than a full SVD


class Factors(NamedTuple):
    U: Array
    s: Array
    Vh: Array

    def dense(self) -> Array:
        return (self.U * self.s) @ self.Vh

    def copy(self) -> "Factors":
        return Factors(*(part.copy() for part in self))


class SparsePlusLowRank(NamedTuple):
    """Their sum, as far as `PartialSVD` asks for it."""

    sparse: Any
    low: Factors

    @property
    def shape(self) -> Shape:
        return tuple(self.sparse.shape)

    @property
    def T(self) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self.sparse.T, Factors(self.low.Vh.T, self.low.s, self.low.U.T))

    def __matmul__(self, block: Array) -> Array:
        U, s, Vh = self.low
        return self.sparse @ block + U @ (s[:, None] * (Vh @ block))

    def toarray(self) -> Array:
        return self.sparse.toarray() + self.low.dense()


class PartialSVD:
    """Subspace iteration from the last call's vectors, in a block whose width follows the rank."""

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._block: Array = None  # right vectors, as columns
        self._fresh: Array = None  # random ones, drawn on the host so that devices agree

    def shrink(self, matrix: Any, threshold: float, accuracy: float, like: Array) -> Factors:
        """Lower the singular values of a dense or sparse matrix by `threshold`, dropping the rest.

        `accuracy` is the relative error allowed in the answer.
        """
        xp, most = namespace(like), min(matrix.shape)
        if self._block is None:
            self._block = self._widened(xp.zeros((matrix.shape[1], 0), dtype=like.dtype), most)
        image = None
        for _ in range(SWEEPS):
            if self._block.shape[1] > FULL_FROM * most:
                dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
                U, s, Vh = linalg.checked("svd", dense, full_matrices=False)
                self._block, rank = xp.conj(Vh).T, int(xp.sum(s > threshold))
                break
            Q = linalg.checked("qr", matrix @ self._block if image is None else image)[0]
            V, s, turn = linalg.checked("svd", xp.conj(matrix.T @ xp.conj(Q)), full_matrices=False)
            U, Vh, rank = Q @ xp.conj(turn).T, xp.conj(V).T, int(xp.sum(s > threshold))
            self._block, image = cast(V, V.dtype), None
            if s.size - rank < 2:
                self._block = self._widened(self._block, most)
                continue
            image = matrix @ self._block
            # A triplet's residual over its value is about the angle by which its vectors are off.
            kept = s[:rank] - threshold
            miss = (image[:, :rank] - U[:, :rank] * s[:rank]) * (kept / s[:rank])
            if not rank or norm(cast(miss, miss.dtype)) <= accuracy * norm(kept):
                break
        self._block = cast(self._block[:, : rank + SPARE], like.dtype)
        return Factors(U[:, :rank], s[:rank] - threshold, Vh[:rank])

    def _widened(self, block: Array, most: int) -> Array:
        width = min(most, block.shape[1] * 3 // 2 + SPARE)
        if self._fresh is None or self._fresh.shape[1] < width:
            values = self._rng.standard_normal((len(block), min(most, max(64, 2 * width))))
            self._fresh = device_of(block).put(cast(values, block.dtype))
        return namespace(block).concat([block, self._fresh[:, block.shape[1] : width]], axis=1)
