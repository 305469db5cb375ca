"""Steps run in single precision, at twice the speed, for as long as that is enough."""

import math

import numpy as np

from gpucs.backend import Array, with_precision
from gpucs.methods.base import Progress
from gpucs.primitives.vectors import norm
from gpucs.problems.analysis import Analysis

SINGLE_EPSILON = 1.2e-7
LARGE_GAP = 0.1  # above which a slow fall is common in any precision


def first_type(problem: Analysis, tol: float) -> np.dtype:
    """Single precision, unless `tol` or a scale of the problem is beyond it."""
    scale = problem.coefficient_scale
    largest_dual = problem.misfit.curvature_scale * norm(problem.b) / problem.lam
    pedestal = float(abs(problem.constants).max()) * problem.gram_scale**0.5
    fits = (
        tol >= 1e-6
        and 1e-12 < problem.typical_curvature < 1e12
        and 1e-12 < problem.gram_scale < 1e12
        and 1e-12 < largest_dual < 1e15
        and 1e-25 < scale < 1e25
        and pedestal < 1e4 * scale
    )
    if fits:
        return np.dtype(np.complex64 if problem.double.kind == "c" else np.float32)
    return problem.double


def is_too_coarse(problem: Analysis, x: Array, unit: float, progress: Progress) -> bool:
    """Whether rounding the image unit·x adds more than a twentieth of the gap to the prior."""
    noise = SINGLE_EPSILON * unit * norm(x) * math.sqrt(problem.gram_scale / x.size)
    cost = problem.lam * problem.prior.size * noise / progress.latest.objective
    return 20 * cost > progress.gap


def has_stalled(progress: Progress) -> bool:
    """Whether steps·gap has clearly risen. A healthy gap falls faster than 1/steps.

    A large gap is compared with a much earlier one, since a slow start is common.
    """
    since = progress.iterations / (2 if progress.gap < 5e-4 else 6)
    earlier = [done * gap for done, gap in progress.gaps if 0 < done <= since]
    return bool(earlier) and progress.gap * progress.iterations > 1.3 * earlier[-1]


def spoils_the_dual(problem: Analysis, y: Array, progress: Progress) -> bool:
    """Whether the error of Aᴴy in single precision would show in the dual norm."""
    error = problem.A.adjoint(y) - problem.A.adjoint(with_precision(y, np.float32))
    in_fields = norm(error) / problem.lam / math.sqrt(problem.gram_scale * error.size)
    return 10 * in_fields > progress.gap
