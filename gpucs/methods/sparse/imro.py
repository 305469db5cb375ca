"""IMRO: proximal quasi-Newton steps in a metric that is the identity minus rank one.

Chapter 4 of Karimi's thesis, "On the relationship between conjugate gradient and optimal
first-order methods for convex optimization". Each step minimises

    ⟨∇f(x), y − x⟩ + ½(y − x)ᵀH(y − x) + λ‖y‖₁,   H = σ(I − uuᵀ),

so the thesis's u is √σ times the one here. The variants differ in how they choose σ and u.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gpucs.backend import Array, Scalar, namespace
from gpucs.methods.sparse.proximal import Iterate, ProximalMethod, Terms
from gpucs.primitives.breakpoints import rank_one_prox
from gpucs.primitives.vectors import combine, dot, ratio, scaled

MEMORY = 20  # IMRO-2D must beat the worst of this many past objectives


def _step(terms: Terms, at: Iterate, sigma: Scalar, u: Array) -> Array:
    centre = combine(1.0, at.x, 1 / sigma, at.correlation)
    return rank_one_prox(at.x, centre, u, 1 / sigma, terms.weights, terms.nonneg)


def _within_ball(u: Array) -> Array:
    """u, shortened if need be so that H stays positive definite in floating point."""
    limit = 1 - 100 * float(np.finfo(u.dtype).eps)
    return scaled(namespace(u).maximum(dot(u, u) / limit, 1.0) ** -0.5, u)


def _along_last_step(now: Iterate, old: Iterate, sigma: float) -> Array:
    """Equation 4.23: H ⪰ AᴴA, with equality along v, the step from `old` to `now`."""
    v = combine(1.0, now.x, -1.0, old.x)
    w = combine(1.0, v, 1 / sigma, combine(1.0, now.correlation, -1.0, old.correlation))
    excess = dot(v, w)
    return _within_ball(scaled(ratio(excess > 0, abs(excess) ** 0.5), w))


@dataclass(frozen=True)
class IMRO1D(ProximalMethod):
    """σ = ‖A‖², and the model is exact along the last step. The objective never rises."""

    name = "imro1d"

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        now = old = start
        while True:
            u = _along_last_step(now, old, terms.lipschitz)
            old, now = now, terms.at(_step(terms, now, terms.lipschitz, u))
            yield now


@dataclass(frozen=True)
class FIMRO(ProximalMethod):
    """Algorithm 4.3: IMRO-1D within Nesterov's scheme. Unlike there, it restarts as FISTA does."""

    name = "fimro"

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        sigma, x, z = terms.lipschitz, start.x, start.x
        y = old = start
        alpha: Scalar = 1.0
        while True:
            u = _along_last_step(y, old, sigma)
            last, x = x, _step(terms, y, sigma, u)
            yield Iterate(x)
            g = combine(1.0, y.x, -1.0, x)
            g = combine(1.0, g, -dot(u, g), u)  # the scaled gradient H(y − x)/σ
            z = combine(1.0, z, -1 / alpha, g)
            uphill = 1.0 * (dot(g, combine(1.0, x, -1.0, last)) > 0)
            z = combine(1 - uphill, z, uphill, x)
            alpha = alpha * ((alpha**2 + 4) ** 0.5 - alpha) / 2 * (1 - uphill) + uphill
            old, y = y, terms.at(combine(alpha, z, 1 - alpha, x))


@dataclass(frozen=True)
class IMRO2D(ProximalMethod):
    """The model is exact on the plane of the gradient and the last step. It needs no ‖A‖.

    Off that plane it may lie below f, so the thesis's method can climb. Here a step must beat the
    worst recent objective, and until it does a growing multiple of I is added to H.
    """

    name = "imro2d"

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        xp, now, old = namespace(start.x), start, start
        recent = deque([terms.value(start.x, start.r)], maxlen=MEMORY)
        rounding = 1 + 8 * float(np.finfo(start.x.dtype).eps)
        sigma: Scalar = 1.0
        while True:
            found, u = _fit_plane(terms, now, old)
            sigma = found + sigma * (found == 0)
            ceiling = reduce(xp.maximum, recent) * rounding
            for _ in range(100):
                x = _step(terms, now, sigma, u)
                r = terms.residual(x)
                value, step = terms.value(x, r), combine(1.0, x, -1.0, now.x)
                predicted = sigma * (dot(step, step) - dot(u, step) ** 2)
                if bool(value <= ceiling - 1e-4 * predicted):
                    break
                sigma, u = 2 * sigma, scaled(0.5**0.5, u)
            else:
                return
            recent.append(value)
            old, now = now, Iterate(x, r, terms.A.adjoint(r))
            yield now


def _fit_plane(terms: Terms, now: Iterate, old: Iterate) -> tuple[Scalar, Array]:
    """σ and u from AᴴA in an orthonormal basis of the plane, or of the line if it collapses."""
    g, d = now.correlation, combine(1.0, now.x, -1.0, old.x)
    g_image, d_image = terms.A.forward(g), combine(1.0, old.r, -1.0, now.r)
    gg, whole = dot(g, g), dot(d, d)
    share = ratio(dot(g, d), gg)
    d, d_image = combine(1.0, d, -share, g), combine(1.0, d_image, -share, g_image)
    dd = dot(d, d)
    unit_g = ratio(1.0, gg**0.5)
    unit_d = ratio(dd > 1e4 * float(np.finfo(g.dtype).eps) * whole, dd**0.5)
    a, e = dot(g_image, g_image) * unit_g**2, dot(d_image, d_image) * unit_d**2
    c = dot(g_image, d_image) * unit_g * unit_d
    sigma = (a + e) / 2 + (((a - e) / 2) ** 2 + c * c) ** 0.5
    # σuuᵀ = σI − [[a, c], [c, e]]
    along_g = abs(ratio(sigma - a, sigma)) ** 0.5 * unit_g
    along_d = abs(ratio(sigma - e, sigma)) ** 0.5 * unit_d * (1 - 2.0 * (c > 0))
    return sigma, _within_ball(combine(along_g, g, along_d, d))
