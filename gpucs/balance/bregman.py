"""`augmented` for total variation: Bregman's iteration, of which the dual gradient method is the
linearised form.

TV's proximal map is itself a solve, so an explicit step on the dual costs as much as an implicit
one, which may be of any length h:

    x = argmin TV(x) + (‖x‖² + h‖Ax − b − y/h‖²)/2τ;   y ← y + h(b − Ax)

Each x comes from a certified solve, and counts only once that has met `tol` too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpucs.backend import Array, namespace, with_precision
from gpucs.balance.pareto import LOOSEST_TOL
from gpucs.balance.tv_gauge import TotalVariation
from gpucs.driver import Limits, Run
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.automatic import Automatic
from gpucs.operators import Identity, vstack
from gpucs.operators.views import OnReals
from gpucs.primitives.vectors import norm
from gpucs.problems.analysis import Analysis
from gpucs.problems.augmented import Augmented, Solved
from gpucs.problems.base import Point
from gpucs.problems.misfits import Squares

# Tuned on matrices, masks and sampled transforms of 40 to 4096 unknowns.
FIRST_STEP = 1e3  # h, in units of 1/‖A‖²
GROWTH = 10.0  # of h, after a step that does not cut the residual by as much
ROUNDS = 100


@dataclass(frozen=True)
class Bregman(Method):
    """It lives above the driver, because each of its steps is a whole run."""

    limits: Limits

    name = "bregman"

    def iterate(
        self, problem: Augmented, start: Point | None, progress: Progress
    ) -> Iterator[Step]:
        b = with_precision(problem.b, float)
        h = FIRST_STEP / problem.squared_norm
        y = namespace(b).zeros_like(b)
        misfit = 1.0  # ‖b − Ax‖ over ‖b‖
        for _ in range(ROUNDS):
            inner = _implicit_step(problem, b + y / h, h)
            tol = max(progress.tol, min(LOOSEST_TOL, misfit / GROWTH))
            steps_left = self.limits.max_iter and self.limits.max_iter - progress.iterations
            run = Run(inner, Automatic(inner), self.limits.inner(tol, steps_left)).finish(start)
            best = run.best
            yield Step(partial(Solved, best.x, best.prior, best.gap), count=run.progress.iterations)
            if run.status == "interrupted":
                raise KeyboardInterrupt
            r = b - problem.A.forward(best.x)
            y = y + h * r
            last_misfit = misfit
            misfit = norm(r) / (problem.size or 1.0)
            if misfit > max(last_misfit / GROWTH, progress.tol):
                h *= GROWTH
            start = run.resume_point().carried()


def _implicit_step(problem: Augmented, target: Array, h: float) -> Analysis:
    assert isinstance(problem.gauge, TotalVariation)
    A, xp = problem.A, namespace(target)
    data = xp.concat([target.reshape(-1) * h**0.5, xp.zeros(A.shape[1], dtype=target.dtype)])
    both = vstack([h**0.5 * A, Identity(A.ishape)])
    dtype = np.dtype(float) if A.real_domain else target.dtype
    both = OnReals(both) if A.real_domain else both
    return Analysis(both, Squares(data), dtype, problem.gauge.prior).at(problem.tau)
