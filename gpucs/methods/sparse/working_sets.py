"""Working sets, for a matrix whose columns can be read.

A step takes one product with all of Aᴴ, adds to the set the columns that the data pushes hardest,
and solves the lasso on the set alone, with its columns scaled to unit length.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from gpucs.backend import cast
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.sparse.column_set import ColumnSet
from gpucs.problems.base import Point
from gpucs.problems.lasso import Fitted, Lasso

# Tuned on Gaussian matrices from 1000×4000 to 2500×10000, with condition numbers of 1 and 1e3.
FAST_GROWTH = 0.3  # while the set grows by this share of the support, rough solves are enough
LOOSE = 0.03  # a set that leaves violators out is solved to this share of the worst violation


@dataclass
class _State(Fitted):
    chosen: ColumnSet


@dataclass(frozen=True)
class WorkingSets(Method):
    """The lasso on a growing set of a matrix's columns."""

    name = "working-sets"
    default_max_iter = 500

    def refuse(self, problem: Lasso) -> str | None:
        if problem.A.matrix is None or problem.A.real_domain:
            return "an operator whose columns cannot be read, or a real x with complex data"
        return None

    def iterate(self, problem: Lasso, start: Point | None, progress: Progress) -> Iterator[Step]:
        xp, point = problem.xp, problem.origin()
        chosen = ColumnSet(problem)
        if start is not None:
            x = cast(xp.maximum(start.x, 0.0) if problem.nonneg else start.x, problem.double)
            x = x * (problem.A.matrix.column_squares().like(x) > 0).reshape(x.shape)
            r = problem.residual(x)
            chosen = start.chosen if isinstance(start, _State) else chosen
            point = _State(x, r, problem.A.adjoint(r), chosen)
            yield Step(lambda: point, count=0)
        yield Step(problem.origin, count=0)
        scales = problem.column_scales.reshape(-1)
        weights = problem.weights.reshape(-1) * scales * problem.lam
        least = xp.min(xp.where(weights > 0, weights, xp.max(weights)))
        yardstick = xp.where(weights > 0, weights, least + (least == 0))
        strictness, idle = 0.2 * progress.tol, 0
        while idle < 6:
            x, correlation = point.x.reshape(-1) / scales, point.correlation.reshape(-1) * scales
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
            point = _State(x.reshape(problem.A.ishape), r, problem.A.adjoint(r), chosen)
            gap, objective = progress.gap, progress.latest.objective
            yield Step(partial(replace, point), inner=inner)
            if not added:
                strictness *= 0.1
                idle += progress.gap > 0.9 * gap and progress.latest.objective > 0.9 * objective
