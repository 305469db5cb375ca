"""What `"auto"` runs for `tv` and `analysis`."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpucs.linear.saddle import Saddle
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.admm import ADMM
from gpucs.methods.imaging.interior_point import READING, InteriorPoint
from gpucs.methods.imaging.near_circulant import NearCirculant
from gpucs.methods.imaging.pdncg import PDNCG
from gpucs.methods.imaging.splitting import Splitting
from gpucs.methods.imaging.taut_string import TautString
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point

NEWTON_TOL = 1e-6  # from the `methods` benchmark
NEWTON_PIXELS = 2**20  # the factor then takes about 1 GB
# In steps so far. On a line, splitting is slow where stretches are long, and the taut string where
# they are short; tuned on masks, blurs, partial DCTs and matrices of 1e3 and 1e5 columns.
TAUT_FROM, TAUT_UNTIL = 200, 600
PATIENCE = 500  # before a direct solve is even looked for
GENERAL_COST = 20  # splitting is about this much slower to prove if T's null space is not known

Stage = tuple[Method, Callable[[int], bool]]  # a method, and whether it is over after so many steps


class Automatic(Method):
    """The method that is usually quickest. Once it has taken as long as an interior-point solve
    would, that takes over, for this run and for later ones of the same call.
    """

    default_max_iter = ADMM.default_max_iter

    def __init__(self, problem: Analysis, tol: float) -> None:
        self.first = self.latest = _first_choice(problem, tol)
        self.name = self.first.name

    def rough_steps(self, problem: Analysis) -> int | None:
        return self.latest.rough_steps(problem)

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        for method, is_over in self._stages(problem):
            self.latest, self.name = method, self.first.name
            self.name += f", then {method.name}" * (method != self.first)
            for step in method.iterate(problem, start, progress):
                yield step
                if step.due and is_over(progress.iterations):
                    break
            start = step.point().carried()

    def _stages(self, problem: Analysis) -> Iterator[Stage]:
        direct, first = InteriorPoint(), self.first
        if self.latest != direct or direct.refuse(problem):
            first = NearCirculant() if first == direct else first  # for other rows of A
            if isinstance(first, Splitting) and not TautString().refuse(problem):
                yield first, lambda steps: steps >= TAUT_FROM
                yield TautString(), lambda steps: steps >= TAUT_UNTIL
            yield first, partial(_is_overdue, problem, first)
        if not direct.refuse(problem):
            yield direct, lambda steps: False


def _first_choice(problem: Analysis, tol: float) -> Method:
    """Splitting wins at ordinary gaps, and at any gap where its steps are fast transforms. With a
    matrix Newton steps overtake its slow tail, if their preconditioner is exact.
    """
    A, prior = problem.A, problem.prior
    if A.tight and not TautString().refuse(problem):
        return TautString()
    saddle = problem.saddle(0) if prior.reach is None else None
    if saddle is not None and _cost_in_steps(problem, saddle) <= PATIENCE:
        return InteriorPoint()
    suits = prior.stencil.planar and A.matrix is not None
    suits &= not problem.nonneg and problem.dtype == np.float64
    if tol < NEWTON_TOL and suits and A.shape[1] <= NEWTON_PIXELS:
        return PDNCG()
    return ADMM() if problem.exact else NearCirculant()


def _is_overdue(problem: Analysis, method: Method, steps: int) -> bool:
    if isinstance(method, PDNCG):
        return steps >= method.default_max_iter
    saddle = problem.saddle(READING) if steps >= PATIENCE else None
    return saddle is not None and steps >= _cost_in_steps(problem, saddle)


def _cost_in_steps(problem: Analysis, saddle: Saddle) -> float:
    """Of 25 interior-point steps, from times on two CPU cores."""
    band, rows = saddle.band, sum(problem.A.shape)
    newton = 1e-3 + 5e-7 * band.size + 5e-8 * band.rows.size + 5e-11 * band.operations
    step = 1e-4 + 2e-8 * rows + 5e-10 * saddle.A.nnz
    return 25 * newton / step / (GENERAL_COST if problem.prior.reach is None else 1)
