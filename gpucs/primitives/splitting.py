"""The vector updates of near-circulant splitting, each one pass.

The passes over measurements move the residual r by the last step's `image`, and take the misfit's
dual y from the proximal map of its conjugate. Then

    image ← 2y − h;   h ← h + relax·(y − h);   mean ← mean + share·(y − mean).
"""

from typing import NamedTuple

import numpy as np

from gpucs.backend import Array
from gpucs.primitives.jit import compiled, inlined
from gpucs.primitives.vectors import elementwise


class DualStep(NamedTuple):
    """The arguments of a pass over measurements."""

    r: Array
    image: Array
    h: Array
    mean: Array
    move: float  # r ← r − move·image
    sigma: float
    relax: float
    share: float


def squares_step(step: DualStep) -> None:
    """y = (h + σr)/(1 + σ)."""
    elementwise(_squares, "splitting:squares_step", *step)


def counts_step(step: DualStep, counts: Array) -> None:
    """y solves y = h − σ(μ − n/(1 + y)), for counts n of mean μ = n − r. Where n is zero, it is
    h − σμ within [−1, 0].
    """
    elementwise(_counts, "splitting:counts_step", *step, counts)


def right_side(
    part: Array, normal: Array, x: Array, a: float, b: float, c: float, q: Array
) -> None:
    """part ← a·part + b·normal + c·x;   q += part."""
    elementwise(_right_side, "splitting:right_side", part, normal, x, a, b, c, q)


def accumulate(change: Array, x: Array, unit: float, keep: float, total: Array) -> None:
    """total ← keep·total + change;   change += unit·x."""
    elementwise(_accumulate, "splitting:accumulate", change, x, unit, keep, total)


@compiled
def _squares(
    start: int, stop: int, r: Array, image: Array, h: Array, mean: Array,
    move: float, sigma: float, relax: float, share: float,
) -> None:  # fmt: skip
    r, image, h, mean = r[start:stop], image[start:stop], h[start:stop], mean[start:stop]
    rate = sigma / (np.float32(1) + sigma)
    for i in range(r.size):
        r[i] -= move * image[i]
        _relax(i, rate * (r[i] - h[i]), relax, share, image, h, mean)


@compiled
def _counts(
    start: int, stop: int, r: Array, image: Array, h: Array, mean: Array,
    move: float, sigma: float, relax: float, share: float, counts: Array,
) -> None:  # fmt: skip
    r, image, h, mean = r[start:stop], image[start:stop], h[start:stop], mean[start:stop]
    counts, zero, one, two = counts[start:stop], np.float32(0), np.float32(1), np.float32(2)
    for i in range(r.size):
        r[i] -= move * image[i]
        t, product = one + h[i] - sigma * (counts[i] - r[i]), sigma * counts[i]
        root = np.sqrt(t * t + two * two * product)
        quotient = (root + t) / two if t >= 0 else two * product / (root - t)  # n/μ, uncancelled
        y = quotient - one if product > 0 else min(quotient - one, zero)
        _relax(i, y - h[i], relax, share, image, h, mean)


@inlined
def _relax(
    i: int, change: float, relax: float, share: float, image: Array, h: Array, mean: Array
) -> None:
    y = h[i] + change
    image[i] = y + change
    h[i] += relax * change
    mean[i] += share * (y - mean[i])


@compiled
def _right_side(
    start: int, stop: int, part: Array, normal: Array, x: Array, a: float, b: float, c: float,
    q: Array,
) -> None:  # fmt: skip
    part, normal, x, q = part[start:stop], normal[start:stop], x[start:stop], q[start:stop]
    for i in range(x.size):
        part[i] = a * part[i] + b * normal[i] + c * x[i]
        q[i] += part[i]


@compiled
def _accumulate(
    start: int, stop: int, change: Array, x: Array, unit: float, keep: float, total: Array
) -> None:
    change, x, total = change[start:stop], x[start:stop], total[start:stop]
    for i in range(x.size):
        total[i] = keep * total[i] + change[i]
        change[i] += unit * x[i]
