"""The null space of differences: one constant in all, or one for each channel or free frame.

Only the data can fix these constants. Below, N makes an image from its constants, so the columns of
N span the null space. The dual's equality can hold only if Nᴴ(Aᴴy − Σ Tₖᴴgₖ) = 0.
"""

import math

import numpy as np

from gpucs.backend import Array, cast, device_of, empty, namespace
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.operators import Operator
from gpucs.operators.sizes import row_sums
from gpucs.primitives.vectors import combine, norm, ratio, read_dot
from gpucs.priors.box import Box
from gpucs.priors.prior import Fields, Prior
from gpucs.problems.misfits import Misfit

# Limits on the count of steps.
NEWTON_STEPS = 30
FIT_STEPS = 20
BALANCE_STEPS = 500


def image_above_rounding(
    B: Operator, x: Array, column_square: float, precision: type | None = None
) -> Array | None:
    """Bx, or None if each row of B cancels on x within the rounding of its own entries.

    The entries of x are near one in size. `column_square`, the mean of BᴴB's diagonal, only spares
    that test where Bx is plainly large.
    """
    image = B.forward(x)
    rounding = entry_rounding(B, precision)
    if norm(image) > 100 * rounding * x.size * column_square**0.5:
        return image
    sums = row_sums(B, x)
    shares = abs(image) / (sums + (sums == 0))
    return image if norm(shares) > rounding * image.size**0.5 else None


def entry_rounding(B: Operator, precision: type | None = None) -> float:
    return max(16 * B.rounding, float(np.finfo(precision or B.precision or np.float64).eps))


def is_blind_to(T: Operator, x: Array, column_square: float) -> bool:
    """Whether Tx is zero, to the rounding of double precision."""
    return T.rounding < 1e-15 and image_above_rounding(T, x, column_square, float) is None


class NullSpace:
    """The images that are constant along `axes`, and how A measures them.

    `zero` is a number of the images' type, and `column_square` the mean of AᴴA's diagonal.
    """

    def __init__(
        self, A: Operator, axes: tuple[int, ...], zero: Array, column_square: float
    ) -> None:
        self.A, self.axes, self.zero = A, axes, zero
        self.xp = namespace(zero)
        self.shape = tuple(1 if axis in axes else n for axis, n in enumerate(A.ishape))
        self.single = math.prod(self.shape) == 1
        self.pixels = A.shape[1] // math.prod(self.shape)  # that share a constant
        self.column_norm = (column_square * self.pixels) ** 0.5  # of AN, if nothing cancels
        ones = self.image(zero + 1)
        # A·1. With a single constant, it is None if A does not measure that.
        self.mean_image: Array = (
            image_above_rounding(A, ones, column_square) if self.single else A.forward(ones)
        )

    def image(self, constants: Array) -> Array:
        """N."""
        out = empty(self.zero, self.A.ishape)
        out[...] = constants
        return out

    def sums(self, image: Array) -> Array:
        """Nᴴ."""
        return self.xp.sum(image, axis=self.axes).reshape(self.shape)

    def measured(self, constants: Array) -> Array:
        """AN."""
        if not self.single:
            return self.A.forward(self.image(constants))
        return self.mean_image * constants.reshape(())

    def back_projected(self, y: Array) -> Array:
        """NᴴAᴴ."""
        if not self.single:
            return self.sums(self.A.adjoint(y))
        value: complex = read_dot(self.mean_image, y)
        if self.zero.dtype.kind == "c":
            value += 1j * read_dot(self.mean_image * 1j, y)
        return self.xp.full(self.shape, value, dtype=self.zero.dtype)

    def random_constants(self) -> Array:
        """Between one and two in size, and the same at each call."""
        rng = np.random.default_rng(0)
        values = rng.uniform(1, 2, self.shape) * rng.choice([-1, 1], self.shape)
        return cast(device_of(self.zero).put(values), self.zero.dtype)

    def pushed(self, prior: Prior, fields: Fields, terms: tuple[int, ...]) -> Array:
        """Σ NᴴTₖᴴgₖ over these terms."""
        return sum((self.sums(prior.terms[k].adjoint(fields[k])) for k in terms), 0.0)

    def fit(self, misfit: Misfit, prior: Prior) -> Array:
        """The constants of the least misfit within the prior's box, or near them."""
        if self.mean_image is None:
            return prior.feasible(self.zero)
        constants = self._newton(misfit.b, None, 0.0, FIT_STEPS)
        r = misfit.residual(self.measured(constants))
        if norm(r) < 1e-6 * norm(misfit.b):  # then the rounding of that fit would show
            constants = constants + self._newton(r, None, 0.0, FIT_STEPS)
        constants = prior.feasible(constants)
        return constants if misfit.quadratic else prior.feasible(self._refined(constants, misfit))

    def balance(self, y: Array, curvature: Array | None, pushed: Array) -> None:
        """Move y, most where the misfit's curvature is large, until NᴴAᴴy = `pushed`."""
        if self.mean_image is not None:
            change = self.measured(self._newton(y, curvature, pushed, BALANCE_STEPS))
            combine(1.0, y, -1.0, _weighted(change, curvature), out=y)

    def absorbed(self, box: Box, g: Array, y: Array, back_projection: Array, rest: Array) -> Array:
        """A box's dual near g, for which Nᴴg = NᴴAᴴy − `rest` if the box's signs allow that."""
        xp = self.xp
        seen = self.zero
        if self.mean_image is not None:
            seen = self.back_projected(y) if self.single else self.sums(back_projection)
        wanted = seen - rest
        total = self.sums(g)
        if math.isinf(box.upper - box.lower):  # g has one sign, and costs less where it shrinks
            kept = xp.minimum(xp.maximum(ratio(wanted, total), 0.0), 1.0)
            g, total = g * kept, total * kept
        g = g + (wanted - total) / self.pixels
        box.prox_conjugate(g, 0.0, g)
        return g

    def _newton(self, y: Array, curvature: Array | None, pushed: Array, steps: int) -> Array:
        """The constants c for which NᴴAᴴ(y − curvature·ANc) = `pushed`, up to rounding."""
        rhs = self.back_projected(y) - pushed
        if self.single:
            hessian = read_dot(self.mean_image, _weighted(self.mean_image, curvature))
            return rhs * ratio(1.0, hessian)
        size, rounding = norm(rhs), self.A.rounding * self.column_norm * norm(y)
        if size <= rounding:
            return rhs * 0.0

        def apply(c: Array) -> Array:
            return self.back_projected(_weighted(self.measured(c), curvature))

        reduction = max(rounding / size, 1e-15)
        return conjugate_gradients(apply, lambda c: c.copy(), rhs, steps, reduction).x

    def _refined(self, constants: Array, misfit: Misfit) -> Array:
        """Newton steps on constants that stay positive."""
        scale = ratio(1 / misfit.curvature_scale, self.xp.mean(abs(self.mean_image)))
        constants = self.xp.maximum(constants, 1e-6 * scale)
        for _ in range(NEWTON_STEPS):
            y = misfit.slope(misfit.residual(self.measured(constants)))
            step = self._newton(y, misfit.curvature(y), 0.0, FIT_STEPS)
            before = constants
            constants = self.xp.maximum(constants + step, constants / 4)
            if norm(constants - before) <= 1e-12 * norm(constants):
                break
        dark = misfit.value(misfit.b) <= misfit.value(misfit.residual(self.measured(constants)))
        return constants * 0.0 if dark else constants


def _weighted(values: Array, curvature: Array | None) -> Array:
    return values if curvature is None else values * curvature
