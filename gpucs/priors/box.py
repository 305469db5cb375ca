"""The constraint lower ≤ x ≤ upper on a real image. x ≥ 0 is `Box(0, inf)`."""

import math
from typing import Any, Self

import numpy as np

from gpucs.backend import Array, Shape, namespace
from gpucs.operators import Identity
from gpucs.primitives.admm import average_box, box_pass
from gpucs.primitives.transforms.dct import fold
from gpucs.primitives.vectors import combine
from gpucs.priors.penalty import Penalty
from gpucs.priors.split import Split
from gpucs.priors.term import Term

SUM_ROUNDING = 2.0**-46  # of a long sum of numbers of one sign


class Interval(Penalty):
    """Zero within the box. Its dual is negative at the lower bound, and positive at the upper."""

    def __init__(self, lower: float, upper: float) -> None:
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            raise ValueError(f"No x lies between {lower} and {upper}; widen the box.")
        self.lower, self.upper = float(lower), float(upper)

    @property
    def homogeneous(self) -> bool:  # type: ignore[override]
        return self.lower in (0, -math.inf) and self.upper in (0, math.inf)

    def bounds(self, factor: float) -> tuple[float, float]:
        """Those of the box times a factor, which may be zero."""
        lower, upper = (v if math.isinf(v) else factor * v for v in (self.lower, self.upper))
        return lower, upper

    def clip(self, x: Array, offset: Any = 0.0) -> Array:
        """The nearest array that lies in the box once `offset` is added to it."""
        xp = namespace(x)
        if self.lower > -math.inf:
            x = xp.maximum(x, _rounded_towards(self.lower, math.inf, x.dtype) - offset)
        if self.upper < math.inf:
            x = xp.minimum(x, _rounded_towards(self.upper, -math.inf, x.dtype) - offset)
        return x

    def value(self, u: Array) -> float:
        return 0.0  # every x is clipped before it is judged

    def prox_conjugate(self, w: Array, step: float, out: Array) -> None:
        average_box(w, *self.bounds(step), 1.0, out)

    def dual_norm(self, g: Array, error: float) -> float:
        return 0.0

    def conjugate(self, g: Array, error: float) -> float:
        """Σ max(lower·g, upper·g), which is infinite if g pushes where there is no bound."""
        xp = namespace(g)
        total = error * g.size**0.5 * max(-self.lower, self.upper) if error else 0.0
        for bound, side in ((self.lower, xp.minimum), (self.upper, xp.maximum)):
            if bound and (push := float(xp.sum(side(g, 0.0)))):
                total += bound * push + SUM_ROUNDING * abs(bound * push)
        return total


def _rounded_towards(bound: float, direction: float, dtype: np.dtype) -> float:
    """A bound in the precision of x, rounded into the box."""
    nearest = dtype.type(bound)
    is_outside = float(nearest) < bound if direction > 0 else float(nearest) > bound
    return float(np.nextafter(nearest, dtype.type(direction)) if is_outside else nearest)


class BoxTerm(Term):
    """A box on x itself."""

    penalty: Interval

    def __init__(self, shape: Shape, lower: float, upper: float) -> None:
        super().__init__(Identity(shape), Interval(lower, upper))
        self.inverse_norm = None  # a constraint has no room to take up a dual residual

    def __repr__(self) -> str:
        return f"Box({self.penalty.lower:g}, {self.penalty.upper:g})"

    def times(self, factor: float) -> Self:
        return self

    def fingerprint(self) -> dict[str, Any]:
        return self.penalty.fingerprint()

    def split(self, g: Array, tau: float, rho: float, folded: bool) -> Split:
        g = fold(g) if folded else g
        return _BoxSplit(self.transform, self.penalty, 1.0, g, tau, rho, folded)

    def adjoint(self, g: Array) -> Array:
        return g

    def move(self, g: Array, rho: float, phi: Array) -> None:
        """Scaling cannot mend a dual of the wrong sign, so the result is projected at once."""
        self.penalty.prox_conjugate(combine(1.0, g, rho, phi, out=g), 0.0, g)

    def repair(self, g: Array, rho: float, phi: Array, out: Array) -> tuple[float, Array]:
        self.penalty.prox_conjugate(combine(1.0, g, 2 * rho, phi, out=out), 0.0, out)
        return 0.0, combine(1.0, out, -rho, phi, out=out)


class _BoxSplit(Split):
    """w has the order of x. A box is never the first term, so it always adds to a given `rhs`."""

    penalty: Interval
    takes_folded = True

    def dual(self) -> Array:
        return fold(super().dual(), undo=True) if self.folded else super().dual()

    def average_dual(self, mean: Array, share: float) -> None:
        average_box(self.w, *self.penalty.bounds(self.sigma), share, mean)

    def _add_update(
        self,
        x: Array,
        relaxation: float,
        rescale: float,
        w_next: Array,
        rhs: Array | None,
        spare: Array,
    ) -> Array:
        bounds = self.penalty.bounds(self.sigma)
        box_pass(x, self.w, self.rho, *bounds, relaxation, rescale, w_next, rhs)
        return rhs
