"""The null space of differences: one constant in all, or one for each channel or free frame.

Only the data can fix these constants. Below, N makes an image from its constants, so the columns of
N span the null space. The dual's equality can hold only if Nᴴ(Aᴴy − Σ Tₖᴴgₖ) = 0.
"""

import math

import numpy as np

from gpucs.backend import Array, cast, copied, device_of, empty, namespace
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.operators import Operator
from gpucs.operators.sizes import row_sums
from gpucs.primitives.vectors import combine, norm, ratio, read_dot
from gpucs.priors.box import Interval
from gpucs.priors.prior import Fields, Prior
from gpucs.problems.misfits import Misfit

# Limits on the count of steps.
NEWTON_STEPS = 30
FIT_STEPS = 20
BALANCE_STEPS = 500
FAINT_PASSES = 6
LARGE = 2**21  # pixels, from which the A·1 of a tight A is made anew at each use, to save memory
FAINT_MEAN = 1e-4  # of a typical column of AN; the entries of Aᴴy then say little of the mean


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
        image = image_above_rounding(A, ones, column_square) if self.single else A.forward(ones)
        self.is_measured = image is not None
        self.mean_norm = 0.0 if image is None else norm(image)
        self._kept_image = None if A.tight and ones.size >= LARGE else image
        self.is_faint = self.single and 0 < self.mean_norm < FAINT_MEAN * self.column_norm
        self.faint_rows: Array = None if self.single or A.tight else self._faint_rows()

    @property
    def mean_image(self) -> Array:
        """A·1. With a single constant, it is None if A does not measure that."""
        if self.is_measured and self._kept_image is None:
            return self.A.forward(self.image(self.zero + 1))
        return self._kept_image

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
        return self.mean_image * (constants if np.isscalar(constants) else constants.reshape(()))

    def back_projected(self, y: Array) -> Array:
        """NᴴAᴴ. For a single constant, it is a number on the host."""
        if not self.single:
            return self.sums(self.A.adjoint(y))
        value: complex = read_dot(self.mean_image, y)
        if self.zero.dtype.kind == "c":
            value += 1j * read_dot(self.mean_image * 1j, y)
        return value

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
        if not self.is_measured:
            return prior.feasible(self.zero)
        constants = self.zero + self._newton(misfit.b, None, 0.0, FIT_STEPS)
        r = misfit.residual(self.measured(constants))
        if norm(r) < 1e-6 * norm(misfit.b):  # then the rounding of that fit would show
            constants = constants + self._newton(r, None, 0.0, FIT_STEPS)
        constants = prior.feasible(constants)
        return constants if misfit.quadratic else prior.feasible(self._refined(constants, misfit))

    def balance(self, y: Array, curvature: Array | None, pushed: Array) -> None:
        """Move y, most where the misfit's curvature is large, until NᴴAᴴy = `pushed`."""
        if not self.is_measured:
            return
        if self.faint_rows is not None:
            y *= ~self.faint_rows
            curvature = _weighted(1.0 * ~self.faint_rows, curvature)
        change = self.measured(self._newton(y, curvature, pushed, BALANCE_STEPS))
        combine(1.0, y, -1.0, _weighted(change, curvature), out=y)

    def absorbed(
        self, box: Interval, g: Array, y: Array, back_projection: Array, rest: Array
    ) -> Array:
        """A box's dual near g, for which Nᴴg = NᴴAᴴy − `rest` if the box's signs allow that."""
        xp = self.xp
        seen = self.zero
        if self.is_measured:
            seen = self.back_projected(y) if self.single else self.sums(back_projection)
        wanted = self.zero + (seen - rest)
        total = self.sums(g)
        if math.isinf(box.upper - box.lower):  # g has one sign, and costs less where it shrinks
            kept = xp.minimum(xp.maximum(ratio(wanted, total), 0.0), 1.0)
            g, total = g * kept, total * kept
        g = g + (wanted - total) / self.pixels
        box.prox_conjugate(g, 0.0, g)
        return g

    def _newton(self, y: Array, curvature: Array | None, pushed: Array, steps: int) -> Array:
        """The constants c for which NᴴAᴴ(y − curvature·ANc) = `pushed`, up to rounding.

        A constant that meets no curvature, as in a channel without photons, is left at zero.
        """
        rhs = self.back_projected(y) - pushed
        if self.single:
            hessian = self.mean_norm**2 if curvature is None else self._row_sums(curvature).real
            return rhs * ratio(1.0, hessian)
        free = 1.0
        if curvature is not None and self.faint_rows is None:
            free = self._is_curved(self._row_sums(curvature))
        rhs = rhs * free
        size, rounding = norm(rhs), self.A.rounding * self.column_norm * norm(y)
        if size <= rounding:
            return rhs * 0.0

        def apply(c: Array) -> Array:
            return self.back_projected(_weighted(self.measured(c), curvature)) * free

        return conjugate_gradients(apply, copied, rhs, steps, max(rounding / size, 1e-15)).x

    def _row_sums(self, curvature: Array) -> Array:
        """Those of the Hessian NᴴAᴴ·curvature·AN. If A has no negative entry, they lie above it."""
        return self.back_projected(self.mean_image * curvature)

    def _is_curved(self, row_sums: Array) -> Array:
        return abs(row_sums) > 1e4 * self.A.rounding * self.xp.max(abs(row_sums))

    def _refined(self, constants: Array, misfit: Misfit) -> Array:
        """Newton steps that keep the constants positive. The row sums stand for the Hessian."""
        xp = self.xp
        scale = ratio(1 / misfit.curvature_scale, xp.mean(abs(self.mean_image)))
        constants = xp.maximum(constants, 1e-6 * scale)
        for _ in range(NEWTON_STEPS):
            y = misfit.slope(misfit.residual(self.measured(constants)))
            hessian = self.zero + self._row_sums(misfit.curvature(y))
            stepped = xp.maximum(constants + ratio(self.back_projected(y), hessian), constants / 4)
            before = constants
            constants = stepped * self._is_curved(hessian)  # the rest see no photons
            if norm(constants - before) <= 1e-12 * norm(constants):
                break
        dark = misfit.value(misfit.b) <= misfit.value(misfit.residual(self.measured(constants)))
        return constants * 0.0 if dark else constants

    def _faint_rows(self) -> Array | None:
        """A mask of the rows that measure some mix of the constants, but so faintly that it is lost
        in the rounding of NᴴAᴴy. The proof asks for y = 0 there, as if they had not been measured.
        """
        faint: Array = None
        for _ in range(FAINT_PASSES):
            mix = self._faint_mix(None if faint is None else 1.0 * ~faint)
            if mix is None:
                return faint
            sums = row_sums(self.A, self.image(self.zero + 1)) * self.xp.max(abs(mix))
            found = abs(self.measured(mix)) > 16 * entry_rounding(self.A) * sums
            found = found if faint is None else found & ~faint
            if not bool(self.xp.any(found)):
                return faint
            faint = found if faint is None else faint | found  # which may leave other mixes faint
        return faint | True

    def _faint_mix(self, weights: Array | None) -> Array | None:
        """Random constants less all that AN measures plainly, by inverse iteration, or None if that
        is all of them.
        """
        ridge = self.A.rounding * self.column_norm**2

        def apply(c: Array) -> Array:
            return self.back_projected(_weighted(self.measured(c), weights)) + ridge * c

        mix, last_size = self.random_constants(), math.inf
        for _ in range(FAINT_PASSES):
            image = _weighted(self.measured(mix), weights)
            if not self.A.rounding * self.column_norm < norm(image) < last_size / 2:
                break
            last_size = norm(image)
            rhs = self.back_projected(image)
            mix = mix - conjugate_gradients(apply, copied, rhs, BALANCE_STEPS, 1e-6).x
            if float(self.xp.max(abs(mix))) < 1e-4:
                return None
        return mix


def _weighted(values: Array, curvature: Array | None) -> Array:
    return values if curvature is None else values * curvature
