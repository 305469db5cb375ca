"""How far Ax is from the data. Each misfit is a function of the residual r = b − Ax."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from gpucs.backend import Array, Constant, namespace, with_precision
from gpucs.primitives import splitting
from gpucs.primitives.vectors import combine, dot, norm, read_grams
from gpucs.problems.base import Ray


class Misfit:
    """`b` is in double precision. A dual point y stands for minus the gradient at Ax."""

    quadratic: bool  # whether it is ½‖r‖², which exact linear solves and `sigma=` need
    background: Array = None  # of photon counts
    curvature_scale = 1.0  # its typical second derivative

    def __init__(self, b: Array) -> None:
        self.b = with_precision(b, np.float64)

    def residual(self, image: Array) -> Array:
        """r for Ax = `image`, which it overwrites."""
        return combine(1.0, self.b, -1.0, image, out=image)

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        """The misfit with each of its arrays changed so."""
        raise NotImplementedError

    def rows(self, keep: Array) -> Self:
        """The misfit of the measurements where the flat mask `keep` is true."""
        return self.mapped(lambda v: v.reshape(-1)[keep])

    def moved(self, change: Array) -> Self:
        """The misfit of b + change."""
        raise NotImplementedError

    def deviations(self) -> Array | None:
        """Those of the noise in each measurement, if the data itself tells them."""
        return None

    def require_valid(self, residual: Callable[[], Array], rounding: float) -> None:
        """Refuse an answer that the model does not describe. It may ask for the residual."""

    def value(self, r: Array) -> float:
        raise NotImplementedError

    def squares(self, r: Array) -> Array:
        """Twice each measurement's share of the value, and finite."""
        raise NotImplementedError

    def slope(self, r: Array) -> Array:
        """The y of this residual, as a new array."""
        raise NotImplementedError

    def first_dual(self, r: Array) -> Array:
        """The y to start from, beside an x that may be rough."""
        return self.slope(r)

    def curvature(self, y: Array, unit: float = 1.0) -> Array | None:
        """The second derivatives where the slope is unit·y, or None if they are all one."""
        raise NotImplementedError

    def clip_dual(self, y: Array, unit: float) -> None:
        """Bring unit·y into the domain of the conjugate."""

    def dual_step(self, step: splitting.DualStep) -> None:
        """A pass with the proximal map of the conjugate."""
        raise NotImplementedError

    def bound(self, y: Array, lam: float, dual_norm: float = 1.0, excess: float = 0.0) -> float:
        """Its share of the dual at t·y, less t·excess, for a good t between 0 and λ/dual_norm."""
        raise NotImplementedError

    def ray(self, y: Array, dual_norm: float, excess: float = 0.0) -> Ray:
        """What bounds the optimum at any λ or σ, if y/dual_norm is feasible at λ = 1."""
        return 0.0, 0.0


class Squares(Misfit):
    """½‖r‖², whose share of the dual is Re⟨y, b⟩ − ½‖y‖². Weights are folded into A and b."""

    quadratic = True

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(change(self.b))

    def moved(self, change: Array) -> Self:
        return type(self)(self.b + change)

    def value(self, r: Array) -> float:
        return 0.5 * norm(r) ** 2

    def squares(self, r: Array) -> Array:
        return abs(r) ** 2

    def slope(self, r: Array) -> Array:
        return r.copy()

    def curvature(self, y: Array, unit: float = 1.0) -> None:
        return None

    def dual_step(self, step: splitting.DualStep) -> None:
        splitting.squares_step(step)

    def bound(self, y: Array, lam: float, dual_norm: float = 1.0, excess: float = 0.0) -> float:
        inner, length = self.ray(y, 1.0, excess)
        if not (inner > 0 and length > 0):
            return 0.0
        t = min(lam / dual_norm, inner / length / length)
        return t * inner - 0.5 * (t * length) ** 2

    def ray(self, y: Array, dual_norm: float, excess: float = 0.0) -> Ray:
        square, inner, _ = read_grams((y, self.b))[0]
        return (inner - excess) / dual_norm, square**0.5 / dual_norm


