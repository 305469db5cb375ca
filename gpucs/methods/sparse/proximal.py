"""What the first-order lasso methods share: their view of the problem, and the loop around it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from gpucs.backend import Array, Scalar, cast, namespace, with_precision
from gpucs.methods.base import Method, Progress, Step
from gpucs.operators import Operator
from gpucs.operators.sizes import PROBES, column_sizes
from gpucs.operators.spectral_norm import squared_norm
from gpucs.operators.views import ColumnScaled
from gpucs.primitives.vectors import combine, dot, norm, ratio
from gpucs.problems.base import Point
from gpucs.problems.lasso import Fitted, Lasso
from gpucs.problems.norms import Norms

CHECK_EVERY = 5  # steps, or five times that where a check needs products of its own
NEAR = 1e4  # times tol; from there a short run is checked at each step, if that takes no product
PATIENCE = 200  # steps without halving the gap, after which double precision and scaling are tried
CONTINUATION = 0.2  # the cut in λ from stage to stage


@dataclass
class Terms:
    """½‖Ax − b‖² + Σ weights·|x|, in one precision. Continuation lowers `weights` in mid-run."""

    A: Operator
    b: Array
    weights: Array
    nonneg: bool
    probe: Callable[[], Array]  # draws a random x
    norms: Norms = field(default_factory=Norms)

    @cached_property
    def lipschitz(self) -> float:
        return squared_norm(self.A, self.probe)

    def residual(self, x: Array) -> Array:
        image = self.A.forward(x)
        return combine(1.0, self.b, -1.0, image, out=image)

    def value(self, x: Array, r: Array) -> Scalar:
        return dot(r, r) / 2 + self.norms.total(x, self.weights)

    def at(self, x: Array) -> "Iterate":
        r = self.residual(x)
        return Iterate(x, r, self.A.adjoint(r))

    def descend(self, x: Array, correlation: Array, step: Scalar) -> Array:
        """A proximal gradient step."""
        moved = combine(1.0, x, step, correlation)
        return self.norms.shrink(moved, step, self.weights, self.nonneg)

    def subgradient(self, at: "Iterate") -> Array:
        return subgradient(at.x, at.correlation, self.norms, self.weights, self.nonneg)


class Iterate(NamedTuple):
    """A point, with r = b − Ax and Aᴴr (minus the misfit's gradient) if the method has them."""

    x: Array
    r: Array = None
    correlation: Array = None


def subgradient(x: Array, correlation: Array, norms: Norms, weights: Array, nonneg: bool) -> Array:
    """Minus the shortest subgradient of the objective: zero at the optimum, and only there."""
    xp, size = namespace(x), norms.sizes(x)
    on_support = correlation - x * (weights / (size + (size == 0)))
    if nonneg and norms.grouped:
        on_support = xp.where(x == 0, xp.maximum(on_support, 0.0), on_support)
    return xp.where(size == 0, norms.shrink(correlation, 1.0, weights, nonneg), on_support)


@dataclass(frozen=True)
class ProximalMethod(Method):
    """With `continuation`, λ starts large and falls in stages, which helps where it is tiny."""

    continuation: bool = False

    solved_at: ClassVar[float] = 0.2  # the subgradient, over λ, at which a stage ends

    def refuse(self, problem: Lasso) -> str | None:
        return "groups, since it treats each entry alone" if problem.norms.grouped else None

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        raise NotImplementedError

    def iterate(self, problem: Lasso, start: Point | None, progress: Progress) -> Iterator[Step]:
        x = problem.zeros() if start is None else cast(start.x, problem.double)
        x = problem.xp.maximum(x, 0.0) if problem.nonneg else x
        if start is not None:
            yield Step(lambda: Point(x), count=0)
        yield Step(problem.origin, count=0)
        scales, lam = problem.column_scales, problem.lam
        if self.continuation and start is None:
            lam = max(lam, CONTINUATION * problem.first_lam())
        single = problem.dtype != problem.double and progress.tol >= 1e-5
        single = single and (not problem.norms.grouped or _squares_fit_single(problem, scales))
        stage = _Stage(self, problem, x, lam, scales, problem.dtype if single else problem.double)
        for step in stage.run(progress):
            yield step
            if step.due and _is_slow(progress):
                break
        else:
            if not single:  # in which the steps also end where the units overflow
                return
        if scales is None and (scales := _estimated_scales(problem)) is not None or single:
            stage = _Stage(self, problem, stage.point().x, stage.lam, scales, problem.double)
        began = progress.iterations
        for step in stage.run(progress):
            yield step
            if step.due and _is_halted(progress, began):
                return


class _Stage:
    """A method's steps on the problem with scaled columns, in one precision."""

    def __init__(
        self,
        method: ProximalMethod,
        problem: Lasso,
        x: Array,
        lam: float,
        scales: Array,
        dtype: np.dtype,
    ) -> None:
        self.problem, self.lam, self.scales = problem, lam, 1.0 if scales is None else scales
        self.method = method
        A = problem.A if scales is None else ColumnScaled(problem.A, scales)
        b, weights = (with_precision(v, dtype) for v in (problem.b, problem.weights * self.scales))
        self.unit_weights = weights
        probe = partial(problem.probe, dtype)
        self.terms = Terms(A, b, weights * lam, problem.nonneg, probe, problem.norms)
        if bool(problem.xp.any(x != 0)):
            self.latest = self.terms.at(cast(x / self.scales, dtype))
        else:
            correlation = cast(problem.back_projection * self.scales, dtype)
            self.latest = Iterate(problem.zeros(dtype), b, correlation)
        self.steps = method.steps(self.terms, self.latest)

    def _has_products(self) -> bool:
        return self.latest.correlation is not None and self.latest.x.dtype == self.problem.double

    def point(self) -> Point:
        x, r, correlation = self.latest
        if not self._has_products():
            return Point(x * self.scales)
        return Fitted(x * self.scales, r, correlation / self.scales)

    def run(self, progress: Progress) -> Iterator[Step]:
        for count, iterate in enumerate(self.steps, 1):
            self.latest = iterate
            cheap = self._has_products() and not self.problem.has_free
            due = count % (CHECK_EVERY if cheap else 5 * CHECK_EVERY) == 0
            near = cheap and progress.gap < NEAR * progress.tol and count < 20 * CHECK_EVERY
            yield Step(self.point, due=due or near)
            if self.lam > self.problem.lam and (due or cheap):
                self._continue()

    def _continue(self) -> None:
        xp, terms = self.problem.xp, self.terms
        at = self.latest if self.latest.r is not None else terms.at(self.latest.x)
        worst = xp.max(terms.norms.sizes(terms.subgradient(at)))
        if bool(worst <= self.method.solved_at * xp.mean(terms.weights)):
            self.lam = max(self.problem.lam, CONTINUATION * self.lam)
            terms.weights = self.unit_weights * self.lam


def _squares_fit_single(problem: Lasso, scales: Array) -> bool:
    """Whether the squares within a group's norm, of Aᴴr and of x, suit single precision."""
    correlation = norm(problem.back_projection * (1.0 if scales is None else scales))
    sizes = correlation, ratio(norm(problem.b) ** 2, correlation)
    return all(1e-15 < size < 1e15 for size in sizes)


def _gap_before(progress: Progress, steps: int) -> float:
    earlier = (gap for at, gap in reversed(progress.gaps) if at <= progress.iterations - steps)
    return next(earlier, np.inf)


def _is_slow(progress: Progress) -> bool:
    return progress.gap > 0.5 * _gap_before(progress, PATIENCE)


def _is_halted(progress: Progress, began: int) -> bool:
    """Whether neither the objective nor a bound above zero has gained a bit for a long time."""
    steps = 10 * PATIENCE
    return progress.iterations > began + steps and 1 > progress.gap == _gap_before(progress, steps)


def _estimated_scales(problem: Lasso) -> Array | None:
    """From E|Aᴴz|² for random z, if the columns' lengths differ by more than that can blur."""
    xp = problem.xp
    squares = column_sizes(problem.A, xp.ones_like(problem.b), PROBES) ** 2
    squares = problem.norms.means(squares)
    squares = xp.where(squares > 1e-26 * xp.max(squares), squares, xp.max(squares))
    return squares**-0.5 if bool(xp.max(squares) > 300 * xp.min(squares)) else None
