"""The Newton system of misfit(Ax) + Σ|Tx| with explicit A and T, on the host:

    [ S    AᵀR   Tᵀ ] [x]
    [ RA   −I    0  ] [p]        S and R are diagonal, and W has a block for each norm in the sum.
    [ T    0     −W ] [q]

Eliminating p and q would square the condition, which second differences cannot afford.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.linear.banded import MOST_BYTES, Band
from gpucs.linear.explicit import MOST_ENTRIES, read
from gpucs.operators import Operator
from gpucs.primitives.vectors import reals

RIDGE = 1e-14  # in S, for directions that neither A nor T sees

Solve = Callable[[Any, Any, Any], tuple[Array, Array, Array]]


class Saddle:
    """Row k of `groups` lists the rows of T under the k-th norm.

    `A` and `T` are in units in which each column of the two together has length one, and they are
    of a size: the given x is `scales` times the x here, and the given T is that here over `gain`.
    """

    def __init__(self, A: Any, T: Any, groups: Array, curvature: float) -> None:
        T, (count, d) = T[groups.ravel()], groups.shape
        a, t = (np.sqrt(B.multiply(B).sum(axis=0)) for B in (A * curvature**0.5, T))
        both = (a > 0) & (t > 0)
        self.gain = (
            float(np.median(a[both] / t[both])) if both.any() else (a.max() or 1) / (t.max() or 1)
        )
        sizes = np.hypot(a, self.gain * t)
        self.scales, self.groups = 1 / (sizes + (sizes == 0)), groups
        self.A, self.T = (
            A.multiply(self.scales).tocsr(),
            T.multiply(self.gain * self.scales).tocsr(),
        )
        self._A, self._T, (m, n) = self.A.tocoo(), self.T.tocoo(), A.shape
        self._ends = n, n + m
        blocks = n + m + np.arange(count * d).reshape(count, d)
        below = np.r_[n + self._A.row, n + m + self._T.row], np.r_[self._A.col, self._T.col]
        self._rows = np.r_[below[0], below[1], : n + m, np.repeat(blocks, d, axis=1).ravel()]
        self._columns = np.r_[below[1], below[0], : n + m, np.tile(blocks, d).ravel()]
        self.band = Band(self._rows, self._columns, n + m + count * d)

    @staticmethod
    def of(
        A: Operator,
        T: Operator,
        zero: Array,
        groups: Callable[[], Array],
        curvature: float,
        products: int,
    ) -> "Saddle | None":
        """For images like `zero`, or None if it would be too large."""
        width = sorted(zero.shape)[-2] if zero.ndim > 1 else 1  # a plane's band is no narrower
        if 100 * zero.size * max(4, width) > MOST_BYTES:
            return None
        if (second := read(T, zero, products)) is None or (
            first := read(A, zero, products)
        ) is None:
            return None
        if (members := groups()).size * members.shape[1] > MOST_ENTRIES:
            return None
        saddle = Saddle(first, second, members, curvature)
        return saddle if saddle.band.fits else None

    def least_squares(self, x: Array, b: Array, root: float, softness: float) -> Array:
        """The minimiser of root²‖Ax − b‖² + ‖Tx‖²/softness, refined from x."""
        count, d = self.groups.shape
        W = np.tile(softness * np.eye(d), (count, 1, 1))
        solve = self.factor(np.zeros(x.size), np.full(b.size, root), W)
        for _ in range(4):
            x = x + solve(0.0, root * (b - self.A @ x), -(self.T @ x))[0]
        return x

    def onto_null_space(self, given: Array) -> Array:
        """The x with Tx = 0 whose Ax is nearest to that of this image, in the units given."""
        x = reals(given) / self.scales
        # Dependent rows of T need the first softness, and long second differences the other.
        tries = [self.least_squares(x, self.A @ x, 1.0, softness) for softness in (1e-14, 1e-28)]
        x = min(tries, key=lambda found: abs(self.T @ found).sum())
        return (x * self.scales).view(given.dtype).reshape(given.shape)

    def factor(self, S: Array, R: Array, W: Array) -> Solve:
        """A map from the three parts of a right side to x, p and q."""
        below = np.r_[R[self._A.row] * self._A.data, self._T.data]
        diagonal = np.r_[S + RIDGE, -np.ones(R.size)]
        sizes = np.r_[abs(diagonal), np.diagonal(W, axis1=1, axis2=2).ravel()]
        units = np.maximum(sizes, 1.0) ** -0.5
        values = (
            np.r_[below, below, diagonal, -W.ravel()] * units[self._rows] * units[self._columns]
        )
        inverse, (n, m) = self.band.factor(values), self._ends

        def solve(first: Any, second: Any, third: Any) -> tuple[Array, Array, Array]:
            rhs = np.empty(units.size)
            rhs[:n], rhs[n:m], rhs[m:] = first, second, np.ravel(third)
            out = inverse(rhs * units) * units
            return out[:n], out[n:m], out[m:].reshape(self.groups.shape)

        return solve
