"""The primal-dual Newton conjugate gradients method.

Figures 4.1 and 6.1 of Dassios, Fountoulakis and Gondzio, "A preconditioner for a primal-dual Newton
conjugate gradients method for compressed sensing problems". For f = ½‖Ax − b‖² + λψ_μ(Tx):

    solve (AᴴA + λ·sym(B)) Δx = −∇f by PCG with N = λ·sym(B) + ρI
    g ← the projection of g + Δg onto |g| ≤ 1
    x ← x + αΔx, with α by Armijo's rule

Departures: B's cross terms have the sign that finite differences confirm; PCG stops in the
preconditioned norm, which takes less than half the Newton steps; μ follows the rule of
smoothing.py; λ has no continuation. It computes in double precision, as 1/μ demands, but for the
preconditioner's factor, which is kept once the steps hardly move.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import partial

from gpucs import checks
from gpucs.backend import Array, Scalar, cast
from gpucs.linear.conjugate_gradients import Map, conjugate_gradients
from gpucs.linear.spectral import quick_filter
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.admm import ADMM
from gpucs.methods.imaging.smoothing import Smoothing
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE
from gpucs.primitives.vectors import combine, dot, ratio, read_dot
from gpucs.priors.smoothed import SmoothedNorm
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import PrimalDual

ARMIJO_SHRINK = 0.9  # the paper's τ1
ARMIJO_SLOPE = 1e-3  # its τ2
BACKTRACKS = 10  # at the paper's rate; then the step is halved, so that f always falls
HALVINGS = 25


@dataclass(frozen=True)
class Tuning:
    """Tuned with the constants of smoothing.py."""

    # ADMM supplies the start, up to the larger of `warm_gap` and `warm_above` times tol.
    warm_gap: float = 3e-6
    warm_above: float = 10.0
    warm_steps: int = 600  # beyond which ADMM is slower than Newton steps
    unchecked: int = 3  # steps in a row, at most, while their gap cannot meet tol
    search_rounds: int = 8  # of the dual search at a check


TUNING = Tuning()


@dataclass(frozen=True)
class PDNCG(Method):
    """The primal-dual Newton conjugate gradients method (Dassios, Fountoulakis and Gondzio).

    Parameters
    ----------
    eta : float
        The relative tolerance of the preconditioned conjugate gradients (PCG) in a Newton step.
    rho : float, optional
        What stands for AᴴA in the preconditioner. By default it is AᴴA's typical diagonal entry.
    mu : float, optional
        The least smoothing. With one, the gap may never meet `tol`.
    preconditioned : bool
        Whether to use the paper's preconditioner.
    max_pcg_steps : int
        The most PCG steps in a Newton step.
    warm_start : bool
        Whether ADMM supplies the start where there is no `x0`. The paper has none.
    """

    eta: float = 0.1
    rho: float | None = None
    mu: float | None = None
    preconditioned: bool = True
    max_pcg_steps: int = 1000
    warm_start: bool = field(default=True, repr=False)  # a stack's store holds the repr

    name = "pdncg"
    default_max_iter = 200

    def __post_init__(self) -> None:
        if checks.number("eta", self.eta) >= 1:
            raise ValueError(f"eta is {self.eta}; pass a number between 0 and 1.")
        for name in ("rho", "mu"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name))
        checks.count("max_pcg_steps", self.max_pcg_steps)
        checks.flag("warm_start", self.warm_start)

    def refuse(self, problem: Analysis) -> str | None:
        if not problem.misfit.quadratic:
            return "noise='poisson', since its Newton system is that of a sum of squares"
        if problem.prior.box is not None:
            box = problem.prior.terms[-1]
            return f"nonneg=True or any constraint, here {box}, since Newton steps need smoothness"
        if problem.prior.sole_norm is None:
            return f"the prior {problem.prior}, since it can smooth only one sum of norms"
        return None

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.is_trivial:
            yield Step(lambda: Point(problem.null_image()), count=0)
        A, term, lam = problem.A, problem.prior.sole_norm, problem.lam
        assert term is not None
        gap = progress.gap
        if start is None and self.warm_start:
            start, gap = yield from _warmed(problem, progress.tol)
        x = problem.first_guess() if start is None else cast(start.x, problem.double)
        g = term.zero_field(x)
        if isinstance(start, PrimalDual):
            g[...] = start.g[0]
        smoothing = Smoothing(problem, self.mu, progress.tol, None if start is None else x, gap)
        if problem.exact or not problem.has_absorber:
            problem.systems.system(problem.double, (1.0,))  # the certificate's, before the loop
        del start

        def point() -> Point:
            return PrimalDual(x, (g,), rounds=TUNING.search_rounds)

        yield Step(point, due=False, count=0)
        normal = _normal(A, x)
        inverse: Map | None = None  # the preconditioner
        unchecked = 0
        while True:
            r = problem.residual(x)
            mu = smoothing.mu
            smoothed = SmoothedNorm(term, x, g, mu)
            descent = combine(1.0, A.adjoint(r), -lam, smoothed.gradient())
            if inverse is None:
                inverse, is_linear = self._preconditioner(problem, smoothed)
            hessian = partial(_hessian, normal, lam, smoothed)
            dx, inner, _ = conjugate_gradients(
                hessian, inverse, descent.copy(), self.max_pcg_steps, self.eta, not is_linear
            )
            decrement = read_dot(descent, dx)
            smoothed.update_dual(dx)
            alpha = _armijo(lam, r, A.forward(dx), smoothed.along(dx), decrement)
            x = combine(1.0, x, alpha, dx)
            if not smoothing.is_steady(decrement) or alpha < 1 or not is_linear:
                inverse = None  # before the check, which needs the memory
            is_overdue = unchecked == TUNING.unchecked
            due = not self.warm_start or smoothing.is_near(decrement) or is_overdue
            unchecked = 0 if due else unchecked + 1
            yield Step(point, due=due, inner=inner)
            if not smoothing.follow(decrement if alpha else 0.0, progress.latest):
                return
            if smoothing.mu != mu:
                inverse = None

    def _preconditioner(self, problem: Analysis, smoothed: SmoothedNorm) -> tuple[Map, bool]:
        if not self.preconditioned:
            return (lambda r: r.copy()), True
        return smoothed.inverse((self.rho or problem.typical_curvature) / problem.lam)


def _normal(A: Operator, like: Array) -> Map:
    """AᴴA. Where it is diagonal in the DCT, a division by its reciprocals is quicker."""
    if A.basis != COSINE or A.tight or A.real_domain:
        return A.normal
    divisors = ratio(1.0, A.eigenvalues(like))
    divide = quick_filter(COSINE, divisors, divisors, like, lasting=True)
    return lambda p: divide(p.copy() if divide.overwrites else p, 0.0)


def _hessian(normal: Map, lam: float, smoothed: SmoothedNorm, p: Array) -> Array:
    out = normal(p)
    return combine(1.0, out, lam, smoothed.hessian(p), out=out)


def _warmed(problem: Analysis, tol: float) -> Generator[Step, None, tuple[Point, float]]:
    """A start from ADMM, and its gap. The driver sees these steps only so that it can stop them."""
    yield Step(lambda: Point(problem.null_image()), due=False, count=0)
    own = Progress(max(TUNING.warm_above * tol, TUNING.warm_gap))
    for step in ADMM().iterate(problem, None, own):
        own.iterations += step.count
        yield Step(step.point, due=False, count=0)
        if step.due:
            own.note(problem.certify(step.point(), own.tol))
            if own.gap <= own.tol or own.iterations >= TUNING.warm_steps:
                break
    return step.point(), own.gap


def _armijo(
    lam: float, r: Array, image: Array, prior: Callable[[float], Scalar], slope: float
) -> float:
    """The first step that lowers f enough, or zero if rounding hides every decrease."""
    before, linear, square = prior(0.0), dot(r, image), dot(image, image)
    rounding = 1e-14 * lam * before
    alpha = 1.0
    for trial in range(BACKTRACKS + HALVINGS):
        change = lam * (prior(alpha) - before) - alpha * linear + alpha**2 / 2 * square
        if bool(change <= rounding - ARMIJO_SLOPE * alpha * slope):
            return alpha
        alpha *= ARMIJO_SHRINK if trial < BACKTRACKS else 0.5
    return 0.0
