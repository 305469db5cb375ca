"""Working sets, for a matrix whose columns can be read.

A step takes one product with all of Aᴴ, adds to the set the columns that the data pushes hardest,
and solves the lasso on the set alone, with its columns scaled to unit length.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpucs.backend import Array, cast, is_sparse, with_precision
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.gram_lasso import GramLasso
from gpucs.methods.imro import IMRO2D
from gpucs.methods.proximal import Terms, subgradient
from gpucs.operators.matrix import Matrix
from gpucs.operators.views import ColumnScaled
from gpucs.problems.base import Point
from gpucs.problems.lasso import Lasso

# Tuned on Gaussian matrices from 1000×4000 to 2500×10000, with condition numbers of 1 and 1e3.
LEAST_GROWTH = 150  # columns that a step may always add
FAST_GROWTH = 0.3  # while the set grows by this share of the support, rough solves are enough
ROUGH_SOLVES = 8  # at most
LOOSE = 0.03  # a set that leaves violators out is solved to this share of the worst violation
FIRST_SIGMA = 100.0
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
        chosen = _Set(problem)
        if start is not None:
            x = cast(xp.maximum(start.x, 0.0) if problem.nonneg else start.x, problem.double)
            r = problem.residual(x)
            point = Point(x, products=(r, problem.A.adjoint(r)), memory=start.memory)
            yield Step(lambda: point, count=0)
            chosen = start.memory or chosen
        yield Step(problem.origin, count=0)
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
            rough = added > FAST_GROWTH * chosen.support and chosen.rough_left > 0
            chosen.rough_left -= rough
            accuracy = strictness
            if rough or left_out:
                accuracy = max(accuracy, LOOSE * float(xp.max(excess / yardstick)))
            found, inner = chosen.solve(
                x[at], correlation[at], weights[at], accuracy * yardstick[at], rough
            )
            x = xp.zeros_like(x)
            x[at] = found * scales[at]
            r = chosen.residual(x[at])
            products = r, problem.A.adjoint(r)
            point = Point(x.reshape(problem.A.ishape), products=products, memory=chosen)
            gap, objective = progress.gap, progress.latest.objective
            yield Step(partial(replace, point), inner=inner)
            if not added:
                strictness *= 0.1
                idle += progress.gap > 0.9 * gap and progress.latest.objective > 0.9 * objective


class _Set:
    """Some columns of A, as the rows of `blocks`, and their Gram matrix once scaled."""

    def __init__(self, problem: Lasso) -> None:
        self.problem, self.xp, self.sigma = problem, problem.xp, FIRST_SIGMA
        self.support, self.rough_left = 0, ROUGH_SOLVES
        self._clear()

    def _clear(self) -> None:
        self.indices = self.xp.zeros(0, dtype=np.int64)
        self.blocks: list[Array] = []
        self.gram: Array = self.xp.zeros((0, 0), dtype=self.problem.double)

    def update(self, x: Array, excess: Array, weights: Array) -> tuple[int, bool]:
        """Take in the support and the worst violators; say how many, and whether any are left."""
        xp, columns = self.xp, self.problem.A.shape[1]
        needed = (x != 0) | (weights == 0)
        support = int(xp.sum(needed))
        # The set grows by as much as the support just did.
        room = max(LEAST_GROWTH, support - self.support)
        self.support = support
        if self.indices.size > 2.5 * support + room:
            self._clear()
        score = xp.where(needed, np.inf, excess)
        score[self.indices] = -np.inf
        violators = int(xp.sum(score > 0))
        room += int(xp.sum(score == np.inf))
        # Columns that are nearly pushed in cost little now, and may save a product later.
        count = min(room, 3 * violators // 2 + 10, columns - self.indices.size)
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
        r, start = self.problem.b.reshape(-1), 0
        for block in self.blocks:
            r, start = r - block.T @ values[start : start + block.shape[0]], start + block.shape[0]
        return r.reshape(self.problem.b.shape)

    def solve(
        self, x: Array, correlation: Array, weights: Array, allowed: Array, rough: bool
    ) -> tuple[Array, int]:
        problem, xp = self.problem, self.xp
        if self.gram is not None:
            small = GramLasso(self.gram, weights, problem.nonneg, allowed, self.sigma)
            x = small.solve(x, correlation, rough)
            self.sigma = max(FIRST_SIGMA, small.sigma / 1000)
            return x, small.steps
        columns = Matrix(problem.A.matrix.columns(self.indices).T)
        A = ColumnScaled(columns, problem.column_scales.reshape(-1)[self.indices])
        terms, count = Terms(A, problem.b.reshape(-1), weights, problem.nonneg, x), 0
        steps = itertools.islice(IMRO2D().steps(terms, terms.at(x)), 1000)
        for count, (x, _, correlation) in enumerate(steps, 1):
            if bool(xp.all(xp.abs(subgradient(x, correlation, weights, terms.nonneg)) <= allowed)):
                return x, count
        return x, count
