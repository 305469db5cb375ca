"""The lasso of B·Wᴴ, for an orthonormal W, is the analysis problem of B and W in the image Wᴴx."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from gpucs.backend import cast
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.admm import ADMM
from gpucs.operators import Operator
from gpucs.operators.algebra import Product
from gpucs.operators.views import Counted, reshaped
from gpucs.priors.prior import norm_prior
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import PrimalDual
from gpucs.problems.certificate.search import Target
from gpucs.problems.lasso import Lasso, Paired

INSIDE = 1 - 1e-5  # a dual entry below this lies within its ball, even in single precision


@dataclass
class _Point(Paired):
    inner: Point


class Synthesis(Method):
    """ADMM on that problem, whose linear solve must be exact. The lasso's own proof judges it."""

    name, default_max_iter = ADMM.name, ADMM.default_max_iter

    def __init__(self) -> None:
        self._last: tuple[object, Analysis] | None = None

    @staticmethod
    def suits(problem: Lasso) -> bool:
        plain = not (problem.nonneg or problem.weighted or problem.norms.grouped)
        return plain and (image := _as_analysis(problem)) is not None and image.exact is not None

    def rough_steps(self, problem: Lasso) -> int:
        return 10

    def iterate(self, problem: Lasso, start: Point | None, progress: Progress) -> Iterator[Step]:
        if self._last is None or self._last[0] is not problem.misfit:
            found = _as_analysis(problem)
            assert found is not None
            self._last = problem.misfit, found
        W = self._last[1].prior.transforms[0]
        analysis = self._last[1].at(problem.lam / (W.tight or 1.0))
        yield Step(problem.origin, count=0)
        if isinstance(start, _Point):
            start = start.inner
        elif start is not None:
            start = Point(W.adjoint(cast(start.x, problem.double)))
        for step in ADMM().iterate(analysis, start, progress):
            yield replace(step, point=partial(_coefficients, analysis, step, progress.tol))


def _as_analysis(problem: Lasso) -> Analysis | None:
    A = problem.A
    if not (isinstance(A, Counted) and isinstance(A.inner, Product)):
        return None
    B: Operator = A.inner.outer
    synthesis = A.inner.inner
    if not synthesis.tight or synthesis.shape[0] != synthesis.shape[1] or A.real_domain:
        return None
    if B.basis is None and B.tight is None:
        return None
    B = Counted(reshaped(B, synthesis.oshape), A.tally)
    return Analysis(B, problem.misfit, problem.dtype, norm_prior(synthesis.H))


def _coefficients(problem: Analysis, step: Step, tol: float) -> Point:
    """Those that the dual marks as zero are made exactly so."""
    point, W = step.point(), problem.prior.transforms[0]
    image = cast(point.x, problem.double)
    x = W.forward(image) / (W.tight or 1.0)
    if not isinstance(point, PrimalDual):
        return Point(x)
    x *= abs(point.g[0]) >= INSIDE
    r, prior = problem.residual(image), problem.prior_value(image)
    target = Target(r, problem.misfit.value(r) + problem.lam * prior, prior, tol)
    return _Point(x, problem.dual_search(target).start(point).y, point)
