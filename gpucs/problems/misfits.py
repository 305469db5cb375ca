"""How far Ax is from the data. Each misfit is a function of the residual r = b − Ax."""

from typing import Self

import numpy as np

from gpucs.backend import Array, with_precision
from gpucs.primitives.vectors import combine, dot, norm
from gpucs.problems.base import Ray


class Misfit:
    """`b` is in double precision. A dual point y is minus a gradient, so it is r for squares."""

    def __init__(self, b: Array) -> None:
        self.b = with_precision(b, np.float64)

    def residual(self, image: Array) -> Array:
        """r for Ax = `image`, which it overwrites."""
        return combine(1.0, self.b, -1.0, image, out=image)

    def rows(self, keep: Array) -> Self:
        """The misfit of the measurements where the flat mask `keep` is true."""
        raise NotImplementedError

    def value(self, r: Array) -> float:
        raise NotImplementedError

    def bound(self, y: Array, peak: float, lam: float) -> tuple[float, Ray]:
        """The dual's value at a multiple t·y with t·peak ≤ λ, and the ray of y if it has one."""
        raise NotImplementedError


class Squares(Misfit):
    """½‖r‖², whose share of the dual is Re⟨y, b⟩ − ½‖y‖²."""

    def rows(self, keep: Array) -> Self:
        return type(self)(self.b.reshape(-1)[keep])

    def value(self, r: Array) -> float:
        return 0.5 * norm(r) ** 2

    def bound(self, y: Array, peak: float, lam: float) -> tuple[float, Ray]:
        inner, length = ray = float(dot(y, self.b)) / peak, norm(y) / peak
        if not (inner > 0 and length > 0):
            return 0.0, ray
        t = min(lam, inner / length / length)
        return t * inner - 0.5 * (t * length) ** 2, ray
