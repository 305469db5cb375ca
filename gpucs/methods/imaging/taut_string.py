"""TV of a real signal: FISTA with restarts, whose proximal map is exact and takes linear time.

Long flat stretches do not slow it as they do splitting, and plain denoising takes one step. Within
a box the proximal map is the free one, clipped. g is the running sum of what the map took away.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from gpucs.backend import Array, cast
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.splitting import ROUGH_STEPS
from gpucs.methods.momentum import momentum
from gpucs.primitives.taut_string import denoise_line
from gpucs.primitives.vectors import combine, dot
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import PrimalDual

CHECK_EVERY = 10  # steps, or a tenth of those so far


@dataclass(frozen=True)
class TautString(Method):
    name = "taut-string"
    default_max_iter = 20_000

    def rough_steps(self, problem: Analysis) -> int:
        return 1 if problem.A.tight else ROUGH_STEPS

    def refuse(self, problem: Analysis) -> str | None:
        term = problem.prior.sole_norm
        if term and term.line_weight and problem.misfit.quadratic and problem.dtype.kind == "f":
            return None
        only = "the TV of a real signal under Gaussian noise"
        return f"this problem, with the prior {problem.prior}, since it takes only {only}"

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        yield Step(lambda: Point(problem.null_image()), due=problem.is_trivial, count=0)
        A, box, level = problem.A, problem.prior.box, problem.constants
        threshold = problem.lam * _weight(problem)
        # x is kept apart from its level, so that no offset shows in the rounding.
        x = problem.zeros() if start is None else cast(start.x, problem.double) - level
        r = problem.null_residual if start is None else problem.null_residual - A.forward(x)
        y, y_residual = x, r  # the extrapolated point
        t = 1.0
        lipschitz = problem.typical_curvature
        wait = 1 if A.tight else CHECK_EVERY
        while True:
            for left in reversed(range(wait)):
                descent = A.adjoint(y_residual)
                while True:
                    moved = combine(1.0, y, 1 / lipschitz, descent)
                    denoised = denoise_line(moved, threshold / lipschitz)
                    new = denoised if box is None else box.clip(denoised, level)
                    step = new - y
                    image = A.forward(step)
                    if not bool(dot(image, image) > 1.001 * lipschitz * dot(step, step)):
                        break
                    lipschitz *= 1.5
                new_residual = y_residual - image
                t, beta = momentum(t, step, new - x)
                y = combine(1 + beta, new, -beta, x)
                y_residual = combine(1 + beta, new_residual, -beta, r)
                x, r = new, new_residual
                yield Step(partial(_point, problem, x, r, denoised, moved, lipschitz), due=not left)
            wait = max(CHECK_EVERY, progress.iterations // 10)


def _weight(problem: Analysis) -> float:
    term = problem.prior.sole_norm
    assert term is not None and term.line_weight is not None
    return term.line_weight


def _point(
    problem: Analysis, x: Array, r: Array, denoised: Array, moved: Array, lipschitz: float
) -> Point:
    unit = lipschitz / problem.lam
    g = problem.xp.cumsum(denoised - moved)[None] * (unit / _weight(problem))
    g[:, -1:] = 0
    x_given, y = x + problem.constants, r / problem.lam
    if problem.prior.box is None:
        return PrimalDual(x_given, (g,), y, rounds=0)
    return PrimalDual(x_given, (g, (denoised - x) * unit), y, (1.0, problem.gram_scale), rounds=0)
