"""The dual gradient method: linearized Bregman and singular value thresholding in one.

Iteration (3.16) of Zhang, Cheng and Yin, "A dual algorithm for a class of augmented convex signal
recovery models":

    x = prox of τJ at Aᴴy;   y ← y + h(b − Ax)

It converges for h < 2/‖A‖², and with Nesterov's momentum and restart for half of that.

A large τ makes it slow. Continuation first solves easier problems, with ‖x − centre‖²/2t added for
a small t and the centre moved to each answer. Those answers tend to the same x and y/t to the same
y/τ, from which the iteration above finishes.

With ‖Ax − b‖ ≤ σ in place of the equality, each step also shortens y by hσ. The recentring then
never ends, which is the proximal point method on J alone.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

from gpucs import checks
from gpucs.backend import Array, Scalar, namespace
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.momentum import momentum
from gpucs.primitives.vectors import combine, dot, norm, ratio, scaled
from gpucs.problems.augmented import Augmented, Equality, Primal
from gpucs.problems.base import Point
from gpucs.problems.noisy import Noisy

CHECK_EVERY = 5
# The momentum also restarts whenever the residual has fallen by this factor. In completion one slow
# drift keeps the usual test from firing, while the other modes ring on. Tuned on completion.
RESTART = 0.06
# Continuation, tuned on robust PCA. t starts at this share of ‖b‖/‖A‖, and is halved from stage to
# stage, which lets small entries in early. Once x is feasible t triples back, which settles y.
FIRST_T, STAGE_STEPS, STAGES = 0.2, 6, 100
# With σ, t moves by up to RETUNE a stage until the relative error of the dual's constraint is
# BALANCE times that of x's. Tuned on completions and robust PCA with noise from 0.1% to 50%.
RETUNE, BALANCE = 1.5, 0.07


@dataclass(frozen=True)
class DualGradient(Method):
    """The dual gradient method for equality constraints: linearized Bregman iteration, and singular
    value thresholding for matrices.

    Parameters
    ----------
    accelerated : bool
        Whether to use Nesterov's momentum, with restarts.
    step : float, optional
        The step size in units of 1/‖A‖²: by default 1 if `accelerated`, and 1.9 if not. An
        accelerated matrix completion meets far less curvature than ‖A‖², so by default it starts
        with a longer step, and shortens that wherever the curvature demands.
    continuation : bool
        Whether to solve easier problems first, with a smaller τ.

    References
    ----------
    Zhang, Cheng and Yin, "A dual algorithm for a class of augmented convex signal recovery models".
    """

    accelerated: bool = True
    step: float | None = None
    continuation: bool = False

    def __post_init__(self) -> None:
        if self.step is not None:
            checks.number("step", self.step)
        vars(self)["name"] = "accelerated" if self.accelerated else "plain"

    def refuse(self, problem: Equality | Noisy) -> str | None:
        if self.continuation and not isinstance(problem, Augmented | Noisy):
            return "continuation, whose centre would make the iterate dense"
        return None

    def iterate(
        self, problem: Equality | Noisy, start: Point | None, progress: Progress
    ) -> Iterator[Step]:
        if isinstance(problem, Noisy):
            yield from self._within(problem.exact, problem.sigma, progress)
            return
        y = problem.first_multiplier(problem.tau)
        if self.continuation and problem.size:
            y = yield from self._approach(problem, progress)
        for count, (_, primal) in enumerate(self._ascend(problem, y, problem.tau, None, progress)):
            yield _step(primal, count % CHECK_EVERY == 0)

    def _ascend(
        self,
        problem: Equality,
        y: Array,
        t: float,
        centre: Array,
        progress: Progress,
        sigma: float = 0.0,
    ) -> Iterator[tuple[Array, Primal]]:
        safe = (1.0 if self.accelerated else 1.9) / problem.squared_norm
        adaptive = self.accelerated and self.step is None and problem.boldness > 1
        h = self.step / problem.squared_norm if self.step else safe * problem.boldness**adaptive
        last, inertia, mark, before = y, 1.0, problem.size**2, None
        while True:
            primal = problem.primal(y, t, 0.1 * min(progress.gap, 0.1), centre)
            yield y, primal
            if before is not None:
                h = _cut(h, safe, y - before[0], before[1] - primal.residual)
            before = (y, primal.residual) if adaptive else None
            new, ascent = combine(1.0, y, h, primal.residual), primal.residual
            if sigma:
                kept = 1 - ratio(h * sigma, dot(new, new) ** 0.5)
                new = scaled(namespace(new).maximum(kept, 0.0), new)
                ascent = combine(1 / h, new, -1 / h, y)
            y = new
            if self.accelerated:
                moved, size = combine(1.0, new, -1.0, last), dot(ascent, ascent)
                fallen = size < RESTART**2 * mark
                mark, inertia = mark + (size - mark) * fallen, inertia + (1 - inertia) * fallen
                inertia, beta = momentum(inertia, ascent, moved)
                y, last = combine(1.0, new, beta, moved, out=moved), new

    def _approach(self, problem: Equality, progress: Progress) -> Generator[Step, None, Array]:
        """A multiplier for τ, from recentred problems."""
        tau, unit = problem.tau, problem.size / problem.squared_norm**0.5
        t = first = min(FIRST_T * unit, tau / 2)
        y, x, rising = problem.first_multiplier(t), None, False
        for _ in range(STAGES):
            centre = None if x is None else scaled(1 - t / tau, x)
            steps = self._ascend(problem, y, t, centre, progress)
            for left in reversed(range(STAGE_STEPS)):
                y, primal = next(steps)
                yield _step(primal, not left)
            miss = norm(primal.residual) / problem.size
            moved = norm(primal.x if x is None else combine(1.0, primal.x, -1.0, x)) / unit
            x, rising = primal.x, rising or miss <= 0.3 * progress.tol or t < 1e-8 * first
            if rising and t >= first / 2 and max(miss, moved) <= progress.tol:
                break
            factor = min(3.0, first / t) if rising else 0.5
            t, y = t * factor, scaled(factor, y)
        return scaled(tau / t, y)

    def _within(self, problem: Equality, sigma: float, progress: Progress) -> Iterator[Step]:
        t = problem.size * problem.boldness / min(problem.shape) ** 0.5 or 1.0
        y, x = problem.first_multiplier(t) * (sigma < problem.size), None
        while True:
            steps = self._ascend(problem, y, t, x, progress, sigma)
            for left in reversed(range(STAGE_STEPS)):
                y, primal = next(steps)
                yield _step(primal, not left)
            length, factor = norm(y), 1.0
            miss = norm(combine(1.0, primal.residual, -ratio(sigma, length), y))
            if x is not None and miss and length:
                balance = problem.distance(primal.x, x) / length * (sigma or problem.size) / miss
                factor = min(RETUNE, max(1 / RETUNE, (balance / BALANCE) ** 0.5))
            x, t, y = primal.x, t * factor, scaled(factor, y)


def _cut(h: Scalar, safe: float, move: Array, change: Array) -> Scalar:
    """h, lowered if need be to one over the curvature along the last move, but not below `safe`."""
    xp, square = namespace(move), dot(change, change)
    return xp.maximum(safe, xp.minimum(h, ratio(dot(move, change), square) + h * (square == 0)))


def _step(primal: Primal, due: bool) -> Step:
    return Step(lambda: primal, due=due)