class Counts(Misfit):
    """Σ μ − n + n·log(n/μ), for counts n of mean μ = Ax + background. So b is n − background.

    Where n is zero, a μ below zero counts as zero, and an answer with one is refused. Its share
    of the dual is Σ n·log(1 + y) − background·y, for y ≥ −1, with y ≤ 0 where n is zero.
    """

    quadratic = False
    DARK = 1e-3  # a μ below this share of n is taken for it, wherever a finite answer is needed
    NEGLIGIBLE = 1e-3  # of a photon
    STEEP = 2.0  # a larger first y, from a μ that is still dark, would fling x far away

    def __init__(self, counts: Array, background: Array) -> None:
        self.counts, self.background = (with_precision(v, np.float64) for v in (counts, background))
        super().__init__(self.counts - self.background)
        self.xp, self._counts, self.lit = namespace(counts), Constant(self.counts), self.counts > 0
        self._inverse = Constant(self.lit / (self.counts + ~self.lit))  # zero where n is
        self.curvature_scale = 1 / (float(self.xp.mean(self.counts)) or 1.0)

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(change(self.counts), change(self.background))

    def moved(self, change: Array) -> Self:
        return type(self)(self.xp.maximum(self.counts + change, 0.0), self.background)

    def deviations(self) -> Array:
        return self.counts**0.5

    def require_valid(self, residual: Callable[[], Array], rounding: float) -> None:
        if bool(self.xp.all(self.lit)):  # then the likelihood itself keeps every μ positive
            return
        means = self.counts - residual()
        least, most = float(self.xp.min(means)), float(self.xp.max(means))
        if least < -self.NEGLIGIBLE - 256 * rounding * abs(most):
            raise self.negative_mean(least)

    @staticmethod
    def negative_mean(least: float) -> ValueError:
        return ValueError(
            f"A has negative entries, with which the fit gives a count of zero the negative mean "
            f"{least:.3g}. noise='poisson' needs Ax + background ≥ 0: clip A or its PSF at zero, "
            "or pass the true background."
        )

    def value(self, r: Array) -> float:
        share = r * self._inverse.array  # 1 − μ/n
        return math.inf if bool(self.xp.any(share >= 1)) else float(self._terms(r, share).sum())

    def squares(self, r: Array) -> Array:
        return 2 * self._terms(r, self._share(r))

    def _share(self, r: Array) -> Array:
        return self.xp.minimum(r * self._inverse.array, 1 - self.DARK)

    def _terms(self, r: Array, share: Array) -> Array:
        lit = self.counts * (-share - self.xp.log1p(-share))
        return self.xp.where(self.lit, lit, self.xp.maximum(-r, 0.0))

    def slope(self, r: Array) -> Array:
        share = self._share(r)
        return self.xp.where(self.lit, share / (1 - share), -1.0)

    def first_dual(self, r: Array) -> Array:
        return self.xp.minimum(self.slope(r), self.STEEP)

    def curvature(self, y: Array, unit: float = 1.0) -> Array:
        return (1 + unit * y) ** 2 * self._inverse.like(y)

    def clip_dual(self, y: Array, unit: float) -> None:
        xp = self.xp
        y[...] = xp.maximum(xp.where(self.lit, y, xp.minimum(y, 0.0)), -1 / unit)

    def dual_step(self, step: splitting.DualStep) -> None:
        splitting.counts_step(step, self._counts.like(step.r))

    def bound(self, y: Array, lam: float, dual_norm: float = 1.0, excess: float = 0.0) -> float:
        xp = self.xp
        if bool(xp.any((y > 0) & ~self.lit)):
            return 0.0
        t = min(lam / max(dual_norm, 1.0), (1 - 1e-15) / max(float(xp.max(-y)), 1e-300))
        value = dot(self.counts, xp.log1p(t * y)) - t * (dot(self.background, y) + excess)
        return max(0.0, float(value))
