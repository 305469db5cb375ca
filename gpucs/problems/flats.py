"""The images that differences ignore: one level in all, or one for each channel or free frame.

Only the data can fix these levels. Below, N makes an image from its levels.
"""

import math

from gpucs.backend import Array, empty, namespace
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.operators import Operator
from gpucs.primitives.vectors import combine, norm, ratio, read_dot
from gpucs.problems.misfits import Misfit
from gpucs.problems.proof import mean_image

NEWTON_STEPS = 30
FIT_STEPS, BALANCE_STEPS = 20, 500  # of conjugate gradients, at most


class Flats:
    """`zero` is a number of the images' type, and `typical` the mean of AᴴA's diagonal."""

    def __init__(self, A: Operator, axes: tuple[int, ...], zero: Array, typical: float) -> None:
        self.A, self.axes, self.zero, self.xp = A, axes, zero, namespace(zero)
        self.shape = tuple(1 if axis in axes else n for axis, n in enumerate(A.ishape))
        self.single, self.pixels = math.prod(self.shape) == 1, A.shape[1] // math.prod(self.shape)
        self.noise = 100 * A.rounding * (typical * self.pixels) ** 0.5  # in a column of AN
        ones = self.image(zero + 1)
        self.mean_image: Array = mean_image(A, ones, typical) if self.single else A.forward(ones)

    def image(self, levels: Array) -> Array:
        out = empty(self.zero, self.A.ishape)
        out[...] = levels
        return out

    def sums(self, image: Array) -> Array:
        """Nᴴ."""
        return self.xp.sum(image, axis=self.axes).reshape(self.shape)

    def measured(self, levels: Array) -> Array:
        """AN."""
        if not self.single:
            return self.A.forward(self.image(levels))
        return self.mean_image * levels.reshape(())

    def pull(self, y: Array) -> Array:
        """NᴴAᴴ."""
        if not self.single:
            return self.sums(self.A.adjoint(y))
        value: complex = read_dot(self.mean_image, y)
        if self.zero.dtype.kind == "c":
            value += 1j * read_dot(self.mean_image * 1j, y)
        return self.xp.full(self.shape, value, dtype=self.zero.dtype)

    def _newton(self, y: Array, curvature: Array | None, more: Array | float, steps: int) -> Array:
        """The levels c for which NᴴAᴴ(y − curvature·ANc) + more is zero, up to rounding."""
        rhs = self.pull(y) + more
        if self.single:
            return rhs * ratio(1.0, read_dot(self.mean_image, _weighed(self.mean_image, curvature)))
        size, rounding = norm(rhs), self.noise * norm(y) / 100
        if size <= rounding:
            return rhs * 0.0

        def apply(c: Array) -> Array:
            return self.pull(_weighed(self.measured(c), curvature))

        return conjugate_gradients(
            apply, lambda c: c.copy(), rhs, steps, max(rounding / size, 1e-15)
        ).x

    def fit(self, misfit: Misfit, nonneg: bool) -> Array:
        """The levels of the least misfit, or near them."""
        if self.mean_image is None:
            return self.zero
        levels = self._newton(misfit.b, None, 0.0, FIT_STEPS)
        if norm(r := misfit.residual(self.measured(levels))) < 1e-6 * norm(misfit.b):
            levels = levels + self._newton(r, None, 0.0, FIT_STEPS)  # its rounding would show
        levels = self.xp.maximum(levels, 0.0) if nonneg else levels
        return levels if misfit.quadratic else self._refined(levels, misfit)

    def _refined(self, levels: Array, misfit: Misfit) -> Array:
        """Newton steps on levels that are not negative."""
        scale = ratio(1 / misfit.stiffness, self.xp.mean(abs(self.mean_image)))
        levels = self.xp.maximum(levels, 1e-6 * scale)
        for _ in range(NEWTON_STEPS):
            y = misfit.slope(misfit.residual(self.measured(levels)))
            step = self._newton(y, misfit.curvature(y), 0.0, FIT_STEPS)
            levels, before = self.xp.maximum(levels + step, levels / 4), levels
            if norm(levels - before) <= 1e-12 * norm(levels):
                break
        dark = misfit.value(misfit.b) <= misfit.value(misfit.residual(self.measured(levels)))
        return levels * 0.0 if dark else levels

    def balance(self, y: Array, curvature: Array | None, slack: Array | None) -> None:
        """Move y, most where the misfit is stiff, until Aᴴy + slack has no part along N."""
        if self.mean_image is not None:
            more = 0.0 if slack is None else self.sums(slack)
            change = self.measured(self._newton(y, curvature, more, BALANCE_STEPS))
            combine(1.0, y, -1.0, _weighed(change, curvature), out=y)

    def absorb(self, y: Array, pull: Array, slack: Array) -> Array:
        """A slack ≥ 0 near this one that cancels the rest of Aᴴy = `pull` along N, if one can."""
        if self.mean_image is None:
            return slack * 0.0
        xp, total = self.xp, self.sums(slack)
        left = (self.pull(y) if self.single else self.sums(pull)) + total
        kept = xp.maximum(1 - ratio(xp.maximum(left, 0.0), total), 0.0)
        return slack * kept + xp.maximum(-left, 0.0) / self.pixels


def _weighed(values: Array, curvature: Array | None) -> Array:
    return values if curvature is None else values * curvature
