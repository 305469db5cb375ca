"""Σ W·ψ(|Tx|) over a bank of cosine filters, with weights W that a pilot image sets.

The term is smooth, so a method needs only its gradient, and its dual field is a function of a few
images. One fused pass gives either, and stores neither the weights nor a field. The splittings,
which serve sums and photon counts, hold both as arrays.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, empty, namespace, with_precision
from gpucs.primitives import filter_bank
from gpucs.primitives.filter_bank import FLOOR, TAPS, Images, Sums
from gpucs.primitives.vectors import combine, scaled
from gpucs.priors.filters import CosineBank, correlate, spread
from gpucs.priors.huber import WeightedHuber
from gpucs.priors.penalty import Penalty
from gpucs.priors.term import Term

KNEE = 0.2  # δ, over the mean size ε of the pilot's coefficients
SHARP = 1e40  # a scale at which ψ is the modulus itself


class FieldSummary(NamedTuple):
    """All that the proof asks of a dual field g, from one pass in double precision."""

    adjoint: Array  # Tᴴg, with the term's weight
    peak: float  # max |g|/W
    square: float  # Σ|g|²/W


def sweep(bank: CosineBank, images: Images, scale: float, radius: float, out: Array) -> Sums:
    """The fused pass, between the mixing of any channels and its undoing. `out` may be None."""
    mixed = Images(*(None if each is None else bank.mixed(each) for each in images))
    sums = _filtered(bank, mixed, scale, radius, out)
    if out is not None and (unmixed := bank.mixed(out, undo=True)) is not out:
        out[...] = unmixed
    return sums


def _filtered(bank: CosineBank, images: Images, scale: float, radius: float, out: Array) -> Sums:
    """A volume takes one pass for each filter across the planes."""
    planes = (-1, *(1, *bank.ishape[-bank.dims :])[-2:])

    def run(images: Images, keeps_mean: bool, out: Array) -> Sums:
        *given, out = (None if each is None else each.reshape(planes) for each in (*images, out))
        sums = filter_bank.sweep(Images(*given), scale, radius, keeps_mean, out, True)
        assert sums is not None
        return sums

    if bank.dims < 3:
        return run(images, False, out)
    axis, part, found = len(bank.ishape) - 3, None if out is None else empty(out), []
    for a in range(TAPS):
        bands = (None if each is None else correlate(each, axis, a) for each in images)
        found.append(run(Images(*bands), a > 0, part))
        if out is not None:
            out[...] = spread(part, axis, a) + (out if a else 0)
    values, energies, peaks = zip(*found, strict=True)
    return Sums(sum(values), sum(energies), float(np.max(peaks)))


def centred(bank: CosineBank, x: Array) -> Array:
    """x in double precision, less a part that T ignores, so that no pedestal adds to rounding."""
    x = with_precision(x, np.float64)
    return x - x[tuple(slice(1 if axis in bank.null_axes else None) for axis in range(x.ndim))]


def mean_coefficient(bank: CosineBank, pilot: Array) -> float:
    """ε = mean|Tp|."""
    xp, p = namespace(pilot), centred(bank, pilot)
    if not (largest := float(xp.max(abs(p)))):
        return 0.0
    value = sweep(bank, Images(xp.zeros_like(p), p / largest), SHARP, 1.0, None).value
    return largest * value / SHARP / bank.shape[0]


class PilotedHuber(Penalty):
    """Σ W·ψ(|u|). A dual field is an array or a `FieldSummary`."""

    def __init__(self, bank: CosineBank, pilot: Array, epsilon: float) -> None:
        self.bank, self.pilot, self.epsilon, self.delta = bank, pilot, epsilon, KNEE * epsilon

    def in_units(self, dtype: np.dtype) -> Array:
        """p/ε. The copy in double precision is not kept, since most passes do without it."""
        if np.finfo(dtype).bits == 32:
            return self._single
        return centred(self.bank, self.pilot) / self.epsilon

    @cached_property
    def _single(self) -> Array:
        return with_precision(self.in_units(np.dtype(float)), np.float32)

    @cached_property
    def _stored(self) -> WeightedHuber:
        sizes = abs(self.bank.forward(self.in_units(np.dtype(float))))
        return WeightedHuber(FLOOR + (1 - FLOOR) / (1 + sizes**2), self.delta)

    def prox_conjugate(self, w: Array, step: float, out: Array) -> None:
        self._stored.prox_conjugate(w, step, out)

    def dual_norm(self, g: Array, error: float) -> float:
        if isinstance(g, FieldSummary):
            return g.peak + error / FLOOR
        return self._stored.dual_norm(g, error)

    def conjugate(self, g: Array, error: float) -> float:
        if isinstance(g, FieldSummary):
            return float(self.delta / 2 * (g.square**0.5 + error / FLOOR**0.5) ** 2)
        return self._stored.conjugate(g, error)


class AdaptiveTerm(Term):
    penalty: PilotedHuber
    is_smooth = True

    def __repr__(self) -> str:
        return "Adaptive"

    def times(self, factor: float) -> "AdaptiveTerm":
        return AdaptiveTerm(self.unweighted, self.penalty, factor * self.weight)

    @property
    def curvature(self) -> float:
        """The Hessian is at most this times the `transform`'s TᴴT."""
        return 1 / (self.weight * self.penalty.delta)

    def value(self, x: Array) -> float:
        return self.gradient(x, None)

    def gradient(self, x: Array, out: Array) -> float:
        """out ← the gradient at x, unless `out` is None. It returns the value."""
        return self.weight * self.penalty.delta * self._sweep(x, None, None, 1.0, out).value

    def summary(self, x: Array, v: Array, w: Array, radius: float) -> FieldSummary:
        """Of the field ball(Wψ′(Tx) + Tv) + Tw, where the balls have `radius` times W.

        v or w may be None. T is without the term's weight here.
        """
        sums = self._sweep(x, v, w, radius, out := empty(x))
        return FieldSummary(out, math.sqrt(sums.peak), sums.energy)

    def _sweep(self, x: Array, v: Array, w: Array, radius: float, out: Array) -> Sums:
        penalty = self.penalty
        if np.finfo(x.dtype).bits == 64:  # as in every pass that the proof sees
            x = centred(penalty.bank, x)
        images = Images(penalty.in_units(x.dtype), x, v, w)
        sums = sweep(penalty.bank, images, 1 / penalty.delta, radius, out)
        if out is not None:
            combine(self.weight, out, 0.0, out, out=out)
        return sums

    def adjoint(self, g: Array) -> Array:
        return scaled(1.0, g.adjoint) if isinstance(g, FieldSummary) else super().adjoint(g)

    def typical_entry(self, g: Array) -> float:
        if isinstance(g, FieldSummary):
            return float((g.square / self.size) ** 0.5)  # since W ≤ 1
        return super().typical_entry(g)

    def conjugate(self, g: Array, error: float, scale: float) -> float:
        return self.weight * self.penalty.conjugate(g, error) / scale  # since it is quadratic
