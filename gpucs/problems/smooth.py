"""A smooth convex function, given by the user's callables."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpucs import checks
from gpucs.backend import Array, cast, device_of, is_complex, namespace
from gpucs.errors import NonFiniteError
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.base import Certificate, Point
from gpucs.problems.certificate.zero import scrambled


@dataclass
class Sample(Point):
    """f and ∇f at x. Outside the domain f is +∞, and there is no gradient."""

    f: float
    g: Array

    @property
    def inside(self) -> bool:
        return self.g is not None


@dataclass
class Yardstick:
    """The gradient that an error in x of `tol` times the way from `start` would cause.

    Its units are those of ∇f, so a `tol` that is measured against it has none.
    """

    start: Array
    unit: float = 0.0
    again: float = math.inf  # the norm of ∇f at which it is measured anew

    def measure(self, problem: "Smooth", at: Sample, tol: float) -> float:
        size = norm(at.g)
        if size <= max(self.again, tol * self.unit):
            way, rounding = abs(at.x - self.start), float(np.finfo(at.x.dtype).eps) ** 0.75
            # The second error is for an x so near the domain's edge that the first leaves it.
            for error in (way, namespace(way).minimum(way, abs(at.x))):
                step = cast(scrambled(tol * error + rounding * abs(at.x)), way.dtype)
                if (change := problem.gradient_change(at, step)) is not None:
                    self.unit = change / tol
                    break
            self.again = size / 10
        return self.unit


@dataclass(frozen=True)
class Smooth:
    fun: Callable[[Array], float]
    jac: Callable[[Array], Array]
    hessp: Callable[[Array, Array], Array] | None
    difference: Callable[[Array, Array], float] | None
    tally: list[int]  # calls of jac and hessp
    yardstick: Yardstick | None = None  # without one, `tol` is absolute

    def at(self, x: Array) -> Sample:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # as log does outside
            value = self.fun(x)
        if getattr(value, "size", 1) != 1:
            raise ValueError(f"fun returned shape {np.shape(value)}; it must return one number.")
        f = float(value.reshape(()) if hasattr(value, "reshape") else value)
        if f == -math.inf:
            raise NonFiniteError("fun returned -inf, so it has no minimum.")
        if not f < math.inf:
            return Sample(x, math.inf, None)
        return Sample(x, f, self._vector("jac", self.jac(x), x))

    def _vector(self, name: str, value: Array, x: Array) -> Array:
        self.tally[0] += 1
        value = checks.raw_array(f"The output of {name}", value)
        if value.shape != x.shape or device_of(value) != device_of(x) or is_complex(value):
            raise ValueError(
                f"{name} returned a {value.dtype} array of shape {value.shape} on "
                f"{device_of(value)}; it must be real, with the shape of x, {x.shape}, "
                f"on {device_of(x)}."
            )
        value = value.astype(x.dtype, order="C")  # a copy, as the user may reuse the array
        if not math.isfinite(norm(value)):
            raise NonFiniteError(f"{name} returned NaN or infinity where fun is finite.")
        return value

    def change(self, old: Sample, new: Sample) -> float:
        """f(new) − f(old), accurate even where the two values agree in most of their digits."""
        direct = new.f - old.f
        if not abs(direct) < float(np.finfo(old.x.dtype).eps) ** 0.5 * abs(old.f) and direct:
            return direct
        step = combine(1.0, new.x, -1.0, old.x)
        if self.difference is not None:
            return float(self.difference(old.x, step))
        return float(dot(old.g, step) + dot(new.g, step)) / 2  # off only in the third order

    def curvature(self, at: Sample, p: Array, reach: float) -> Array | None:
        """∇²f p for a unit p; without `hessp`, from the gradient a small part of `reach` away."""
        if self.hessp is not None:
            return self._vector("hessp", self.hessp(at.x, p), at.x)
        h = max(1e-3 * reach, float(np.finfo(p.dtype).eps) ** 0.75 * norm(at.x))
        near = self.at(combine(1.0, at.x, h, p))
        return cast((near.g - at.g) / h, p.dtype) if near.inside else None

    def gradient_change(self, at: Sample, step: Array) -> float | None:
        """The norm of what a small step adds to ∇f, or None if it leaves the domain."""
        near = self.at(at.x + step)
        return norm(near.g - at.g) if near.inside else None

    def certify(self, sample: Sample, tol: float) -> Certificate:
        unit = 1.0 if self.yardstick is None else self.yardstick.measure(self, sample, tol)
        return Certificate(sample.x, sample.f, None, norm(sample.g), unit=unit)
