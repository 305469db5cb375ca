"""`lam="auto"`: walk λ down a warm-started path until an estimate of the error stops falling.

The estimate is the misfit on measurements that were held out. In plain denoising nothing can
stand in for a pixel that is left out, so there the noise level is estimated, and the error by
Stein's formula, with one random probe for the degrees of freedom (Ramani, Blu and Unser,
"Monte-Carlo SURE").
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, device_of, is_complex, namespace
from gpucs.driver import Limits, Run
from gpucs.methods.base import Method
from gpucs.primitives.vectors import dot, norm, reals
from gpucs.problems.base import Point
from gpucs.problems.penalised import Penalised

FEWEST_MEASUREMENTS = 10
# Tuned on four photographs at two noise levels: denoised, and from 25% of their DCT.
STRIDE, LONGEST_WALK = 2.5, 16  # the ratio between the λ of the walk, and their count
HELD_OUT_STEPS, STEIN_STEPS = 2, 1  # for each λ, in units of the method's `rough_steps`
OUTLINE = 10.0  # measurements this many times larger than most are never held out
SHADE = 0.96  # a picture's own detail can only inflate the estimate of the noise
NUDGE = 0.2  # the size of Stein's probe, in deviations of the noise
NORMAL_MEDIAN = 0.455  # of the square of a standard normal number
OUTLIER = 10.0  # a squared miss counts by its logarithm beyond this many medians
# Levels of `Trial.fit`. The walk passes a worse score downwards above LOOSE, and upwards below
# CLOSE. Below EXACT, a smaller λ would only be slower. Tuned on blurs and sampled transforms too.
LOOSE, CLOSE, EXACT = 2.0, 0.5, 0.01
PATIENCE = 5  # strides past the best score; with many measurements `fit` is near 2 at every λ


class Trial(NamedTuple):
    error: float
    end: Point
    fit: float = 1.0  # `misfit` over the median squared miss
    misfit: float = 0.0  # the mean square on the measurements that it saw
    miss: float = 0.0  # and on those held out

    def neglects(self, other: "Trial") -> bool:
        """Zero may predict the small measurements best, while it loses the picture's outline."""
        return self.misfit > 2 * max(self.miss, other.misfit)


Score = Callable[[float], Trial]


class _Path:
    """Rough solves of one problem, each from the nearest λ so far."""

    def __init__(self, problem: Penalised, method: Method, limits: Limits, effort: int) -> None:
        self.problem, self.method, self.limits = problem, method, limits
        self.steps = effort * (method.rough_steps(problem) or 0) or None
        self.ends: dict[float, Point] = {}

    def solve(self, lam: float) -> Point:
        self.ends = dict(sorted(self.ends.items(), key=lambda end: abs(math.log(end[0] / lam)))[:1])
        start = next(iter(self.ends.values()), None)
        steps = self.steps and self.steps * (2 if start is None else 1)
        limits = self.limits.inner(max(self.limits.tol, 1e-3), steps)
        run = Run(self.problem.at(lam), self.method, limits)
        self.ends[lam] = run.sketch(start) if steps else run.finish(start).resume_point()
        if run.status == "interrupted":
            raise KeyboardInterrupt
        return self.ends[lam]


class Choice(NamedTuple):
    lam: float
    start: Point  # for the solve on all the measurements
    interrupted: bool = False


def choose_lam(problem: Penalised, method: Method, limits: Limits) -> Choice:
    rows, columns = problem.A.shape
    if rows < FEWEST_MEASUREMENTS:
        raise ValueError(
            f"lam='auto' needs at least {FEWEST_MEASUREMENTS} measurements, and b has {rows}. "
            "Pass lam or sigma."
        )
    denoising = problem.A.tight is not None and rows == columns
    score, lam = (_stein if denoising else _held_out)(problem, method, limits)
    place, best = 0, score(lam)
    scores = {0: best.error}
    try:
        for direction in (-1, 1):  # downwards, then upwards if that did not help
            at, trial = 0, best
            while len(scores) < LONGEST_WALK and place * direction >= 0:
                if direction < 0 and trial.fit < EXACT:
                    break
                at += direction
                trial = score(lam * STRIDE**at)
                scores[at] = trial.error
                short_of_it = trial.fit > LOOSE if direction < 0 else trial.fit < CLOSE
                # An even score on the way down means that λ is still too large to matter.
                lower = trial.error < best.error * (1 - 1e-9 * direction)
                if best.neglects(trial) or (lower and not trial.neglects(best)):
                    place, best = at, trial
                elif not short_of_it or abs(at - place) >= PATIENCE:
                    break
    except KeyboardInterrupt:
        return Choice(lam * STRIDE**place, best.end, interrupted=True)
    offset = 0.0
    if place - 1 in scores and place + 1 in scores:  # the vertex of a parabola in log λ
        below, here, above = (scores[place + k] for k in (-1, 0, 1))
        offset = 0.5 * (below - above) / (below + above - 2 * here or 1.0)
    return Choice(lam * STRIDE ** (place + max(-0.5, min(0.5, offset))), best.end)


