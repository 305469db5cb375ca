"""A line search for smooth functions that may be infinite outside their domain."""

import math

from gpucs.backend import Array
from gpucs.errors import NonFiniteError
from gpucs.methods.base import Step
from gpucs.primitives.vectors import combine, read_dot
from gpucs.problems.smooth import Sample, Smooth

DECREASE, FLATNESS = 1e-4, 0.1  # of the strong Wolfe conditions; Fletcher-Reeves needs below ½
TRIALS = 100


def report(sample: Sample, count: int = 1) -> Step:
    return Step(lambda: sample, count=count)


def wolfe(problem: Smooth, at: Sample, d: Array, guess: float) -> tuple[Sample, float]:
    """A point along d that meets the strong Wolfe conditions, and the multiple of d that it is.

    Secant steps on the slope, so it is exact on a quadratic. If rounding or the domain's edge allow
    no such point, it gives the best one found, which may be `at` itself.
    """
    first = read_dot(at.g, d)
    best, low, at_low, high, at_high, t = at, 0.0, first, math.inf, math.inf, guess
    for trial in range(TRIALS if first < 0 else 0):
        new = problem.at(combine(1.0, at.x, t, d))
        slope = read_dot(new.g, d) if new.inside else math.inf
        lower = new.inside and problem.change(at, new) <= DECREASE * t * first
        flatness = FLATNESS if trial else 1e-9  # a guess gets one secant
        if lower and abs(slope) <= -first * flatness:
            return new, t
        if slope < 0 and (lower or problem.change(at, new) == 0):
            best, low, at_low = new if lower else best, t, slope
        else:
            high, at_high = t, slope
        if high == math.inf:
            if t > 1e40 * guess:
                raise NonFiniteError("fun falls without end along a line, so it has no minimum.")
            t = min(100 * t, t * first / (first - slope)) if slope > first else 100 * t
        elif high - low <= 1e-14 * high:
            break
        elif 0 < at_high < math.inf and trial % 3 != 2:
            t = low + (high - low) * max(1e-3, at_low / (at_low - at_high))
        else:
            t = (low + high) / 2 if low else high / 8
    return best, low
