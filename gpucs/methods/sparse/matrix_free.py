"""What `"auto"` runs for a lasso whose matrix cannot be read."""

from collections.abc import Iterator
from dataclasses import replace

from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.sparse.imro_cg import IMROCG
from gpucs.methods.sparse.working_sets import WorkingSets
from gpucs.operators.matrix import Matrix
from gpucs.operators.views import Reshaped
from gpucs.problems.base import Point
from gpucs.problems.lasso import Lasso

READABLE_ENTRIES = 2**25
PATIENCE = 500  # IMRO steps at the least


class MatrixFree(Method):
    """IMRO with conjugate gradients. Where the support nears the count of rows, every first-order
    method crawls; so once IMRO has used more products than it takes to read a small operator out
    row by row, that is done, and working sets finish. One instance serves one operator at a time.
    """

    name = IMROCG.name

    def __init__(self) -> None:
        self._read: tuple[object, Lasso] | None = None

    def iterate(self, problem: Lasso, start: Point | None, progress: Progress) -> Iterator[Step]:
        rows, columns = problem.A.shape
        if self._read is None or self._read[0] is not problem.A:
            readable = rows * columns <= READABLE_ENTRIES and not problem.A.real_domain
            for step in IMROCG().iterate(problem, start, progress):
                yield step
                if readable and progress.iterations >= max(PATIENCE, rows):
                    break
            else:
                return
            start, self._read = Point(step.point().x), (problem.A, _read_out(problem))
        for step in WorkingSets().iterate(self._read[1].at(problem.lam), start, progress):
            yield replace(step, name=f"{IMROCG.name}, then {WorkingSets.name}")


def _read_out(problem: Lasso) -> Lasso:
    xp, A = problem.xp, problem.A
    entries = xp.empty(A.shape, dtype=problem.double)
    for row in range(A.shape[0]):
        unit = xp.zeros(A.oshape, dtype=problem.b.dtype)
        unit.reshape(-1)[row] = 1
        entries[row] = xp.conj(A.adjoint(unit)).reshape(-1)
    explicit = Reshaped(Matrix(entries), A.ishape, A.oshape)
    return problem.with_data(explicit, problem.misfit)
