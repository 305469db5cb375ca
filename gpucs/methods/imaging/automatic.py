"""What `"auto"` runs for `solve`, `tv` and `analysis`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from gpucs.linear.saddle import Saddle
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.admm import ADMM
from gpucs.methods.imaging.interior_point import MOST_PRODUCTS, Central, InteriorPoint
from gpucs.methods.imaging.lbfgs import LBFGS
from gpucs.methods.imaging.near_circulant import NearCirculant
from gpucs.methods.imaging.pdncg import PDNCG
from gpucs.methods.imaging.scaled_primal_dual import ScaledPrimalDual
from gpucs.methods.imaging.schedule import decay
from gpucs.methods.imaging.splitting import Splitting
from gpucs.methods.imaging.taut_string import TautString
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point


@dataclass(frozen=True)
class Tuning:
    """When one method hands over to another. The Newton steps were counted on the problems of
    smoothing.py. The taut string's turn was tuned on masks, blurs, partial DCTs and matrices of 1e3
    and 1e5 columns.
    """

    newton_from: float = 1e-4  # the gap from which Newton steps may take over
    # They number `first_newton_steps`, and `steps_per_decade` for each tenfold fall of the gap.
    first_newton_steps: int = 4
    steps_per_decade: int = 5
    near_circulant_cost: float = 5  # of its step, in those of ADMM
    # On a line, splitting is slow where flat stretches are long, and the taut string where they are
    # short. So the taut string has a turn between these counts of steps.
    taut_from: int = 200
    taut_until: int = 600
    scaled_until: int = (
        5000  # steps; what is left after so many is flat regions, which need a filter
    )
    smooth_until: int = 1000  # steps of L-BFGS, which is slow where the pilot is nearly flat
    patience: int = 500  # steps before a direct solve is even looked for
    general_cost: float = 20  # splitting is this much slower to prove if T's null space is unknown


TUNING = Tuning()
MOST_NEWTON_STEPS = 80
MOST_NEWTON_PIXELS = 2**20  # the factor then takes about 600 MB

Stage = tuple[Method, Callable[[], bool]]  # a method, and whether it is over


class Automatic(Method):
    """The method that is usually quickest, and others in turn if that one is slow.

    pdNCG takes over where the gap's rate of fall says that Newton steps will finish first. Once the
    run has taken as long as an interior-point solve would, that method takes over, for this run and
    for any that start from its end.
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
        direct = InteriorPoint()
        starts_direct = self.first == direct or isinstance(start, Central)
        if not starts_direct or direct.refuse(problem):
            # The first choice may have been made for other rows of A.
            first = NearCirculant() if self.first == direct else self.first
            yield from _iterative_stages(first, problem, progress)
        if not direct.refuse(problem):
            yield direct, lambda: False


def _iterative_stages(first: Method, problem: Analysis, progress: Progress) -> Iterator[Stage]:
    is_overdue = partial(_is_overdue, problem, progress)
    newton_pays = partial(_newton_pays, problem, progress)
    if isinstance(first, ScaledPrimalDual):
        yield first, lambda: progress.iterations >= TUNING.scaled_until
        first = NearCirculant()
    if isinstance(first, LBFGS):
        yield first, lambda: progress.iterations >= TUNING.smooth_until
        first = ADMM()
    if isinstance(first, Splitting) and not TautString().refuse(problem):
        yield first, lambda: progress.iterations >= TUNING.taut_from
        yield TautString(), lambda: progress.iterations >= TUNING.taut_until
    yield first, lambda: newton_pays() or is_overdue()
    if newton_pays():
        end = progress.iterations + MOST_NEWTON_STEPS
        yield PDNCG(), lambda: progress.iterations >= end
        yield first, is_overdue


def _first_choice(problem: Analysis) -> Method:
    if not LBFGS().refuse(problem):
        return LBFGS()
    if problem.A.tight and not TautString().refuse(problem):
        return TautString()
    saddle = None if problem.has_absorber or InteriorPoint.lacks(problem) else problem.saddle(0)
    if saddle is not None and _direct_solve_cost(problem, saddle) <= TUNING.patience:
        return InteriorPoint()
    if ScaledPrimalDual().pays(problem):
        return ScaledPrimalDual()
    return ADMM() if problem.exact else NearCirculant()


def _newton_pays(problem: Analysis, progress: Progress) -> bool:
    """Whether Newton steps win both the next decade of the gap and the rest of the way.

    Their preconditioner is exact for a real plane. On a line an interior-point solve is cheaper.
    """
    term = problem.prior.sole_norm
    if term is None or not term.is_plane or problem.dtype.kind != "f" or PDNCG().refuse(problem):
        return False
    if problem.A.shape[1] > MOST_NEWTON_PIXELS or progress.gap > TUNING.newton_from:
        return False
    cost = _newton_step_cost(problem)

    def splitting_steps(decades: float) -> float:
        return progress.iterations * (10 ** (decades / decay(progress)) - 1)

    decades = math.log10(max(progress.gap / progress.tol, 1.0))
    newton_steps = TUNING.first_newton_steps + TUNING.steps_per_decade * decades
    wins_next_decade = splitting_steps(1) > cost * TUNING.steps_per_decade
    return wins_next_decade and splitting_steps(decades) > cost * newton_steps


def _newton_step_cost(problem: Analysis) -> float:
    """In steps of splitting. The sums are seconds, fitted to times on two CPU cores."""
    rows, pixels = problem.A.shape
    products = 0.0
    if problem.A.basis is None and not problem.A.tight:  # it is costed as a small dense matrix
        products = 5e-10 * min(rows, 1000) * pixels
    step = 7e-5 + 1e-8 * pixels
    if not problem.exact:
        step *= TUNING.near_circulant_cost
    return (8e-3 + 2e-6 * pixels + 10 * products) / (step + products)


def _is_overdue(problem: Analysis, progress: Progress) -> bool:
    if progress.iterations < TUNING.patience or InteriorPoint.lacks(problem):
        return False
    saddle = problem.saddle(MOST_PRODUCTS)
    return saddle is not None and progress.iterations >= _direct_solve_cost(problem, saddle)


def _direct_solve_cost(problem: Analysis, saddle: Saddle) -> float:
    """That of 25 interior-point steps, in steps of splitting, from times on two CPU cores."""
    band = saddle.band
    newton = 1e-3 + 5e-7 * band.size + 5e-8 * band.rows.size + 5e-11 * band.operations
    step = 1e-4 + 2e-8 * sum(problem.A.shape) + 5e-10 * saddle.A.nnz
    if not problem.has_absorber:
        step *= TUNING.general_cost
    return 25 * newton / step
