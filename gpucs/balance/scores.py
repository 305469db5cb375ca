"""Estimates of the error at one λ, from rough solves along a warm-started path.

The estimate is the misfit on measurements that were held out. Where b is a whole picture, leaving
pixels out would lose them for good or cost the exact solve. There it is Stein's formula, with one
random probe for the degrees of freedom (Ramani, Blu and Unser, "Monte-Carlo SURE").
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, copied, device_of
from gpucs.balance import noise
from gpucs.driver import Limits, Run
from gpucs.linear.spectral import pseudo_inverse
from gpucs.methods.base import Method
from gpucs.operators.bases import FOURIER, PIXELS
from gpucs.primitives.vectors import norm, read_dot, reals
from gpucs.problems.base import Point
from gpucs.problems.penalised import Penalised

# Tuned on the pictures that bench/choosing.py lists for that.
HELD_OUT_STEPS, STEIN_STEPS = 1.5, 0.7  # for each λ, in units of the method's `rough_steps`
SHARE, SMALL_SHARE = 0.1, 0.2  # that is held out, of over and under 1000 measurements
OUTLINE = 10.0  # measurements this many times larger than most are never held out
OUTLIER = 10.0  # a squared miss counts by its logarithm beyond this many medians
EXACT = 0.01  # a misfit of this share of the miss; a smaller λ would only be slower
KEPT = 0.1  # the weight of that share of a miss which a fit absorbs
FEWEST_PIXELS = 1000  # from which a blurred picture shows its noise
LOST = 0.04  # the share of a misfit that counts as detail
LOST_OFF_GRID = 0.5  # the same on a trajectory; tuned on the liver and the spiral of bench/mri.py
NUDGE = 0.2  # the size of Stein's probe, in deviations of the noise
FAINT = 0.05  # below this share of a blur's greatest power, a frequency's error counts for less
UNSEEN = 1.1  # so the noise that x keeps counts this many times, for what it leaves there
WHOLE_STEPS = 2000  # at most, in a solve that only compares λ; sampled pictures need far fewer
SAME = 0.01  # distances that differ by less than this share are equal
NORMAL_MEDIAN = 0.455  # of the square of a standard normal number


class Trial(NamedTuple):
    error: float
    end: Point
    useful: float  # about the λ at which what is left unexplained would start to enter x
    is_exact: bool = False  # whether x fits the data that it saw
    terms: Array = None  # of the error, one for each measurement that was held out


class Score:
    first: float  # the λ to start from

    def __call__(self, lam: float) -> Trial:
        raise NotImplementedError

    def doubt(self, best: Trial) -> str | None:
        """Why the least score may not mark the best λ."""
        raise NotImplementedError


class _Path:
    """Solves of one problem, each from the nearest λ so far. An `effort` makes them rough."""

    def __init__(self, problem: Penalised, method: Method, limits: Limits, effort: float) -> None:
        self.problem, self.method, self.limits = problem, method, limits
        self.steps = round(effort * (method.rough_steps(problem) or 0)) or None
        self.ends: dict[float, Point] = {}

    def solve(self, lam: float, most_steps: int | None = None) -> Point:
        self.ends = dict(sorted(self.ends.items(), key=lambda end: abs(math.log(end[0] / lam)))[:1])
        start = next(iter(self.ends.values()), None)
        steps = self.steps and self.steps * (2 if start is None else 1)
        limits = self.limits.inner(max(self.limits.tol, 1e-3), steps or most_steps)
        run = Run(self.problem.at(lam), self.method, limits)
        self.ends[lam] = run.sketch(start) if steps else run.finish(start).resume_point()
        if run.status == "interrupted":
            raise KeyboardInterrupt
        return self.ends[lam]


class HeldOut(Score):
    def __init__(self, problem: Penalised, method: Method, limits: Limits) -> None:
        xp, b, rows = problem.xp, problem.b.reshape(-1), problem.A.shape[0]
        keys = device_of(b).put(np.random.default_rng(0).random(rows))
        # The few largest measurements carry the outline of a picture. Without one of them the fit
        # would be another problem altogether, so they always stay.
        keys = keys + (xp.abs(b) > OUTLINE * xp.mean(xp.abs(b - xp.mean(b))) + xp.abs(xp.mean(b)))
        held = keys <= xp.sort(keys)[round(rows * (SHARE if rows > 1000 else SMALL_SHARE)) - 1]
        self.tested, self.unseen = problem.A.rows(held), problem.misfit.rows(held)
        self.seen = problem.with_data(problem.A.rows(~held), problem.misfit.rows(~held))
        # Where samples crowd, as at the centre of a trajectory, each says less of the error in x.
        areas = problem.A.areas(b)
        areas = None if areas is None else areas.reshape(-1) / xp.mean(areas)
        self.areas = (1.0, 1.0) if areas is None else (areas[held], areas[~held])
        sampled = problem.A.basis not in (None, PIXELS)
        self.lost = LOST * sampled if areas is None else LOST_OFF_GRID
        self.known = self.unseen.deviations() is not None
        self.path = _Path(self.seen, method, limits, HELD_OUT_STEPS)
        self.first, self.scale, self.least_misfit = 0.3 * problem.first_lam(), 0.0, math.inf

    def _squares(self, x: Array) -> Array:
        image = self.tested.forward(cast(x, self.seen.double))
        return self.unseen.squares(self.unseen.residual(image)).reshape(-1) * self.areas[0]

    def __call__(self, lam: float) -> Trial:
        xp, seen, end = self.seen.xp, self.seen, self.path.solve(lam)
        squares = self._squares(end.x)
        # Counts say their own noise, and where most are zero the typical miss would not.
        median = NORMAL_MEDIAN if self.known else float(xp.sort(squares)[squares.size // 2])
        self.scale = self.scale or OUTLIER * median or float(xp.max(squares)) or 1.0
        misfit = float(
            xp.mean(seen.misfit.squares(seen.residual(end.x)).reshape(-1) * self.areas[1])
        )
        terms, miss = xp.log1p(squares / self.scale), median / NORMAL_MEDIAN
        # Noise shows in the typical miss or in what no λ fits. Misfit beyond that is error too.
        self.least_misfit = min(self.least_misfit, misfit)
        excess = max(0.0, misfit**0.5 - max(miss, self.least_misfit) ** 0.5)
        error = float(xp.mean(terms)) + excess**2 / self.scale
        if seen.A.basis == PIXELS or self.known:  # the noise that x keeps of these is error too
            error *= 1 + KEPT * max(0.0, 1 - (misfit / (float(xp.mean(squares)) or 1.0)) ** 0.5)
        error += self.lost * misfit / self.scale  # and in a transform, the detail that x gives up
        useful = (miss * seen.misfit.stiffness) ** 0.5 * seen.weakest_pull
        return Trial(error, end.carried(), useful, misfit < EXACT * median, terms)

    def doubt(self, best: Trial) -> str | None:
        xp = self.seen.xp
        gains = xp.log1p(self._squares(self.seen.flat()) / self.scale) - best.terms
        mean = float(xp.mean(gains))
        if mean * gains.size > norm(gains - mean):  # one standard error
            return None
        return "no λ predicts the measurements that were held out clearly better than a flat x does"


def least_invented(
    problem: Penalised, method: Method, limits: Limits, lams: Iterable[float]
) -> tuple[float, Point]:
    """The one of these rising λ whose x is nearest to b with the rest of its transform left flat.

    That distance is the error, but for a constant, if what x adds to the samples is mere chance.
    Each solve starts afresh: the objective is nearly level along such additions, so they stay.
    """
    A, flat = problem.A, problem.flat()
    power = float(problem.xp.max(A.eigenvalues(flat)))
    filled = flat + A.adjoint(problem.residual(flat)) / power
    steps = min(WHOLE_STEPS, limits.max_iter or method.default_max_iter)
    least, misfit = math.inf, -math.inf
    for lam in lams:
        end = _Path(problem, method, limits, 0.0).solve(lam, steps)
        if (distance := norm(end.x - filled)) < (1 - SAME) * least:
            least, best = distance, (lam, end)
        # The misfit is a part of the distance, and grows with λ until the prior is 0.
        before, misfit = misfit, norm(problem.residual(end.x))
        if not before < (1 - SAME) * misfit or misfit >= (1 - SAME) * least * power**0.5:
            break
    return best


class Stein(Score):
    """For denoising and blurs. It estimates the error of x in the frequencies that A passes."""

    @staticmethod
    def suits(problem: Penalised) -> bool:
        """Whether b is a whole picture, from which its noise can be read."""
        A = problem.A
        blurs = A.basis == FOURIER and A.oshape == A.ishape and A.shape[0] >= FEWEST_PIXELS
        return A.shape[0] == A.shape[1] and (A.tight is not None or (blurs and max(A.oshape) > 8))

    def __init__(self, problem: Penalised, method: Method, limits: Limits) -> None:
        A, b, deviations = problem.A, problem.b, problem.misfit.deviations()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], b.shape)
        if deviations is not None:
            probe, self._doubt = device_of(b).put(signs) * deviations, None
        elif A.tight is None:
            probe, self._doubt = noise.sample(b, blurred=True)
        else:
            probe, self._doubt = noise.sample(A.adjoint(b), blurred=False)
            probe = None if probe is None else A.forward(probe) / A.tight
        if probe is None:
            probe = cast(device_of(b).put(signs), b.dtype) * (1e-6 * norm(b) / math.sqrt(b.size))
        nudged = problem.with_data(A, problem.misfit.moved(NUDGE * probe))
        self.problem, self.probe = problem, probe
        shift = 0.0 if A.tight else FAINT * float(A.eigenvalues(b).max())
        self.sharpen = None if A.tight else pseudo_inverse(A, b, shift)
        effort = STEIN_STEPS if A.tight else HELD_OUT_STEPS
        self.paths = [_Path(each, method, limits, effort) for each in (problem, nudged)]
        typical = norm(probe) / math.sqrt(reals(probe).size)
        self.first = 0.6 * typical * problem.misfit.stiffness * problem.weakest_pull

    def __call__(self, lam: float) -> Trial:
        problem, (end, other) = self.problem, (path.solve(lam) for path in self.paths)
        change = problem.A.forward(cast(other.x - end.x, problem.double))
        r = problem.residual(end.x)
        kept = 2 * read_dot(self._weighed(self.probe), change) / NUDGE
        error = read_dot(self._weighed(r), r) + (kept if self.sharpen is None else UNSEEN * kept)
        return Trial(error, end, self.first)

    def _weighed(self, v: Array) -> Array:
        """An error in Ax, with the blur undone as far as that is stable."""
        return v if self.sharpen is None else self.sharpen(copied(v), 0.0)

    def doubt(self, best: Trial) -> str | None:
        return self._doubt
