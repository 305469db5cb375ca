"""Working sets, for a matrix whose columns can be read.

A step takes one product with all of Aᴴ, adds to the set the columns that the data pushes hardest,
and solves the lasso on the set alone, with its columns scaled to unit length.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, cast, is_sparse, with_precision
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.gram_lasso import GramLasso
from gpucs.methods.imro import IMRO2D
from gpucs.methods.proximal import Terms, subgradient
from gpucs.operators.matrix import Matrix
from gpucs.operators.views import ColumnScaled
from gpucs.primitives.vectors import combine
from gpucs.problems.base import Point
from gpucs.problems.lasso import Lasso

import os
K=lambda n,d: float(os.environ.get(n,d))
GRAM_LIMIT = 3000  # columns; a larger set is solved by IMRO-2D, without its Gram matrix


@dataclass(frozen=True)
class WorkingSets(Method):
    name = "working-sets"
    default_max_iter = 500

    def refuse(self, problem: Lasso) -> str | None:
        if problem.A.matrix is None or problem.A.real_domain:
            return "an operator whose columns cannot be read, or a real x with complex data"
        return None

    def iterate(self, problem: Lasso, start: Point | None, progress: Progress) -> Iterator[Step]:
        xp, point = problem.xp, problem.origin()
        yield Step(problem.origin, count=0)
        chosen = _Set(problem)
        if start is not None:
            x = cast(xp.maximum(start.x, 0.0) if problem.nonneg else start.x, problem.double)
            r = problem.residual(x)
            point = Point(x, products=(r, problem.A.adjoint(r)), memory=start.memory)
            yield Step(lambda: point, count=0)
            chosen = start.memory or chosen
        scales = problem.column_scales.reshape(-1)
        weights = problem.weights.reshape(-1) * scales * problem.lam
        least = xp.min(xp.where(weights > 0, weights, xp.max(weights)))
        yardstick = xp.where(weights > 0, weights, least + (least == 0))
        strictness, idle = 0.2 * progress.tol, 0
        while idle < 6:
            x, correlation = point.x.reshape(-1) / scales, point.products[1].reshape(-1) * scales
            excess = problem.pressure(correlation) - weights
            added, left_out = chosen.update(x, excess, weights)
            at = chosen.indices
            accuracy = strictness
            if left_out:  # no use in solving this set much better than it fits the whole
                accuracy = max(accuracy, K("LOOSE", 0.03) * float(xp.max(excess / yardstick)))
            elif added > K("FEW", 0.1) * at.size:
                accuracy = max(accuracy, K("MID", 0.01))
            found, inner = chosen.solve(x[at], correlation[at], weights[at], accuracy * yardstick[at])
            x = xp.zeros_like(x)
            x[at] = found * scales[at]
            r = chosen.residual(x[at])
            products = r, problem.A.adjoint(r)
            point, before = Point(x.reshape(problem.A.ishape), products=products, memory=chosen), progress.gap
            yield Step(lambda: point, inner=inner)
            if not added:
                strictness *= 0.1
                idle += progress.gap > 0.9 * before


class _Set:
    """Some columns of A, as the rows of `blocks`, and their Gram matrix once scaled."""

    def __init__(self, problem: Lasso) -> None:
        self.problem, self.xp, self.sigma = problem, problem.xp, K("SIG", 100)
        self._clear()

    def _clear(self) -> None:
        self.indices = self.xp.zeros(0, dtype=np.int64)
        self.blocks: list[Array] = []
        self.gram: Array = self.xp.zeros((0, 0), dtype=self.problem.double)

    def update(self, x: Array, excess: Array, weights: Array) -> tuple[int, bool]:
        """Take in the support and the worst violators; say how many, and whether any are left."""
        xp, (rows, columns) = self.xp, self.problem.A.shape
        needed = (x != 0) | (weights == 0)
        support = int(xp.sum(needed))
        room = max(int(K("FIRST", 100)), int(K("GROW", 1) * support), 0)
        if self.indices.size + room > 2 * (support + room):
            self._clear()
        score = xp.where(needed, np.inf, excess)
        score[self.indices] = -np.inf
        violators = int(xp.sum(score > 0))
        room += int(xp.sum(score == np.inf))
        # Columns that are nearly pushed in cost little now, and may save a product later.
        count = min(room, int(violators * K("NEAR", 1.5)) + 10, columns - self.indices.size)
        if violators or not self.indices.size:
            self._add(xp.sort(xp.argsort(-score)[:count]))
        return min(violators, room), violators > room

    def _add(self, new: Array) -> None:
        xp, old = self.xp, self.indices.size
        block = with_precision(self.problem.A.matrix.columns(new), np.float64)
        self.indices, self.blocks = xp.concat([self.indices, new]), [*self.blocks, block]
        if self.indices.size > GRAM_LIMIT:
            self.gram = None
            return
        left = block.conj() if block.dtype.kind == "c" else block
        products = [left @ other.T for other in self.blocks]
        rows = xp.concat([p.toarray() if is_sparse(p) else p for p in products], axis=1)
        scales = self.problem.column_scales.reshape(-1)
        gram = xp.empty((self.indices.size,) * 2, dtype=self.gram.dtype)
        gram[:old, :old], gram[old:] = self.gram, rows * scales[new][:, None] * scales[self.indices]
        gram[:old, old:] = xp.conj(gram[old:, :old].T)
        self.gram = gram

    def residual(self, values: Array) -> Array:
        r, start = self.problem.b, 0
        for block in self.blocks:
            r, start = r - block.T @ values[start : start + block.shape[0]], start + block.shape[0]
        return r

    def solve(self, x: Array, correlation: Array, weights: Array, allowed: Array) -> tuple[Array, int]:
        problem, xp = self.problem, self.xp
        if self.gram is not None:
            small = GramLasso(self.gram, weights, problem.nonneg, allowed, self.sigma)
            x = small.solve(x, correlation)
            self.sigma = max(K("SIG", 100), small.sigma / K("BACK", 1000))
            return x, small.steps
        columns = Matrix(problem.A.matrix.columns(self.indices).T)
        A = ColumnScaled(columns, problem.column_scales.reshape(-1)[self.indices])
        terms, count = Terms(A, problem.b, weights, problem.nonneg, x), 0
        steps = itertools.islice(IMRO2D().steps(terms, terms.at(x)), 1000)
        for count, (x, _, correlation) in enumerate(steps, 1):
            if bool(xp.all(xp.abs(subgradient(x, correlation, weights, terms.nonneg)) <= allowed)):
                return x, count
        return x, count
