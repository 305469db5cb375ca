"""Least-squares fits, by products alone."""

import warnings
from typing import NamedTuple

from gpucs.backend import Array, namespace
from gpucs.operators import Operator
from gpucs.operators.sizes import column_sizes
from gpucs.operators.views import ColumnScaled
from gpucs.primitives.vectors import combine, norm, ratio

PATIENCE = 10  # steps without a gain, once the fit is near rounding
CRAWL = 20  # times its latest gain, that a fit still has to go


class Fit(NamedTuple):
    x: Array
    residual: Array
    is_least: bool  # whether it is orthogonal to the range of A, nearly to rounding


def fit(A: Operator, b: Array, enough: float = 0.0, steps: int = 500) -> Fit:
    """Shorten b − Ax by conjugate gradients on the normal equations, but not below `enough`.

    The columns of A should be of like sizes.
    """
    xp, r, p = namespace(b), b.copy(), A.adjoint(b)
    x, size, gain, idle = xp.zeros_like(p), norm(p) ** 2, 0.0, 0
    best, least = Fit(x, b, False), 1.0
    for _ in range(steps):
        length = norm(r)
        if length <= max(enough, 1e-30 * norm(b)):
            return Fit(x, r, False)
        image = A.forward(p)
        if not (curvature := norm(image) ** 2):
            return Fit(x, r, True)
        gain = max(gain, curvature**0.5 / norm(p))  # rises towards ‖A‖
        slant, idle = size**0.5 / gain / length, idle + 1
        if slant < min(least, 1000 * A.rounding):
            best, least, idle = Fit(x, r.copy(), True), slant, 0
        if best.is_least and (idle >= PATIENCE or least <= A.rounding / r.size**0.5):
            break
        x = combine(1.0, x, size / curvature, p)
        combine(1.0, r, -size / curvature, image, out=r)
        correlation, last = A.adjoint(r), size
        size = norm(correlation) ** 2
        combine(1.0, correlation, size / last, p, out=p)
    return best if best.is_least else Fit(x, r, False)


def unit_scales(A: Operator, like: Array) -> Array:
    """What gives each column about unit length. `like` is a vector of measurements."""
    return ratio(1.0, column_sizes(A, namespace(like).ones_like(like)))


def require_reachable(A: Operator, b: Array, sigma: float, slack: float, what: str) -> None:
    """Refuse ‖Ax − b‖ ≤ sigma + slack if a short least-squares fit shows that no x meets it.

    Warn if that fit only crawls towards it.
    """
    enough = sigma + slack
    found = fit(A, b, enough, steps=200)
    if not found.is_least and (not sigma or norm(found.residual) <= enough):
        return
    A = ColumnScaled(A, unit_scales(A, b))  # some columns may only be in small units
    was_least, found = found.is_least, fit(A, found.residual, enough, steps=200)
    if was_least and found.is_least:
        raise unreachable(what, norm(found.residual))
    if sigma and (first := norm(found.residual)) > enough:
        second = norm(fit(A, found.residual, enough, steps=50).residual)
        if second - enough > CRAWL * (first - second):
            warnings.warn(
                f"{what} may be out of reach: a least-squares fit levels off near ‖Ax − b‖ = "
                f"{second:.4g}. The solve will be slow and will fit the noise. Pass a sigma above "
                "that, or lam.",
                stacklevel=2,
            )


def unreachable(what: str, least: float) -> ValueError:
    return ValueError(
        f"No x can meet {what}: the measurements are inconsistent, and the least possible "
        f"‖Ax − b‖ is {least:.6g}. Allow for noise with a sigma above that, or with lam."
    )
