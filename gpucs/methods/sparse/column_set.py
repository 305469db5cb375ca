"""A working set: some columns of A, their Gram matrix, and the lasso on them alone."""

import itertools

import numpy as np

from gpucs.backend import CPU, Array, device_of, is_sparse, with_precision
from gpucs.methods.sparse.gram_lasso import GramLasso
from gpucs.methods.sparse.imro_cg import IMROCG
from gpucs.methods.sparse.proximal import Terms
from gpucs.operators.matrix import Matrix
from gpucs.operators.views import ColumnScaled
from gpucs.problems.lasso import Lasso

# Tuned with the constants of working_sets.py.
LEAST_GROWTH = 150  # columns that a step may always add
FILLED = 0.9  # the share of a step's new columns that the support must take up
ROUGH_SOLVES = 8  # at most
FIRST_SIGMA = 100.0
GRAM_LIMIT = 3000  # columns; a larger set is solved by IMRO-CG, without its Gram matrix
HOST_LIMIT = 1000  # columns; a step on so few takes the host less time than its launches would
# The columns and their Gram matrix grow in place, since fresh memory costs as much as the products.
FIRST_ROOM = 1000  # columns; fewer where A is small


class ColumnSet:
    """`rows` holds the columns. Row i of `gram` starts with column i of the Gram matrix."""

    def __init__(self, problem: Lasso) -> None:
        self.problem, self.xp, self.sigma = problem, problem.xp, FIRST_SIGMA
        self.support, self.growth, self.rough_left = 0, problem.A.shape[1], ROUGH_SOLVES
        self.scales = problem.column_scales.reshape(-1)
        self.indices = self.xp.zeros(0, dtype=np.int64)
        self._room = self.xp.zeros((0, problem.A.shape[0]))
        self._gram_room = self.xp.zeros((0, 0))
        self._first_room = min(FIRST_ROOM, problem.A.shape[0], problem.A.shape[1] // 4)

    def update(self, x: Array, excess: Array, weights: Array) -> tuple[int, bool]:
        """Take in the support and the worst violators; say how many, and whether any are left."""
        xp, norms, columns = self.xp, self.problem.norms, self.problem.A.shape[1]
        needed = (norms.sizes(x) > 0) | (weights == 0)
        support = int(xp.sum(needed))
        # The set grows by as much as the support just did, or faster if that filled its room. But
        # a dense Gram matrix of twice the columns costs more than the products that it would save.
        growth = support - self.support
        cheap = self.problem.A.matrix.sparse or self.indices.size > GRAM_LIMIT
        faster = cheap and growth > FILLED * self.growth
        self.growth = room = max(LEAST_GROWTH, growth * (1 + faster))
        self.support = support
        if self.indices.size > 2.5 * support + room:
            self.indices = self.indices[:0]
        score = xp.where(needed, np.inf, excess)
        score[self.indices] = -np.inf
        violators = int(xp.sum(score > 0))
        room += int(xp.sum(score == np.inf))
        # Columns that are nearly pushed in cost little now, and may save a product later.
        count = min(room, 3 * violators // 2 + 10, columns - self.indices.size)
        if violators or not self.indices.size:
            taken = xp.zeros(columns)
            taken[xp.argpartition(-score, count - 1)[:count]] = 1
            self._add(xp.nonzero(norms.sums(taken))[0])  # with the rest of their groups
        return min(violators, room), violators > room

    def _add(self, new: Array) -> None:
        old = self.indices.size
        self.indices = self.xp.concat([self.indices, new])
        self._read(old, self.indices.size)
        self.gram: Array = None
        if self.indices.size <= GRAM_LIMIT:
            self._extend_gram(old, self.indices.size)

    def _read(self, old: int, size: int) -> None:
        matrix = self.problem.A.matrix
        if matrix.sparse:
            self.rows = with_precision(matrix.columns(self.indices), np.float64)
            return
        if size > len(self._room):
            length, columns = matrix.shape
            shape = min(columns, max(3 * size // 2, self._first_room)), length
            room = self.xp.empty(shape, dtype=np.complex128 if matrix.is_complex else np.float64)
            room[:old], self._room = self._room[:old], room
        self.rows = self._room[:size]
        matrix.columns(self.indices[old:], out=self.rows[old:])

    def _extend_gram(self, old: int, size: int) -> None:
        if size > len(self._gram_room):
            side = min(GRAM_LIMIT, self.problem.A.shape[1], max(3 * size // 2, self._first_room))
            room = self.xp.zeros((side, side), dtype=self.problem.double)
            room[:old, :old], self._gram_room = self._gram_room[:old, :old], room
        self.gram = self._gram_room[:size]
        block, scales = self.rows[old:], self.scales[self.indices]
        conjugate = block.conj() if block.dtype.kind == "c" else block
        for part in [slice(old)] * (old > 0) + [slice(old, size)]:  # the second is symmetric
            product = self.rows[part] @ conjugate.T
            product = product.toarray() if is_sparse(product) else product
            self.gram[part, old:size] = product * (scales[part, None] * scales[old:])
        self.gram[old:, :old] = self.gram[:old, old:size].T.conj()

    def residual(self, values: Array) -> Array:
        return self.problem.b - (self.rows.T @ values).reshape(self.problem.b.shape)

    def solve(
        self, x: Array, correlation: Array, weights: Array, allowed: Array, rough: bool
    ) -> tuple[Array, int]:
        problem, xp = self.problem, self.xp
        if self.gram is not None:
            place = CPU if x.size <= HOST_LIMIT else device_of(x)
            gram, weights, allowed = map(place.put, (self.gram, weights, allowed))
            norms = problem.norms.among(self.indices, place)
            small = GramLasso(gram, norms, weights, problem.nonneg, allowed, self.sigma)
            x = device_of(x).put(small.solve(place.put(x), place.put(correlation), rough))
            self.sigma = max(FIRST_SIGMA, small.sigma / 1000)
            return x, small.steps
        A = ColumnScaled(Matrix(self.rows.T), self.scales[self.indices])
        norms = problem.norms.among(self.indices, device_of(x))
        terms = Terms(A, problem.b.reshape(-1), weights, problem.nonneg, lambda: x, norms)
        found, count = x, 0
        for now in itertools.islice(IMROCG().steps(terms, terms.at(x)), 1000):
            found, count = now.x, count + 1
            if bool(xp.all(norms.sizes(terms.subgradient(now)) <= allowed)):
                break
        return found, count
