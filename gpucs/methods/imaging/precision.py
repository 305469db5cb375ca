"""Steps run in single precision, at twice the speed, for as long as that is enough."""

import math

import numpy as np

from gpucs.backend import Array, with_precision
from gpucs.methods.base import Progress
from gpucs.primitives.vectors import norm
from gpucs.problems.analysis import Analysis

SINGLE_FLOOR = 4e-5  # single-precision steps may prove no smaller gap


def first_type(problem: Analysis, tol: float) -> np.dtype:
    in_range = all(1e-12 < size < 1e12 for size in (problem.typical_curvature, problem.gram_scale))
    in_range &= 1e-12 < problem.misfit.curvature_scale * norm(problem.b) / problem.lam < 1e15
    in_range &= 1e-25 < problem.coefficient_scale < 1e25
    in_range &= (
        float(abs(problem.constants).max()) * problem.gram_scale**0.5
        < 1e4 * problem.coefficient_scale
    )
    if in_range and tol >= 1e-6:
        return np.dtype(np.complex64 if problem.double.kind == "c" else np.float32)
    return problem.double


def is_too_coarse(problem: Analysis, x: Array, unit: float, progress: Progress) -> bool:
    """Whether rounding the image unit·x holds the gap up, or soon will."""
    noise = 1.2e-7 * unit * norm(x) * math.sqrt(problem.gram_scale / x.size)
    cost = problem.lam * problem.prior.size * noise / progress.latest.objective
    near_floor = progress.tol < SINGLE_FLOOR and progress.gap < 5 * SINGLE_FLOOR
    return near_floor or 20 * cost > progress.gap


def has_stalled(progress: Progress) -> bool:
    """A healthy gap falls faster than 1/steps, once a slow start is behind it."""
    since = progress.iterations / (2 if progress.gap < 5e-4 else 6)
    earlier = [done * gap for done, gap in progress.gaps if 0 < done <= since]
    return bool(earlier) and progress.gap * progress.iterations > 1.3 * earlier[-1]


def spoils_the_dual(problem: Analysis, y: Array, progress: Progress) -> bool:
    """Whether the error of Aᴴy in the precision of y would show in the peak of |g|."""
    error = problem.A.adjoint(with_precision(y, np.float64)) - problem.A.adjoint(y)
    return (
        10 * norm(error) / problem.lam / math.sqrt(problem.gram_scale * error.size) > progress.gap
    )
