"""What `"auto"` runs for `tv` and `analysis`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from gpucs.linear.saddle import Saddle
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.admm import ADMM
from gpucs.methods.imaging.interior_point import READING, Central, InteriorPoint
from gpucs.methods.imaging.near_circulant import NearCirculant
from gpucs.methods.imaging.pdncg import PDNCG
from gpucs.methods.imaging.schedule import decay
from gpucs.methods.imaging.splitting import Splitting
from gpucs.methods.imaging.taut_string import TautString
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point

NEWTON_FROM = 1e-4  # the gap from which Newton steps may take over
# Their count: FIRST_STEPS, and DECADE for each tenfold fall of the gap. See smoothing.py's tuning.
FIRST_STEPS, DECADE, MOST_NEWTON_STEPS = 4, 5, 80
NEAR_CIRCULANT_COST = 5  # of its step, in those of ADMM
NEWTON_PIXELS = 2**20  # the factor then takes about 600 MB
# In steps so far. On a line, splitting is slow where stretches are long, and the taut string where
# they are short; tuned on masks, blurs, partial DCTs and matrices of 1e3 and 1e5 columns.
TAUT_FROM, TAUT_UNTIL = 200, 600
PATIENCE = 500  # before a direct solve is even looked for
GENERAL_COST = 20  # splitting is about this much slower to prove if T's null space is not known

Stage = tuple[Method, Callable[[], bool]]  # a method, and whether it is over


class Automatic(Method):
    """The method that is usually quickest. pdNCG takes over where its rate of progress says that
    Newton steps will finish first. Once it has taken as long as an interior-point solve would, that
    takes over, for this run and for any that start from its end.
    """

    default_max_iter = ADMM.default_max_iter

    def __init__(self, problem: Analysis) -> None:
        self.first = _first_choice(problem)
        self.name = self.first.name

    def rough_steps(self, problem: Analysis) -> int | None:
        return self.first.rough_steps(problem)

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        for method, is_over in self._stages(problem, start, progress):
            name = self.name if method == self.first else f"{self.name}, then {method.name}"
            for step in method.iterate(problem, start, progress):
                yield replace(step, name=name)
                if step.due and is_over():
                    break
            start = step.point().carried()

    def _stages(
        self, problem: Analysis, start: Point | None, progress: Progress
    ) -> Iterator[Stage]:
        direct, first = InteriorPoint(), self.first
        overdue, newton = (partial(f, problem, progress) for f in (_is_overdue, _newton_pays))
        if not (first == direct or isinstance(start, Central)) or direct.refuse(problem):
            first = NearCirculant() if first == direct else first  # for other rows of A
            if isinstance(first, Splitting) and not TautString().refuse(problem):
                yield first, lambda: progress.iterations >= TAUT_FROM
                yield TautString(), lambda: progress.iterations >= TAUT_UNTIL
            yield first, lambda: newton() or overdue()
            if newton():
                end = progress.iterations + MOST_NEWTON_STEPS
                yield PDNCG(), lambda: progress.iterations >= end
                yield first, overdue
        if not direct.refuse(problem):
            yield direct, lambda: False


def _first_choice(problem: Analysis) -> Method:
    if problem.A.tight and not TautString().refuse(problem):
        return TautString()
    saddle = None if problem.has_absorber or InteriorPoint.lacks(problem) else problem.saddle(0)
    if saddle is not None and _cost_in_steps(problem, saddle) <= PATIENCE:
        return InteriorPoint()
    return ADMM() if problem.exact else NearCirculant()


def _newton_pays(problem: Analysis, progress: Progress) -> bool:
    """Whether Newton steps win both the next decade of the gap and the rest of the way.

    Their preconditioner is exact for a real plane. On a line an interior-point solve is cheaper.
    """
    term, (rows, pixels) = problem.prior.sole_norm, problem.A.shape
    suits = term is not None and term.is_plane and problem.dtype.kind == "f"
    if not suits or PDNCG().refuse(problem) or pixels > NEWTON_PIXELS or progress.gap > NEWTON_FROM:
        return False
    # Seconds on two CPU cores. An operator with no structure is costed as a small matrix.
    dense = problem.A.basis is None and not problem.A.tight
    products = 5e-10 * min(rows, 1000) * pixels * dense
    step = (7e-5 + 1e-8 * pixels) * (1 if problem.exact else NEAR_CIRCULANT_COST) + products
    cost = (8e-3 + 2e-6 * pixels + 10 * products) / step
    done, power = progress.iterations, decay(progress)
    decades = math.log10(max(progress.gap / progress.tol, 1.0))
    whole = done * (10 ** (decades / power) - 1) > cost * (FIRST_STEPS + DECADE * decades)
    return whole and done * (10 ** (1 / power) - 1) > cost * DECADE


def _is_overdue(problem: Analysis, progress: Progress) -> bool:
    if progress.iterations < PATIENCE or InteriorPoint.lacks(problem):
        return False
    saddle = problem.saddle(READING)
    return saddle is not None and progress.iterations >= _cost_in_steps(problem, saddle)


def _cost_in_steps(problem: Analysis, saddle: Saddle) -> float:
    """Of 25 interior-point steps, from times on two CPU cores."""
    band, rows = saddle.band, sum(problem.A.shape)
    newton = 1e-3 + 5e-7 * band.size + 5e-8 * band.rows.size + 5e-11 * band.operations
    step = 1e-4 + 2e-8 * rows + 5e-10 * saddle.A.nnz
    return 25 * newton / step / (1 if problem.has_absorber else GENERAL_COST)
