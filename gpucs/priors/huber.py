"""Huber's function of a norm t: ψ(t) = t²/2δ up to δ, and t − δ/2 beyond.

The conjugate of w·ψ(|u|) is δ|g|²/2w on |g| ≤ w.
"""

import math

from gpucs.backend import Array, Constant, namespace
from gpucs.primitives.dual_bound import average_ball, largest_square
from gpucs.primitives.stencil import Stencil
from gpucs.primitives.vectors import combine, norm
from gpucs.priors.penalty import Penalty


def _psi(sizes: Array, delta: float) -> Array:
    if not delta:
        return sizes
    inside = namespace(sizes).minimum(sizes, delta)
    return inside / delta * (sizes - inside / 2)


class GroupHuber(Penalty):
    """Σ ψ(|u|) over the groups of a stencil."""

    def __init__(self, stencil: Stencil, delta: float) -> None:
        self._stencil, self.delta = stencil, delta

    def summands(self, entries: int) -> int:
        extents = self._stencil.extents
        return math.prod(extents) * (1 if self._stencil.isotropic else len(extents))

    def value(self, u: Array) -> float:
        xp, extents = namespace(u), self._stencil.extents
        squares = (abs(u) ** 2).reshape(len(extents), -1, math.prod(extents))
        sizes = xp.sqrt(xp.sum(squares, axis=(0, 1) if self._stencil.isotropic else 1))
        return float(xp.sum(_psi(sizes, self.delta)))

    def prox_conjugate(self, w: Array, step: float, out: Array) -> None:
        average_ball(self._stencil, combine(1 / (1 + step * self.delta), w, 0.0, w), 1.0, out)

    def dual_norm(self, g: Array, error: float) -> float:
        return float(largest_square(self._stencil, g) ** 0.5 + error)

    def conjugate(self, g: Array, error: float) -> float:
        return self.delta / 2 * (norm(g) + error) ** 2


class WeightedHuber(Penalty):
    """Σ w·ψ(|u|) over the entries, for positive weights. With δ = 0 it is a weighted ℓ1 norm."""

    def __init__(self, weights: Array, delta: float) -> None:
        self._weights, self.delta = Constant(weights), delta
        self._least = float(namespace(weights).min(weights))
        self.homogeneous = not delta

    def value(self, u: Array) -> float:
        return float(namespace(u).sum(self._weights.like(u) * _psi(abs(u), self.delta)))

    def prox_conjugate(self, w: Array, step: float, out: Array) -> None:
        weights = self._weights.like(w)
        out[...] = w * (weights / namespace(w).maximum(abs(w), weights + step * self.delta))

    def dual_norm(self, g: Array, error: float) -> float:
        return float(namespace(g).max(abs(g) / self._weights.like(g))) + error / self._least

    def conjugate(self, g: Array, error: float) -> float:
        if not self.delta:
            return 0.0
        square = float(namespace(g).sum(abs(g) ** 2 / self._weights.like(g)))
        return float(self.delta / 2 * (square**0.5 + error / self._least**0.5) ** 2)
