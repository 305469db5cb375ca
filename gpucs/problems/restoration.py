"""Restoring Aᴴy + s = Tᴴg in double precision. The proof rests on this."""

import numpy as np

from gpucs.backend import Array
from gpucs.linear.iterative import Iterative
from gpucs.linear.spectral import Filter, own_basis
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.primitives.dual_bound import add_differences
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.priors import Prior

ROUNDING = 1e-10  # the relative miss of the equality that an iterative restoration may leave


def along(r: Array, image: Array, is_complex: bool) -> Array:
    """The c for which c·image is nearest to r."""
    c = dot(image, r)
    if is_complex:
        c = c + 1j * dot(image * 1j, r)
    return c / dot(image, image)


def restore_exactly(
    A: Operator, prior: Prior, image: Array, y: Array, g: Array, slack: Array
) -> float:
    """By g += T(TᴴT)⁺(Aᴴy + s − Tᴴg), once that difference is in the range of Tᴴ."""
    T = prior.transform
    if image is not None:
        c = along(y, image, y.dtype.kind == "c" and not A.real_domain)
        y -= image * (c if slack is None else c + slack.sum() / dot(image, image))
    miss = A.adjoint(y)
    combine(1.0, miss, -1.0, T.adjoint(g), out=miss)
    if slack is not None and (image is not None or not prior.fused):  # else s must be zero
        miss += slack
    basis, values = own_basis(T), T.eigenvalues(miss)
    assert basis is not None
    phi = Filter(basis, values, values, miss)(miss, 0.0)
    return float(add_differences(prior.stencil, prior.lift(phi), g)) ** 0.5


def restore_iteratively(
    A: Operator, prior: Prior, system: System, y: Array, g: Array, weight: float
) -> float:
    """By moving y and g together, which needs no knowledge of the null space of T."""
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
