"""Total variation as a gauge for `augmented`."""

from gpucs import checks
from gpucs.backend import Array
from gpucs.driver import Limits, Run
from gpucs.methods import ADMM
from gpucs.operators import Identity
from gpucs.operators.gradient import Differences
from gpucs.primitives.stencil import MOST_AXES, Stencil
from gpucs.priors.prior import norm_prior
from gpucs.problems import gauges
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.misfits import Squares


class TotalVariation(gauges.L1):
    """Its proximal map is a denoising solve, which goes on from where the last one ended."""

    def __init__(self, shape: tuple[int, ...], limits: Limits) -> None:
        super().__init__()
        self.prior = norm_prior(Differences(Stencil(checks.shape("shape", shape, MOST_AXES), True)))
        self.limits = limits
        self.last: Point | None = None

    def prox(self, v: Array, t: float, accuracy: float) -> Array:
        problem = Analysis(Identity(v.shape), Squares(v), v.dtype, self.prior).at(t)
        run = Run(problem, ADMM(), self.limits.inner(max(accuracy / 100, 1e-9), 100))
        if run.finish(self.last).status == "interrupted":
            raise KeyboardInterrupt
        self.last = run.resume_point()
        return run.best.x
