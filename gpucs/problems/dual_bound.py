"""A feasible point of the dual of ½‖Ax − b‖² + λ·Σ|Tx|, from a nearly feasible one.

The dual is: maximise Re⟨r, b⟩ − ½‖r‖² subject to Aᴴr/λ + s = Tᴴg and |g| ≤ 1, with s ≥ 0 if
x ≥ 0 is required and s = 0 if not. A method's own r and g miss the equality. Restoring it pushes
some |g| past 1, and scaling back by the largest costs that much of the bound. So:

1. Douglas-Rachford rounds seek a point of the equality near the balls. They move r as well as g,
   without which there may be no such point, and need no more than the method's own precision.
2. The equality is restored in double precision. The proof rests on this step alone.
3. r is divided by the largest |g|.
"""

from typing import TYPE_CHECKING

import numpy as np

from gpucs.backend import Array, cast, real_type, with_precision
from gpucs.linear.iterative import Iterative
from gpucs.linear.spectral import Filter, own_basis
from gpucs.primitives.dual_bound import add_differences, repair_pass
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.base import Point

if TYPE_CHECKING:
    from gpucs.problems.analysis import Analysis

# How freely r moves, in units of mean|Tx|/λ. Tuned on photographs from 25% of their DCT; an
# iterative solve gets less, because the system's condition grows with it.
FREEDOM, ITERATIVE_FREEDOM = 3000.0, 10.0
ROUNDING = 1e-10  # the relative miss of the equality that an iterative restoration may leave


def feasible_ray(
    problem: "Analysis", point: Point, r: Array, prior_value: float, allowance: float
) -> tuple[float, float]:
    """(Re⟨y, b⟩, ‖y‖) for a y that is feasible at λ = 1. `allowance` is the gap aimed at."""
    y = combine(1 / problem.lam, r, 0.0, r, out=r)
    if point.products is not None:  # the method's own r/λ, in which the error of x is not magnified
        y[...] = point.products
    freedom = FREEDOM if problem.system_type.exact else ITERATIVE_FREEDOM
    weight = freedom * prior_value / problem.prior.groups / problem.lam
    weight = weight or 1 / problem.typical_curvature
    excess = 0.2 * allowance / (problem.lam * prior_value) if prior_value else 0.0
    g, slack = _approach(problem, point, y, weight, excess)
    g, point.dual = with_precision(g, np.float64), None  # it was overwritten; let its memory go
    T = problem.prior.transform
    if T.tight or T.stencil is not None:
        peak = _restore_exactly(problem, y, g, slack)
    else:
        peak = _restore_iteratively(problem, y, g, weight)
    if not peak < np.inf:
        return 0.0, 0.0
    peak = max(peak, 1e-30)  # it is zero if Aᴴy is
    return float(dot(y, problem.b)) / peak, norm(y) / peak


def _approach(
    problem: "Analysis", point: Point, y: Array, weight: float, excess: float
) -> tuple[Array, Array]:
    """Step 1, until no |g| is over 1 + excess or the effort is spent. It updates y in place."""
    A, prior, xp, shift = problem.A, problem.split_prior, problem.xp, point.shift
    precision = real_type(point.dual.dtype)
    target = A.adjoint(with_precision(y, precision))
    system = problem.system(target.dtype, shift)
    g, spare, slack = point.dual, xp.empty_like(point.dual), point.slack
    miss = prior.transform.adjoint(g)
    phi: Array = None
    for left in reversed(range(max(1, point.effort))):
        combine(1.0, target, -1.0, miss, out=miss)
        if slack is not None:
            miss += slack
        phi, moved = system.project(miss, weight, phi)
        lifted = prior.lift(phi)
        if not left:
            break
        out = prior.buffer(phi)
        if float(repair_pass(prior.stencil, lifted, g, spare, out)) <= (1 + excess) ** 2:
            break
        g, spare, miss = spare, g, prior.lower(out)
        if slack is not None:
            slack = xp.maximum(slack - 2 * shift * phi, 0.0) + shift * phi
    add_differences(prior.stencil, lifted, g)
    factor, moved = (-weight, A.forward(phi)) if moved is None else (1.0, moved)
    combine(1.0, y, factor, with_precision(moved, np.float64), out=y)
    return g, None if slack is None else cast(xp.maximum(slack - shift * phi, 0.0), np.float64)


def _restore_exactly(problem: "Analysis", y: Array, g: Array, slack: Array) -> float:
    """Step 2 by g += T(TᴴT)⁺(Aᴴy + s − Tᴴg), once that difference is in the range of Tᴴ."""
    prior, image = problem.prior, problem.mean_image
    T = prior.transform
    if image is not None:
        c = problem.along_mean(y, image)
        y -= image * (c if slack is None else c + problem.xp.sum(slack) / dot(image, image))
    miss = problem.A.adjoint(y)
    combine(1.0, miss, -1.0, T.adjoint(g), out=miss)
    if slack is not None and (image is not None or not prior.fused):  # else s must be zero
        miss += slack
    basis, values = own_basis(T), T.eigenvalues(miss)
    assert basis is not None
    phi = Filter(basis, values, values, miss)(miss, 0.0)
    return float(add_differences(prior.stencil, prior.lift(phi), g)) ** 0.5


def _restore_iteratively(problem: "Analysis", y: Array, g: Array, weight: float) -> float:
    """Step 2 by moving y and g together, which needs no knowledge of the null space of T."""
    A, prior, system = problem.A, problem.prior, problem.system(problem.double)
    T, peak = prior.transform, np.inf
    single = any(part.precision == np.float32 and part.matrix is None for part in (A, T))
    for _ in range(4):
        target = A.adjoint(y)
        miss = target - T.adjoint(g)
        allowed, missed = (1e-5 if single else ROUNDING) * norm(target), norm(miss)
        if peak < np.inf and missed <= allowed:
            return peak
        if isinstance(system, Iterative):
            eta = min(0.1, 0.1 * allowed / missed) if missed else 0.1
            phi = system.iterate(miss, weight, None, min(5 * miss.size + 20, 2000), eta).x
        else:
            phi = system.solve(miss, weight)
        combine(1.0, y, -weight, A.forward(phi), out=y)
        peak = float(add_differences(prior.stencil, prior.lift(phi), g)) ** 0.5
    return np.inf
