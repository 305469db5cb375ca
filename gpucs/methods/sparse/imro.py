"""IMRO: proximal quasi-Newton steps in a metric that is the identity minus rank one.

Chapter 4 of Karimi's thesis, "On the relationship between conjugate gradient and optimal
first-order methods for convex optimization". Each step minimises

    ⟨∇f(x), y − x⟩ + ½(y − x)ᵀH(y − x) + λ‖y‖₁,   H = σ(I − uuᵀ),

so the thesis's u is √σ times the one here. The variants differ in how they choose σ and u.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, Scalar, namespace
from gpucs.methods.sparse.proximal import Iterate, ProximalMethod, Terms
from gpucs.primitives.breakpoints import rank_one_prox
from gpucs.primitives.vectors import combine, dot, ratio, read_grams, scaled

MEMORY = 20  # IMRO-2D must beat the worst of this many past objectives


def step_in_metric(terms: Terms, at: Iterate, sigma: float, u: Array) -> Array:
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
    """Proximal quasi-Newton steps for the lasso, in a metric that is the identity minus rank one.

    Its model of the misfit is exact along the last step, with σ = ‖A‖². The objective never rises.

    Parameters
    ----------
    continuation : bool
        Whether to start from a large λ, and lower it in stages.

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", chapter 4.
    """

    name = "imro1d"

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        now = old = start
        while True:
            u = _along_last_step(now, old, terms.lipschitz)
            old, now = now, terms.at(step_in_metric(terms, now, terms.lipschitz, u))
            yield now


@dataclass(frozen=True)
class FIMRO(ProximalMethod):
    """`IMRO1D` with Nesterov's momentum. Unlike the thesis's method, it restarts as FISTA does.

    Parameters
    ----------
    continuation : bool
        Whether to start from a large λ, and lower it in stages.

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", Algorithm 4.3.
    """

    name = "fimro"

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        sigma, x, z = terms.lipschitz, start.x, start.x
        y = old = start
        alpha: Scalar = 1.0
        while True:
            u = _along_last_step(y, old, sigma)
            last, x = x, step_in_metric(terms, y, sigma, u)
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
    """IMRO with a model that is exact on the plane of the gradient and the last step.

    It needs no ‖A‖. Off that plane the model may lie below the misfit, so the thesis's method can
    climb. Here a step must beat the worst recent objective, and until it does, a growing multiple
    of the identity is added to the metric.

    Parameters
    ----------
    continuation : bool
        Whether to start from a large λ, and lower it in stages.

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", chapter 4.
    """

    name = "imro2d"

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        now, old, sigma = start, start, 1.0
        recent = deque([float(terms.value(start.x, start.r))], maxlen=MEMORY)
        rounding = 1 + 8 * float(np.finfo(start.x.dtype).eps)
        step = combine(0.0, start.x, 0.0, start.x)
        while True:
            g, step_image = now.correlation, combine(1.0, old.r, -1.0, now.r)
            found, u = fit_plane(g, terms.A.forward(g), step, step_image)
            sigma = found or sigma
            for _ in range(100):
                x = step_in_metric(terms, now, sigma, u)
                r, step = terms.residual(x), combine(1.0, x, -1.0, now.x)
                along, prior, misfit = read_grams((step, u), (abs(x), terms.weights), (r, r))
                value, predicted = misfit[0] / 2 + prior[1], sigma * (along[0] - along[1] ** 2)
                if value <= max(recent) * rounding - 1e-4 * predicted:
                    break
                sigma, u = 2 * sigma, scaled(0.5**0.5, u)
            else:
                return
            recent.append(value)
            old, now = now, Iterate(x, r, terms.A.adjoint(r))
            yield now


def fit_plane(g: Array, g_image: Array, d: Array, d_image: Array) -> tuple[float, Array]:
    """σ and u from AᴴA in an orthonormal basis of the plane of g and d, or of their one line."""
    (gg, gd, dd), (GG, GD, DD) = read_grams((g, d), (g_image, d_image))
    eps, share = float(np.finfo(g.dtype).eps), ratio(gd, gg)
    across = dd - share * gd  # ‖d − share·g‖²
    unit_g, unit_d = (
        ratio(1.0, gg**0.5),
        across**-0.5 if across > max(1e4 * eps, 1e-10) * dd else 0.0,
    )
    # The square of a unit would overflow once g or d has all but vanished.
    a, c = ratio(GG, gg), (GD - share * GG) * unit_g * unit_d
    e = max(0.0, DD - share * (2 * GD - share * GG)) * unit_d * unit_d
    sigma = (a + e) / 2 + math.hypot((a - e) / 2, c)
    # σuuᵀ = σI − [[a, c], [c, e]]
    of_g, of_d = abs(ratio(sigma - a, sigma)), abs(ratio(sigma - e, sigma)) * (unit_d > 0)
    limit = 1 - 100 * eps * max(1.0, dd * unit_d * unit_d)  # of ‖u‖², so that H stays definite
    cut = max(1.0, (of_g + of_d) / limit)
    along_g, along_d = (of_g / cut) ** 0.5 * unit_g, math.copysign((of_d / cut) ** 0.5, -c) * unit_d
    return sigma, combine(along_g - share * along_d, g, along_d, d)
