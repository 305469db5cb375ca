"""The primal-dual Newton conjugate gradients method.

Figures 4.1 and 6.1 of Dassios, Fountoulakis and Gondzio, "A preconditioner for a primal-dual Newton
conjugate gradients method for compressed sensing problems". For f = ½‖Ax − b‖² + λψ_μ(Tx):

    solve (AᴴA + λ·sym(B)) Δx = −∇f by PCG with N = λ·sym(B) + ρI
    g ← the projection of g + Δg onto |g| ≤ 1
    x ← x + αΔx, with α by Armijo's rule

Departures: B's cross terms have the sign that finite differences confirm; PCG stops in the
preconditioned norm, which takes less than half the Newton steps; μ starts from the scale of the
data and falls whenever the smoothed problem is solved as well as it fits the true one, until the
true gap meets `tol`; λ has no continuation. It computes in double precision, as 1/μ demands.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gpucs import checks
from gpucs.backend import Array, cast
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.curvature import Curvature
from gpucs.methods.imaging.dual_search import Searching
from gpucs.primitives import huber
from gpucs.primitives.vectors import combine, dot, norm, read_dot
from gpucs.problems.analysis import Analysis, PrimalDual
from gpucs.problems.base import Point

ARMIJO_SHRINK, ARMIJO_SLOPE = 0.9, 1e-3  # the paper's τ1 and τ2
BACKTRACKS = 10  # at the paper's rate; then the step is halved, so that f always falls
MU_CUT = 0.3
# Smoothing adds less than λμ a group to the objective. μ is cut once the Newton decrement is below
# SOLVED times that. Once that is within ENOUGH times the gap aimed at, μ stays until g, which lags
# x, has SETTLED too. Tuned on phantoms and photographs from 25% of their DCT.
SOLVED, SETTLED, ENOUGH = 0.1, 1e-4, 3.0


@dataclass(frozen=True)
class PDNCG(Method):
    """`eta` is PCG's relative tolerance, and `rho` stands for AᴴA in the preconditioner (by default
    its typical diagonal). `mu` is the least smoothing; with one, the gap may never meet `tol`.
    """

    eta: float = 0.1
    rho: float | None = None
    mu: float | None = None
    preconditioned: bool = True
    max_pcg_steps: int = 1000

    name = "pdncg"
    default_max_iter = 200

    def __post_init__(self) -> None:
        if checks.number("eta", self.eta) >= 1:
            raise ValueError(f"eta is {self.eta}; pass a number between 0 and 1.")
        for name in ("rho", "mu"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name))
        checks.count("max_pcg_steps", self.max_pcg_steps)

    def refuse(self, problem: Analysis) -> str | None:
        if not problem.misfit.quadratic:
            return "noise='poisson', since its Newton system is that of a sum of squares"
        return "nonneg=True, since Newton steps need a smooth objective" if problem.nonneg else None

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.is_trivial:
            yield Step(lambda: Point(problem.flat()), count=0)
        A, prior, lam = problem.A, problem.prior, problem.lam
        x = problem.back_projection() if start is None else cast(start.x, problem.double)
        g, mu = prior.field(x), problem.length
        if start is not None:
            mu = 0.1 * problem.penalty(x) / prior.groups or mu
            g += start.g if isinstance(start, PrimalDual) else 0
        floor = self.mu or 1e-13 * problem.length
        mu, rho = max(mu, floor), self.rho or problem.typical_curvature
        if problem.exact or prior.reach is None:
            problem.system(problem.double)  # the certificate's set-up belongs before the loop

        def point() -> Point:
            return Searching(x, g.copy(), rounds=8)

        yield Step(point, due=False, count=0)
        while True:
            r, lifted, out = problem.residual(x), prior.lift(x), prior.buffer(x)
            huber.gradient(prior.stencil, lifted, mu, out)
            descent = combine(1.0, A.adjoint(r), -lam, prior.lower(out))
            dx, inner = self._newton_step(problem, Curvature(prior, lifted, g, mu), rho, descent)
            decrement, step = read_dot(descent, dx), prior.lift(dx)
            huber.update_dual(prior.stencil, lifted, g, mu, step)
            alpha = _armijo(problem, r, A.forward(dx), lifted, step, mu, decrement)
            x = combine(1.0, x, alpha, dx)
            yield Step(point, inner=inner)
            if mu == floor and (not alpha or decrement <= 1e-13 * norm(r) ** 2):
                return
            smoothing = lam * mu * prior.groups
            aim = progress.tol * progress.latest.objective
            enough = self.mu is None and smoothing <= ENOUGH * aim
            if not alpha or decrement <= (SETTLED if enough else SOLVED) * smoothing:
                mu = max(MU_CUT * mu, floor)

    def _newton_step(
        self, problem: Analysis, curvature: Curvature, rho: float, descent: Array
    ) -> tuple[Array, int]:
        def hessian(p: Array) -> Array:
            out = problem.A.normal(p)
            return combine(1.0, out, problem.lam, curvature(p), out=out)

        precondition, exact = (lambda r: r.copy()), True
        if self.preconditioned:
            precondition, exact = curvature.inverse(rho / problem.lam)
        dx, steps, _ = conjugate_gradients(
            hessian, precondition, descent.copy(), self.max_pcg_steps, self.eta, not exact
        )
        return dx, steps


def _armijo(
    problem: Analysis, r: Array, image: Array, lifted: Array, step: Array, mu: float, slope: float
) -> float:
    """The first step that lowers f enough, or zero if rounding hides every decrease."""
    stencil = problem.prior.stencil
    before, linear, square = huber.value(stencil, lifted, mu), dot(r, image), dot(image, image)
    alpha = 1.0
    for trial in range(BACKTRACKS + 25):
        after = huber.value(stencil, combine(1.0, lifted, alpha, step), mu)
        change = problem.lam * (after - before) - alpha * linear + alpha**2 / 2 * square
        if bool(change <= -ARMIJO_SLOPE * alpha * slope):
            return alpha
        alpha *= ARMIJO_SHRINK if trial < BACKTRACKS else 0.5
    return 0.0
