"""Least-squares fits, by products alone."""

from typing import NamedTuple

from gpucs.backend import Array
from gpucs.operators import Operator
from gpucs.primitives.vectors import combine, norm


class Fit(NamedTuple):
    residual: Array
    is_least: bool  # whether it is orthogonal to the range of A, to rounding


def fit_residual(A: Operator, b: Array, enough: float = 0.0, steps: int = 500) -> Fit:
    """Shorten b − Ax by conjugate gradients on the normal equations, but not below `enough`."""
    r, p = b.copy(), A.adjoint(b)
    size, gain = norm(p) ** 2, 0.0
    for _ in range(steps):
        length = norm(r)
        if length <= enough:
            break
        if size**0.5 <= 1e-13 * gain * length:
            return Fit(r, True)
        image = A.forward(p)
        curvature = norm(image) ** 2
        if not curvature:
            return Fit(r, True)
        gain = max(gain, curvature**0.5 / norm(p))  # rises towards ‖A‖
        combine(1.0, r, -size / curvature, image, out=r)
        correlation, last = A.adjoint(r), size
        size = norm(correlation) ** 2
        combine(1.0, correlation, size / last, p, out=p)
    return Fit(r, False)


def require_reachable(A: Operator, b: Array, sigma: float, slack: float, what: str) -> None:
    """Refuse ‖Ax − b‖ ≤ sigma + slack if a short least-squares fit shows that no x meets it."""
    fit = fit_residual(A, b, sigma + slack, steps=200)
    if fit.is_least:
        raise unreachable(what, norm(fit.residual))


def unreachable(what: str, least: float) -> ValueError:
    return ValueError(
        f"No x can meet {what}: the measurements are inconsistent, and the least possible "
        f"‖Ax − b‖ is {least:.6g}. Allow for noise with a sigma above that, or with lam."
    )
