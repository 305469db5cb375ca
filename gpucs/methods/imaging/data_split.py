"""The misfit's part of a near-circulant step: the residual r, the dual y, and its companion h.

`DataSplit` holds them as measurements, for two products a step. For squares, where AᴴA has a
quicker product of its own, `NormalSplit` holds their back-projections instead. The update of y is
linear there, so one pass serves both.
"""

from collections.abc import Callable

import numpy as np

from gpucs.backend import Array, Scalar, cast, namespace, with_precision
from gpucs.primitives import splitting
from gpucs.primitives.vectors import combine, dot, norm, read_dot
from gpucs.problems.analysis import Analysis
from gpucs.problems.certificate.duals import in_double
from gpucs.problems.certificate.past import Past

FIRST_REFRESH = 20  # steps; each later one comes after twice as many


def data_split(problem: Analysis, x: Array, r: Array, has_past: bool) -> "DataSplit":
    """At x, whose residual r is in double precision."""
    is_single = x.dtype != problem.double  # a quick product is no more accurate than that
    if is_single and problem.misfit.quadratic and (normal := problem.systems.quick_normal):
        return NormalSplit(problem, x, r, has_past, normal)
    return DataSplit(problem, x, r, has_past)


class DataSplit:
    """`image` is A times the last step, and `mean` the running mean of y."""

    def __init__(self, problem: Analysis, x: Array, r: Array, has_past: bool) -> None:
        self.problem, self.dtype = problem, x.dtype
        self.r = with_precision(r, x.dtype).copy()
        self.h = with_precision(problem.misfit.first_dual(r), x.dtype).copy()
        self.mean = self.h.copy()
        self.image = namespace(r).zeros_like(self.r)
        self.past = Past(self.r, x.shape, None) if has_past else None

    def step(self, move: float, sigma: float, relaxation: float, share: float) -> Array:
        """Move r by that multiple of the last step, update y and h, and return Aᴴ(2y − h)."""
        arrays = self.r, self.image, self.h, self.mean
        self.problem.misfit.dual_step(splitting.DualStep(*arrays, move, sigma, relaxation, share))
        v, gradient = self._reflected()
        if self.past is not None:
            self.past.record(v, gradient)
        return gradient

    def _reflected(self) -> tuple[Array, Array]:
        """2y − h, which the pass has left in `image`, and its back-projection."""
        return self.image, cast(self.problem.A.adjoint(self.image), self.dtype)

    def measure(self, step: Array) -> None:
        self.image = cast(self.problem.A.forward(step), self.r.dtype)

    def squared_length(self) -> Scalar:
        """‖A·step‖²."""
        return dot(self.image, self.image)

    def change_of_slope(self) -> float:
        """‖f″A·step‖."""
        curvature = self.problem.misfit.curvature(self.mean)
        return norm(self.image if curvature is None else self.image * curvature)

    def misfit(self, move: float) -> float:
        """Roughly that of x, after this multiple of the last step."""
        misfit, r = self.problem.misfit, combine(1.0, self.r, -move, self.image)
        return misfit.value(r) if misfit.quadratic else float(misfit.squares(r).sum()) / 2

    def y(self) -> Array:
        """Its running mean, in double precision."""
        return with_precision(self.mean, np.float64)

    def refresh(self, x: Array, steps: int) -> None:
        """Undo any drift from the true residual of x."""

    def widened(self, x: Array) -> "DataSplit":
        """The same for an x in double precision."""
        self.r, self.h, self.mean, self.image = in_double((self.r, self.h, self.mean, self.image))
        self.dtype = x.dtype
        self.past = self.past and Past(self.r, x.shape, None)
        return self


class NormalSplit(DataSplit):
    """Each vector v of measurements is r₀ + Ao, for the residual r₀ of a recent x and an image o.

    It is held as the stack of Aᴴv and o.
    """

    def __init__(
        self, problem: Analysis, x: Array, r: Array, has_past: bool, normal: Callable[..., Array]
    ) -> None:
        self.problem, self.dtype, self.normal = problem, x.dtype, normal
        self.r, self.h, self.mean, self.image = (
            namespace(x).zeros((2, *x.shape), dtype=x.dtype) for _ in range(4)
        )
        self.past = Past(x, x.shape, problem.A.forward) if has_past else None
        self.next_refresh = FIRST_REFRESH
        self._rebase(r)

    def _rebase(self, r: Array) -> None:
        """Take the true residual r of the present x for r₀."""
        self.base, self.base_misfit = r, self.problem.misfit.value(r)
        self.base_gradient = cast(self.problem.A.adjoint(r), self.dtype)
        shift = self.r * -1
        shift[0] += self.base_gradient
        for v in (self.r, self.h, self.mean):
            v += shift

    def _reflected(self) -> tuple[Array, Array]:
        return self.image[1], self.image[0]

    def measure(self, step: Array) -> None:
        self.image[0], self.image[1] = self.normal(step), step

    def squared_length(self) -> Scalar:
        return dot(self.image[0], self.image[1])

    def change_of_slope(self) -> float:
        return max(0.0, float(self.squared_length())) ** 0.5

    def misfit(self, move: float) -> float:
        gradient, offset = combine(1.0, self.r, -move, self.image)
        return self.base_misfit + read_dot(offset, gradient + self.base_gradient) / 2

    def _measured(self, v: Array) -> Array:
        return self.base + self.problem.A.forward(cast(v[1], self.problem.double))

    def y(self) -> Array:
        return self._measured(self.mean)

    def refresh(self, x: Array, steps: int) -> None:
        if steps >= self.next_refresh:
            self.next_refresh = 2 * steps
            self._rebase(self.problem.residual(x))
            if self.past is not None:
                self.past.skip()

    def widened(self, x: Array) -> DataSplit:
        plain = DataSplit(self.problem, x, self.problem.residual(x), self.past is not None)
        plain.h, plain.mean = self._measured(self.h), self.y()
        plain.measure(cast(self.image[1], x.dtype))
        return plain
