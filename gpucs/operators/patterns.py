"""Matrices of small whole numbers, such as a single-pixel camera's patterns of 0 and 1."""

import numpy as np

from gpucs.backend import Array, cast, namespace
from gpucs.operators.base import Operator, Wrapper
from gpucs.primitives.patterns import product

LEAST_ENTRIES = 2**20  # a smaller matrix stays in cache as it is
BLOCK_ENTRIES = 2**18  # tested at a time


class Patterns(Wrapper):
    """A product takes as long as reading the matrix, so this reads exact copies in bytes."""

    def __init__(self, inner: Operator, entries: Array) -> None:
        super().__init__(inner)
        self._rows, self._columns = cast(entries, np.int8), cast(entries.T, np.int8)

    def forward(self, x: Array) -> Array:
        return product(self._rows, x.reshape(-1)).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        return product(self._columns, y.reshape(-1)).reshape(self.ishape)

    def rows(self, keep: Array) -> Operator:
        return packed(self.inner.rows(keep), self._rows)


def packed(A: Operator, like: Array) -> Operator:
    """A as `Patterns` on the device of `like`, if it is a large dense matrix that fits bytes."""
    if A.matrix is None or A.matrix.sparse or A.is_complex or np.prod(A.shape) < LEAST_ENTRIES:
        return A
    entries, turned = A.matrix.entries(like), A.matrix.transposed
    stored, xp = entries.T if turned else entries, namespace(like)
    small, step = xp.empty(stored.shape, dtype=np.int8), max(1, BLOCK_ENTRIES // stored.shape[1])
    for part in (slice(start, start + step) for start in range(0, len(stored), step)):
        with np.errstate(invalid="ignore"):  # what is out of range fails the test below
            small[part] = stored[part].astype(np.int8)
        if not bool(xp.all(small[part] == stored[part])):
            return A
    return Patterns(A, small.T if turned else small)
