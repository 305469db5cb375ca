"""A lasso whose free columns are nearly dependent, as the powers of a year are.

With P the projection off their span, the other entries solve the lasso of PA and Pb, in which no
column is free. The free entries are then a least-squares fit to what is left.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from gpucs.backend import Array, cast
from gpucs.linear.span import Span
from gpucs.methods.base import Method, Progress, Step
from gpucs.operators.base import Operator
from gpucs.operators.matrix import Matrix
from gpucs.operators.views import Reshaped
from gpucs.problems.base import Point
from gpucs.problems.lasso import Lasso
from gpucs.problems.misfits import Squares

ILL = 1e3  # a condition whose square begins to cost a working set's Gram matrix its digits


class Elimination(Method):
    """`choose` gives the method for the smaller lasso."""

    def __init__(self, problem: Lasso, choose: Callable[[Lasso], Method]) -> None:
        assert problem.span is not None
        self.span, A, kept = problem.span, problem.A, ~problem.free
        if A.matrix is None or A.matrix.sparse:
            A = _Projected(A, self.span, kept)
        else:
            entries = cast(A.matrix.entries(kept), problem.double) * kept.reshape(-1)
            A = Reshaped(Matrix(self.span.rest(entries)), A.ishape, A.oshape)
        weights = problem.weights + problem.free  # their columns are zero now
        self.rest = Lasso(
            A, Squares(self.span.rest(problem.b)), problem.double, False, weights, problem.norms
        )
        self.inner = choose(self.rest)
        self.name = self.inner.name

    @staticmethod
    def suits(problem: Lasso) -> bool:
        """A matrix is copied or loses its working sets, so only for a reason."""
        span = problem.span
        return span is not None and (problem.A.matrix is None or span.condition > ILL)

    def iterate(self, problem: Lasso, start: Point | None, progress: Progress) -> Iterator[Step]:
        start = None if start is None else Point(start.x * ~problem.free)
        for step in self.inner.iterate(self.rest.at(problem.lam), start, progress):
            yield replace(step, point=partial(_completed, problem, step))


def _completed(problem: Lasso, step: Step) -> Point:
    return Point(problem.refitted(step.point().x))


class _Projected(Operator):
    def __init__(self, inner: Operator, span: Span, kept: Array) -> None:
        self.inner, self.span, self.kept = inner, span, kept
        self.ishape, self.oshape, self.is_complex = inner.ishape, inner.oshape, inner.is_complex

    def forward(self, x: Array) -> Array:
        return self.span.rest(self.inner.forward(x * self.kept))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.span.rest(y)) * self.kept
