"""One term's part of an ADMM step: the split z = Tx, and its multiplier g.

The x-step works in units of the threshold τ, and each term has a penalty ρ relative to the first
term's. With the dual step σ = ρ/τ, a split keeps one array, w = σz + g. Its two parts are found by
Moreau's identity: g = prox(σh*)(w), and σz = w − g. A step with relaxation α is

    w ← w + α(σTx − σz),    and the x-step's right-hand side gains Tᴴ(σz − g).
"""

from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, copied, empty, with_precision
from gpucs.operators import Operator
from gpucs.primitives.transforms.dct import fold
from gpucs.primitives.vectors import combine, norm
from gpucs.priors.penalty import Penalty


class Snapshot(NamedTuple):
    w: Array
    sigma: float


class Movement(NamedTuple):
    """How far the two parts of w have moved."""

    z: float  # σ‖Δz‖
    g: float  # ‖Δg‖


class Split:
    """The passes in plain array code, for any penalty. h is `weight` times that penalty.

    It takes over the array `g`. Every image x that it is given is in units of τ and, if `folded`,
    in the order of `dct.fold`.
    """

    takes_folded = False  # whether `_update` can work in that order

    def __init__(
        self,
        transform: Operator,
        penalty: Penalty,
        weight: float,
        g: Array,
        tau: float,
        rho: float,
        folded: bool,
    ) -> None:
        self.transform, self.penalty, self.weight = transform, penalty, weight
        self.rho, self.folded = rho, folded
        self.w = g
        self.sigma = rho / tau
        self._before: Snapshot | None = None  # the last step, whose array the next one reuses
        self._g: Array = None  # as the last step found it, since a proximal map can be costly

    def begin(self, x: Array, rhs: Array | None) -> Array:
        """Set z = Tx, and return the right-hand side as `step` does."""
        combine(1.0, self.w, self.rho, self.transform.forward(self._unfolded(x)), out=self.w)
        return self.step(x, 0.0, 1.0, rhs)

    def step(
        self, x: Array, relaxation: float, rescale: float, rhs: Array | None, spare: Array = None
    ) -> Array:
        """Update z and g, multiply σ by `rescale`, and add this term's part to `rhs`, if given.

        `spare` is an image whose memory may be used for that part.
        """
        w_next = empty(self.w) if self._before is None else self._before.w
        rhs = self._add_update(x, relaxation, rescale, w_next, rhs, spare)
        self._before = Snapshot(self.w, self.sigma)
        self.w = w_next
        self.sigma *= rescale
        return rhs

    def retune(self, x: Array, rho: float, rhs: Array | None) -> Array:
        """Change ρ but neither z nor g, and return the right-hand side as `step` does."""
        rhs = self.step(x, 0.0, rho / self.rho, rhs)
        self.rho = rho
        return rhs

    def dual(self) -> Array:
        """g, as a new array."""
        return self._dual_of(self.w, self.sigma) if self._g is None else copied(self._g)

    def average_dual(self, mean: Array, share: float) -> None:
        """Move `mean` this share of the way to g."""
        combine(1 - share, mean, share, self.dual(), out=mean)

    def snapshot(self) -> Snapshot:
        return Snapshot(copied(self.w), self.sigma)

    def movement(self, since: Snapshot) -> Movement:
        g, change = Split.dual(self), self._dual_of(*since)
        g_moved = norm(combine(1.0, g, -1.0, change, out=change))
        # σΔz = (w − g) − k(w₀ − g₀) with k = σ/σ₀, formed in the memory of Δg.
        k = self.sigma / since.sigma
        combine(k - 1, g, -k, change, out=change)
        combine(1.0, change, 1.0, combine(1.0, self.w, -k, since.w, out=g), out=change)
        return Movement(norm(change), g_moved)

    def last_movement(self) -> Movement:
        """That of the last step, whose memory is then given up for the check that follows."""
        before, self._before = self._before, None
        assert before is not None
        return self.movement(before)

    def drop_last_step(self) -> None:
        self._before = None

    def widen(self) -> None:
        """Go on in double precision."""
        self.w = with_precision(self.w, np.float64)
        self._before = self._g = None

    def _unfolded(self, x: Array) -> Array:
        return fold(x, undo=True) if self.folded and not self.takes_folded else x

    def _dual_of(self, w: Array, sigma: float) -> Array:
        g = empty(w)
        self.penalty.prox_conjugate(w, sigma * self.weight, g)
        return g

    def _add_update(
        self,
        x: Array,
        relaxation: float,
        rescale: float,
        w_next: Array,
        rhs: Array | None,
        spare: Array,
    ) -> Array:
        part = self._update(self._unfolded(x), relaxation, rescale, w_next, spare)
        if self.folded and not self.takes_folded:
            part = fold(part)
        return part if rhs is None else combine(1.0, rhs, 1.0, part, out=rhs)

    def _update(
        self, x: Array, relaxation: float, rescale: float, w_next: Array, spare: Array
    ) -> Array:
        """Fill `w_next`, and return Tᴴ(σz − g)."""
        w = self.transform.forward(x)
        combine(relaxation * self.rho, w, 1 - relaxation, self.w, out=w)
        if relaxation:
            combine(1.0, w, relaxation, self.dual() if self._g is None else self._g, out=w)
        self._g = g = self._dual_of(w, self.sigma)
        combine(rescale, w, 1 - rescale, g, out=w_next)
        return self.transform.adjoint(combine(1.0, w_next, -2.0, g, out=w))


class Splits:
    """The splits of all the terms. `rhs` is their part of the next x-step's right-hand side."""

    def __init__(self, splits: list[Split], x: Array) -> None:
        self.each = splits
        self.rhs: Array = None
        for split in splits:
            self.rhs = split.begin(x, self.rhs)

    def step(self, x: Array, relaxation: float, rescale: float, spare: Array = None) -> None:
        first, *others = self.each
        self.rhs = first.step(x, relaxation, rescale, None, spare)
        for split in others:
            split.step(x, relaxation, rescale, self.rhs)

    def retune(self, rhos: tuple[float, ...]) -> None:
        any_image, self.rhs = self.rhs, None
        for split, rho in zip(self.each, rhos, strict=True):
            self.rhs = split.retune(any_image, rho, self.rhs)

    def widen(self) -> None:
        self.rhs = with_precision(self.rhs, np.float64)
        for split in self.each:
            split.widen()
