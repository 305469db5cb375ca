"""`lam="auto"`: walk λ down a warm-started path until an estimate of the error stops falling.

The estimate is the misfit on measurements that were held out. In plain denoising nothing can
stand in for a pixel that is left out, so there the noise level is estimated, and the error by
Stein's formula, with one random probe for the degrees of freedom (Ramani, Blu and Unser,
"Monte-Carlo SURE").
"""

import math
from collections.abc import Callable

import numpy as np

from gpucs.backend import Array, cast, device_of, is_complex, namespace
from gpucs.driver import Limits, Run
from gpucs.methods.base import Method
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.base import Point
from gpucs.problems.least_squares import LeastSquares

import os
K=lambda n,d: float(os.environ.get(n,d))
FEWEST_MEASUREMENTS = 10
STRIDE = K("STRIDE", 2.5)  # between the λ of the walk
LONGEST_WALK = 16

Score = Callable[[float], tuple[float, Point]]


class _Path:
    """Rough solves of one problem, each from the nearest one so far."""

    def __init__(self, problem: LeastSquares, method: Method, limits: Limits) -> None:
        self.problem, self.method, self.limits = problem, method, limits
        self.ends: dict[float, Point] = {}

    def solve(self, lam: float) -> Point:
        nearest = min(self.ends, key=lambda other: abs(math.log(other / lam)), default=None)
        end = rough(self.problem.at(lam), self.method, self.limits, self.ends.get(nearest or 0.0))
        self.ends = {lam: end} | ({} if nearest is None else {nearest: self.ends[nearest]})
        return end


def rough(problem: LeastSquares, method: Method, limits: Limits, start: Point | None) -> Point:
    steps = method.rough_steps and int(K("ST", 1) * method.rough_steps) * (2 if start is None else 1)
    run = Run(problem, method, limits.inner(max(limits.tol, 1e-3), steps))
    return run.sketch(start) if steps else run.finish(start).resume_point()


def choose_lam(problem: LeastSquares, method: Method, limits: Limits) -> tuple[float, Point]:
    """The λ, and a start for the solve on all the measurements."""
    rows, columns = problem.A.shape
    if rows < FEWEST_MEASUREMENTS:
        raise ValueError(
            f"lam='auto' needs at least {FEWEST_MEASUREMENTS} measurements, and b has {rows}. "
            "Pass lam or sigma."
        )
    denoising = problem.A.tight is not None and rows == columns
    score, lam = (_stein if denoising else _held_out)(problem, method, limits)
    tried = {0: score(lam)}
    place = 0
    for direction in (-1, 1):  # downwards, then upwards if the first step down did not help
        while len(tried) < LONGEST_WALK and place * direction >= 0:
            ahead = place + direction
            tried[ahead] = score(lam * STRIDE**ahead)
            # An even score means that λ is still too large to matter.
            if not tried[ahead][0] < tried[place][0] * (1 - 1e-9 * direction):
                break
            place = ahead
            tried = {k: (v[0], v[1] if k == place else None) for k, v in tried.items()}
    offset = 0.0
    if place - 1 in tried and place + 1 in tried:  # the vertex of a parabola in log λ
        below, here, above = (tried[place + k][0] for k in (-1, 0, 1))
        offset = 0.5 * (below - above) / (below + above - 2 * here or 1.0)
    if K("V", 0): print({k: float("%.5g" % v[0]) for k, v in tried.items()})
    return lam * STRIDE ** (place + max(-0.5, min(0.5, offset))), tried[place][1]


def _held_out(problem: LeastSquares, method: Method, limits: Limits) -> tuple[Score, float]:
    xp, b, rows = problem.xp, problem.b.reshape(-1), problem.A.shape[0]
    count = round(rows * (K("SHARE", 0.1) if rows > 1000 else 0.2))
    keys = device_of(b).put(np.random.default_rng(0).random(rows))
    # The few largest measurements carry the outline of a picture. Without one of them the fit
    # would be another problem altogether, so they always stay.
    keys = keys + (xp.abs(b) > K("BIG", 3) * xp.mean(xp.abs(b - xp.mean(b))) + xp.abs(xp.mean(b)))
    held = keys <= xp.sort(keys)[count - 1]
    tested, unseen = problem.A.rows(held), b[held]
    path = _Path(problem.with_data(problem.A.rows(~held), b[~held]), method, limits)

    def score(lam: float) -> tuple[float, Point]:
        end = path.solve(lam)
        miss = combine(1.0, tested.forward(cast(end.x, problem.double)), -1.0, unseen)
        return norm(miss) ** 2, Point(end.x, end.dual, end.slack, memory=method.carry(end))

    return score, problem.first_lam() * K("F", 0.3)


def _stein(problem: LeastSquares, method: Method, limits: Limits) -> tuple[Score, float]:
    b, gain = problem.b, math.sqrt(problem.A.tight or 1.0)
    parts = 2 if is_complex(b) else 1
    noise = noise_level(problem.A.adjoint(b)) / gain or 1e-6 * norm(b) / math.sqrt(b.size)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, *b.shape))
    probe = device_of(b).put(signs[0] + 1j * signs[1] if parts == 2 else signs[0])
    nudge = 0.2 * noise
    nudged = problem.with_data(problem.A, combine(1.0, b, nudge, probe))
    paths = [_Path(each, method, limits) for each in (problem, nudged)]

    def score(lam: float) -> tuple[float, Point]:
        end, other = (path.solve(lam) for path in paths)
        freedom = float(dot(probe, problem.A.forward(cast(other.x - end.x, problem.double)))) / nudge
        return norm(problem.residual(end.x)) ** 2 + 2 * noise**2 * freedom, end

    return score, noise * gain * K("F2", 0.6)


def noise_level(image: Array) -> float:
    """The deviation of white noise in each real part, from the median of the finest details."""
    xp, detail, gain = namespace(image), image, 1.0
    for axis, n in enumerate(image.shape):
        for order in range(1, 3 if n > 4 else 1):  # second differences along each axis
            detail = detail.swapaxes(0, axis)
            detail, gain = (detail[1:] - detail[:-1]).swapaxes(0, axis), gain * (order + 1 + (order == 2))
    sizes = xp.sort(xp.abs(detail.real).reshape(-1))
    return float(sizes[sizes.size // 2]) / 0.6745 / math.sqrt(gain)
