"""The vector updates of near-circulant splitting, each one pass.

The passes over measurements move the residual r by the last step's `image`, and take the misfit's
dual y from the proximal map of its conjugate. Then

    image ← 2y − h;   h ← h + relax·(y − h);   mean ← mean + share·(y − mean).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, kernels, on_host, threads
from gpucs.primitives.jit import compiled, inlined
from gpucs.primitives.vectors import LIGHT, reals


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
    _run(_squares, "squares_step", *step)


def counts_step(step: DualStep, counts: Array) -> None:
    """y solves y = h − σ(μ − n/(1 + y)), for counts n of mean μ = n − r. Where n is zero, it is
    h − σμ within [−1, 0].
    """
    _run(_counts, "counts_step", *step, counts)


def right_side(
    pull: Array, normal: Array, x: Array, a: float, b: float, c: float, q: Array
) -> None:
    """pull ← a·pull + b·normal + c·x;   q += pull."""
    _run(_right_side, "right_side", pull, normal, x, a, b, c, q)


def accumulate(change: Array, x: Array, unit: float, keep: float, total: Array) -> None:
    """total ← keep·total + change;   change += unit·x."""
    _run(_accumulate, "accumulate", change, x, unit, keep, total)


def average_slack(v: Array, shift: float, share: float, mean: Array) -> None:
    """Move `mean` this share of the way to the multiplier of x ≥ 0, shift·max(−v, 0)."""
    _run(_average_slack, "average_slack", v, shift, share, mean)


def _run(loop: Callable[..., None], kernel: str, *arguments: Any) -> None:
    """Each pass treats the parts of a complex number alike."""
    like = reals(arguments[0])
    scalar = like.dtype.type if on_host(like) else float
    flat = [reals(a) if getattr(a, "ndim", 0) else scalar(a) for a in arguments]
    if on_host(like):
        threads.share(loop, like.size, 2 * like.size // LIGHT, *flat)
    else:
        kernels.launch_over(f"splitting:{kernel}", like, like.size, like.size, *flat)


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
    start: int, stop: int, pull: Array, normal: Array, x: Array, a: float, b: float, c: float,
    q: Array,
) -> None:  # fmt: skip
    pull, normal, x, q = pull[start:stop], normal[start:stop], x[start:stop], q[start:stop]
    for i in range(x.size):
        pull[i] = a * pull[i] + b * normal[i] + c * x[i]
        q[i] += pull[i]


@compiled
def _accumulate(
    start: int, stop: int, change: Array, x: Array, unit: float, keep: float, total: Array
) -> None:
    change, x, total = change[start:stop], x[start:stop], total[start:stop]
    for i in range(x.size):
        total[i] = keep * total[i] + change[i]
        change[i] += unit * x[i]


@compiled
def _average_slack(
    start: int, stop: int, v: Array, shift: float, share: float, mean: Array
) -> None:
    v, mean = v[start:stop], mean[start:stop]
    for i in range(v.size):
        mean[i] += share * (shift * max(-v[i], np.float32(0)) - mean[i])
