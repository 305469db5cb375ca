"""TV of a real signal: FISTA with restarts, whose proximal map is exact and takes linear time.

Long flat stretches do not slow it as they do splitting, and plain denoising takes one step. Under
x ≥ 0 the proximal map is the free one, clipped. g is the running sum of what the map took away.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from gpucs.backend import Array, cast
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.dual_search import Searching
from gpucs.methods.momentum import momentum
from gpucs.primitives.stencil import NEUMANN
from gpucs.primitives.taut_string import denoise_line
from gpucs.primitives.vectors import combine, dot
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point

CHECK_EVERY = 10  # steps, or a tenth of those so far


@dataclass(frozen=True)
class TautString(Method):
    name = "taut-string"
    default_max_iter = 20_000

    def rough_steps(self, problem: Analysis) -> int:
        return 1 if problem.A.tight else 25

    def refuse(self, problem: Analysis) -> str | None:
        prior = problem.prior
        line = prior.fused and len(prior.stencil.shape) == 1 and prior.stencil.boundary == NEUMANN
        if line and prior.reach and problem.misfit.quadratic and problem.dtype.kind == "f":
            return None
        return "this problem, since it takes only the TV of a real signal under Gaussian noise"

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        yield Step(lambda: Point(problem.flat()), due=problem.is_trivial, count=0)
        A, xp, b, level = problem.A, problem.xp, problem.flat_residual, problem.levels
        x = problem.zeros() if start is None else cast(start.x, problem.double) - level
        r = b if start is None else b - A.forward(x)  # x is kept about its level: no offset shows
        y, at_y, t, lipschitz, wait = x, r, 1.0, problem.typical_curvature, 1 if A.tight else 5
        while True:
            for left in reversed(range(wait)):
                pull = A.adjoint(at_y)
                while True:
                    moved = combine(1.0, y, 1 / lipschitz, pull)
                    free = denoise_line(moved, problem.lam * problem.prior.size / 2 / lipschitz)
                    new = xp.maximum(free, -level) if problem.nonneg else free
                    image = A.forward(step := new - y)
                    if not bool(dot(image, image) > 1.001 * lipschitz * dot(step, step)):
                        break
                    lipschitz *= 1.5
                at_new, (t, beta) = at_y - image, momentum(t, step, new - x)
                y, at_y = combine(1 + beta, new, -beta, x), combine(1 + beta, at_new, -beta, r)
                x, r = new, at_new
                point = partial(_point, problem, x, r, free, moved, lipschitz)
                yield Step(point, due=not left)
            wait = max(CHECK_EVERY, progress.iterations // 10)


def _point(
    problem: Analysis, x: Array, r: Array, free: Array, moved: Array, lipschitz: float
) -> Point:
    unit = lipschitz / problem.lam
    g = problem.xp.cumsum(free - moved)[None] * (2 * unit / problem.prior.size)
    g[:, -1:] = 0
    slack = (x - free) * unit if problem.nonneg else None
    return Searching(x + problem.levels, g, r / problem.lam, slack, rounds=0, shift=problem.gain)