def _held_out(problem: Penalised, method: Method, limits: Limits) -> tuple[Score, float]:
    xp, b, rows = problem.xp, problem.b.reshape(-1), problem.A.shape[0]
    count = round(rows * (0.1 if rows > 1000 else 0.2))
    keys = device_of(b).put(np.random.default_rng(0).random(rows))
    # The few largest measurements carry the outline of a picture. Without one of them the fit
    # would be another problem altogether, so they always stay.
    keys = keys + (xp.abs(b) > OUTLINE * xp.mean(xp.abs(b - xp.mean(b))) + xp.abs(xp.mean(b)))
    held = keys <= xp.sort(keys)[count - 1]
    tested, unseen = problem.A.rows(held), problem.misfit.rows(held)
    seen = problem.with_data(problem.A.rows(~held), problem.misfit.rows(~held))
    path = _Path(seen, method, limits, HELD_OUT_STEPS)

    scale, least_misfit = 0.0, math.inf

    def score(lam: float) -> Trial:
        nonlocal scale, least_misfit
        end = path.solve(lam)
        squares = unseen.squares(unseen.residual(tested.forward(cast(end.x, problem.double))))
        median = float(xp.sort(squares)[count // 2])
        scale = scale or OUTLIER * median or float(xp.max(squares)) or 1.0
        misfit = float(xp.mean(seen.misfit.squares(seen.residual(end.x))))
        error = float(xp.sum(xp.log(1 + squares / scale)))
        # Noise shows in the typical miss or in what no λ fits. Misfit beyond that is error too.
        least_misfit = min(least_misfit, misfit)
        noise = max(median / NORMAL_MEDIAN, least_misfit)
        error += count * max(0.0, misfit**0.5 - noise**0.5) ** 2 / scale
        fit = misfit / median if median else 1.0
        return Trial(error, end.carried(), fit, misfit, float(xp.mean(squares)))

    return score, problem.first_lam() * 0.3


def _stein(problem: Penalised, method: Method, limits: Limits) -> tuple[Score, float]:
    b, gain = problem.b, math.sqrt(problem.A.tight or 1.0)
    noise = problem.misfit.deviations()
    if noise is None:
        noise = SHADE * noise_level(problem.A.adjoint(b)) / gain
        noise = noise or 1e-6 * norm(b) / math.sqrt(b.size)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, *b.shape))
    probe = device_of(b).put(signs[0] + 1j * signs[1] if is_complex(b) else signs[0]) * noise
    nudged = problem.with_data(problem.A, problem.misfit.moved(NUDGE * probe))
    paths = [_Path(each, method, limits, STEIN_STEPS) for each in (problem, nudged)]

    def score(lam: float) -> Trial:
        end, other = (path.solve(lam) for path in paths)
        response = dot(probe, problem.A.forward(cast(other.x - end.x, problem.double))) / NUDGE
        return Trial(norm(problem.residual(end.x)) ** 2 + 2 * float(response), end)

    typical = norm(probe) / math.sqrt(reals(probe).size)
    return score, 0.6 * typical * gain * problem.misfit.stiffness / math.sqrt(problem.gain)


def noise_level(image: Array) -> float:
    """The deviation of white noise in each real part, from the median of the finest details."""
    xp, detail, gain = namespace(image), image, 1.0
    for axis, n in enumerate(image.shape):
        if n > 8:  # fourth differences, whose weights 1, −4, 6, −4, 1 multiply the variance by 70
            d = detail.swapaxes(0, axis)
            d = d[4:] + d[:-4] - 4 * (d[3:-1] + d[1:-3]) + 6 * d[2:-2]
            detail, gain = d.swapaxes(0, axis), 70 * gain
    sizes = xp.sort(xp.abs(detail.real).reshape(-1))
    return float(sizes[sizes.size // 2]) / 0.6745 / math.sqrt(gain)
