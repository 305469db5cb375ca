"""A primal-dual interior-point method, for an A and a T that a direct solve can take.

Each norm of the prior is a cone |u| ≤ t with u = Tx, and Newton steps follow the path

    Aᵀy + s = λTᵀg,   u = t·g,   t − ⟨u, g⟩ = μ,   x·s = λμ,

as μ falls, with y the misfit's slope. The cones are scaled as in Nesterov and Todd, "Self-scaled
barriers and interior-point methods for convex programming". It takes some tens of steps whatever
the condition or the units. The matrices are read out once, and the steps run on the host.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from gpucs.backend import Array, device_of, to_host
from gpucs.linear.saddle import Saddle
from gpucs.methods.base import Method, Progress, Step
from gpucs.primitives.vectors import norm, reals
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import Duals, PrimalDual, dual_residual

MOST_PRODUCTS = 5000  # that reading out an operator's matrix may take
MOST_STEPS = 150
CHECK_EVERY = 5  # steps, while the complementarity is too large for tol
TO_BOUNDARY = 0.95  # the share of the way to the boundary of a cone that a step may go
REFINEMENTS = 4  # of the duals, towards their equality
SPOILT = 1e6  # a correction this many times the duals shows that rounding has spoilt the factor


class Central(PrimalDual):
    """A point near the central path. Its duals say nothing of other measurements."""

    def carried(self) -> Point:
        return Point(self.x)


@dataclass(frozen=True)
class InteriorPoint(Method):
    name = "interior-point"

    @staticmethod
    def lacks(problem: Analysis) -> str | None:
        """What in the prior it has no barrier for."""
        prior = problem.prior
        if prior.sole_norm is None or (prior.box and prior.box.bounds(1.0) != (0, math.inf)):
            return f"the prior {prior}, since it takes only one sum of norms and x ≥ 0"
        return None

    def refuse(self, problem: Analysis) -> str | None:
        if fault := self.lacks(problem):
            return fault
        return (
            None
            if problem.saddle(MOST_PRODUCTS)
            else "an A and a prior too large for a direct solve"
        )

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        yield Step(lambda: Point(problem.null_image()), due=problem.is_trivial, count=0)
        saddle = problem.saddle(MOST_PRODUCTS)
        assert saddle is not None
        state = _State(problem, saddle)
        alpha = 0.5  # the length of the last step; after a long one, μ may fall far
        for taken in range(1, MOST_STEPS):
            try:
                with np.errstate(divide="raise", invalid="raise", over="raise"):
                    alpha = state.step((1 - alpha) ** 2)
            except FloatingPointError:  # rounding has reached the boundary of a cone
                return
            near = state.complementarity() <= progress.tol * state.objective()
            yield Step(cache(state.point), due=near or taken % CHECK_EVERY == 0)


class _State:
    """Real vectors in the units of the `Saddle`. A row of u or g is one cone's."""

    def __init__(self, problem: Analysis, saddle: Saddle) -> None:
        self.problem, self.saddle = problem, saddle
        self.lam = problem.lam / saddle.gain
        self.nonneg = problem.prior.box is not None
        self.misfit = misfit = problem.misfit.mapped(lambda v: reals(to_host(v)))
        A, T, (count, d) = saddle.A, saddle.T, saddle.groups.shape
        root = misfit.curvature_scale**0.5
        x = saddle.least_squares(
            reals(to_host(problem.null_image())) / saddle.scales, misfit.b, root, 1.0
        )
        size = math.hypot(root * norm(misfit.b - A @ x), norm(T @ x)) / x.size**0.5
        self.x = x = np.maximum(x, size + 1e-16 * abs(x).max()) if self.nonneg else x
        self.r = misfit.b - A @ x
        self.u = (T @ x).reshape(count, d)
        self.cones = count + x.size if self.nonneg else count
        mu = self.objective() / self.lam / self.cones or 1e-100
        self.t = mu + np.sqrt(mu**2 + _inner(self.u, self.u))
        self.g = self.u / self.t
        self.s = 2 * self.lam * mu / x if self.nonneg else np.zeros_like(x)

    def objective(self) -> float:
        return self.misfit.value(self.r) + self.lam * np.sqrt(_inner(self.u, self.u)).sum()

    def complementarity(self) -> float:
        return float(self.lam * (self.t - _inner(self.u, self.g)).sum() + self.x @ self.s)

    def step(self, cut: float) -> float:
        """One Newton step towards the point of the path at `cut` times μ, and its length."""
        A, T, lam, nonneg = self.saddle.A, self.saddle.T, self.lam, self.nonneg
        x, s, t, u, g = self.x, self.s, self.t, self.u, self.g
        mu = cut * self.complementarity() / lam / self.cones
        y = self.misfit.slope(self.r)

        # The Nesterov-Todd scaling of each cone: the point (w0, w), and its size eta.
        primal, dual = _determinant(t, u), _determinant(1.0, g)
        eta = np.sqrt(primal / dual)
        norming = np.sqrt(2 + 2 * (t - _inner(u, g)) / np.sqrt(primal * dual))
        w0 = (t / primal**0.5 + dual**-0.5) / norming
        w = (u / primal**0.5 + g * dual**-0.5) / norming
        W = eta[:, :, None] * (np.eye(u.shape[1]) + 2 * w[:, :, None] * w[:, None, :])

        # The Newton direction. R² is the misfit's curvature, and S that of the barrier for x ≥ 0.
        curvature = self.misfit.curvature(y)
        R = np.ones(y.size) if curvature is None else curvature**0.5
        S = s / x if nonneg else s
        central_s = lam * mu / x if nonneg else s
        solve = self.saddle.factor(S, R, W / lam)
        dx, _, q = solve(A.T @ y + central_s - lam * (T.T @ g.ravel()), 0.0, mu * g / dual - u)
        if not np.isfinite(dx.sum() + q.sum()):
            raise FloatingPointError
        du = (T @ dx).reshape(u.shape)
        dg = q / lam
        ds = central_s - s - S * dx
        dr = -(A @ dx)
        dt = mu / dual - t + 2 * eta * w0 * _inner(w, dg)

        # The longest step that stays well within the cones and the misfit's domain.
        speeds = [_speed(t, u, dt, du), _speed(1.0, g, 0.0, dg)]
        if nonneg:
            speeds += [(-dx / x).max(), (-ds / s).max()]
        alpha = TO_BOUNDARY / max(TO_BOUNDARY, *speeds)
        while self.misfit.value(self.r + 1.2 * alpha * dr) == math.inf and alpha > 1e-9:
            alpha *= 0.7
        self.x, self.s, self.t = x + alpha * dx, s + alpha * ds, t + alpha * dt
        self.r, self.u, self.g = self.r + alpha * dr, u + alpha * du, g + alpha * dg
        self.linearised = solve, R, S
        return float(alpha)

    def point(self) -> Central:
        problem, scales = self.problem, self.saddle.scales
        x = self._image(self.x * scales)
        y = self._data(self.misfit.slope(self.r) / problem.lam)
        fields = [self._field(self.g)]
        if self.nonneg:
            fields.append(self._image(-self.s / scales / problem.lam))
        self._restore(Duals(y, tuple(fields)))
        return Central(x, tuple(fields), y, restored=True)

    def _restore(self, duals: Duals) -> None:
        """Meet the dual's equality by the last Newton system, which spares what is near a bound."""
        problem, scales, gain = self.problem, self.saddle.scales, self.saddle.gain
        solve, R, S = self.linearised
        y, (g, *box) = duals
        y_norm = norm(y) or math.inf
        for _ in range(REFINEMENTS):
            residual = dual_residual(problem.A.adjoint(y), problem.prior.terms, duals.g)
            dx, p, q = solve(reals(to_host(residual)) * scales, 0.0, 0.0)
            if not max(abs(q).max() * gain, abs(R * p).max() / y_norm) < SPOILT:
                return
            y -= self._data(R * p)
            g += self._field(q * gain)
            if self.nonneg:
                box[0] += self._image(S * dx / scales)

    def _image(self, values: Array) -> Array:
        return self._put(values, self.problem.double, self.problem.A.ishape)

    def _data(self, values: Array) -> Array:
        return self._put(values, self.problem.b.dtype, self.problem.b.shape)

    def _field(self, values: Array) -> Array:
        term = self.problem.prior.terms[0]
        ordered = np.empty(values.size)
        ordered[self.saddle.groups] = values
        return self._put(ordered, term.field_type(self.problem.double), term.transform.oshape)

    def _put(self, values: Array, dtype: np.dtype, shape: tuple[int, ...]) -> Array:
        return device_of(self.problem.b).put(values.view(dtype).reshape(shape))


def _inner(u: Array, v: Array) -> Array:
    return np.einsum("kd,kd->k", u, v)[:, None]


def _determinant(t: Array, u: Array) -> Array:
    length = np.sqrt(_inner(u, u))
    return (t - length) * (t + length)


def _speed(t: Array, u: Array, dt: Array, du: Array) -> float:
    """One over the step along (dt, du) at which the first (t, u) leaves its cone."""
    size = _determinant(t, u)
    linear = (t * dt - _inner(u, du)) / size
    square = (dt * dt - _inner(du, du)) / size
    return float((np.sqrt(np.maximum(linear**2 - square, 0.0)) - linear).max())
