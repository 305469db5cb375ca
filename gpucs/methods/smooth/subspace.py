"""Minimising over a few directions: Newton's method, and the ellipsoid method where that fails.

Section 2.3.2 of Karimi's thesis. The few coordinates live on the host, as plain numbers.
"""

from collections.abc import Callable

import numpy as np

from gpucs.backend import Array
from gpucs.methods.smooth.line_search import wolfe
from gpucs.primitives.vectors import combine, dot, norm, read_dot, scaled
from gpucs.problems.smooth import Sample, Smooth

NEWTON_STEPS = 15
REDUCTION = 1e-2  # of the gradient within the subspace
ELLIPSOID_STEPS = 15  # times the square of the dimension


class Subspace:
    """The span of the gradient at `origin` and of `others`. `reach` is a typical step's length."""

    def __init__(self, problem: Smooth, origin: Sample, others: list[Array], reach: float) -> None:
        self.problem, self.origin, self.reach = problem, origin, reach
        self.basis: list[Array] = []
        for v in (origin.g, *others):
            length = norm(v)
            for e in self.basis * 2:  # twice, so that rounding leaves them orthogonal
                v = combine(1.0, v, -dot(e, v), e)
            if (rest := norm(v)) > float(np.finfo(v.dtype).eps) ** 0.6 * length:
                self.basis.append(scaled(1 / rest, v))

    def minimise(self, enough: Callable[[Sample], bool] | None = None) -> Sample:
        """A point lower than the origin, or the origin if rounding allows none."""
        goal = REDUCTION * norm(self.origin.g)

        def done(sample: Sample) -> bool:
            if not self.problem.change(self.origin, sample) < 0:
                return False
            flat = bool(np.linalg.norm(self._along(sample.g)) <= goal)
            return flat or (enough is not None and enough(sample))

        return self._newton(done) or self._ellipsoid(done)

    def _along(self, v: Array) -> Array:
        return np.array([read_dot(e, v) for e in self.basis])

    def _at(self, y: Array) -> Sample:
        step = scaled(y[0], self.basis[0])
        for coordinate, e in zip(y[1:], self.basis[1:], strict=True):
            combine(1.0, step, coordinate, e, out=step)
        return self.problem.at(combine(1.0, self.origin.x, 1.0, step, out=step))

    def _newton(self, done: Callable[[Sample], bool]) -> Sample | None:
        y, sample = np.zeros(len(self.basis)), self.origin
        for _ in range(NEWTON_STEPS):
            products = [self.problem.curvature(sample, e, self.reach) for e in self.basis]
            if any(product is None for product in products):
                return None
            hessian = np.array([self._along(product) for product in products])
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            if not values[0] > 1e-15 * abs(values[-1]):
                return None
            y = y - vectors @ (vectors.T @ self._along(sample.g) / values)
            if not (sample := self._at(y)).inside:
                return None
            if done(sample):
                return sample
        return None

    def _ellipsoid(self, done: Callable[[Sample], bool]) -> Sample:
        """Start from a line search down the gradient, for the fall that the theory needs."""
        best, t = wolfe(self.problem, self.origin, -self.basis[0], self.reach)
        k = len(self.basis)
        at_best = centre = -t * np.eye(k)[0]
        shape = np.eye(k) * (4 * max(t, self.reach)) ** 2
        for _ in range(ELLIPSOID_STEPS * k * k if k > 1 and t else 0):
            if done(best):
                break
            y, sample = self._toward(at_best, centre)
            if sample.inside and self.problem.change(best, sample) < 0:
                best, at_best = sample, y
            cut = self._along(sample.g) if sample.inside else centre - at_best
            if not (width := cut @ shape @ cut) > 0:
                break
            move = shape @ cut / np.sqrt(width)
            centre = centre - move / (k + 1)
            shape = k * k / (k * k - 1) * (shape - 2 / (k + 1) * np.outer(move, move))
        return best

    def _toward(self, inside: Array, centre: Array) -> tuple[Array, Sample]:
        """The centre or, if it is outside the domain, a point on the way there where f is rising.

        The gradient at such a point cuts off the centre and keeps the minimum.
        """
        low, high, t = 0.0, 1.0, 1.0
        for _ in range(12):
            y = inside + t * (centre - inside)
            sample = self._at(y)
            if sample.inside and (t == 1 or self._along(sample.g) @ (centre - inside) >= 0):
                break
            low, high = (t, high) if sample.inside else (low, t)
            t = (low + high) / 2
        return y, sample
