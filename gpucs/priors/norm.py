"""A sum of norms of the entries of Tx, with fused passes. Total variation is the case T = ∇.

Where T takes differences, each pass applies T and Tᴴ itself. Any other T is applied around the same
pass, whose stencil then takes no differences.
"""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from gpucs.backend import Array, empty
from gpucs.operators import Operator
from gpucs.operators.gradient import Differences
from gpucs.primitives import huber
from gpucs.primitives.admm import admm_pass
from gpucs.primitives.dual_bound import add_differences, average_ball, largest_square, repair_pass
from gpucs.primitives.stencil import FREE, NEUMANN, Stencil
from gpucs.primitives.vectors import scaled
from gpucs.priors.penalty import Penalty
from gpucs.priors.split import Split
from gpucs.priors.term import Term, weighted


class Norm(Penalty):
    """Σ|u| over the groups of a stencil. Its conjugate is zero on the unit balls.

    Its value is one of the fused passes of `NormTerm`.
    """

    homogeneous = True

    def __init__(self, stencil: Stencil) -> None:
        self._stencil = stencil

    def prox_conjugate(self, w: Array, step: float, out: Array) -> None:
        average_ball(self._stencil, w, 1.0, out)

    def dual_norm(self, g: Array, error: float) -> float:
        return float(largest_square(self._stencil, g) ** 0.5 + error)

    def conjugate(self, g: Array, error: float) -> float:
        return 0.0


class NormTerm(Term):
    """Σ|Tx|. A weight is a part of T. If `grouped`, each norm spans the first axis of Tx."""

    def __init__(self, transform: Operator, grouped: bool = False) -> None:
        self.fused, self.grouped = transform.stencil is not None, grouped
        coefficients = Stencil(transform.oshape, differenced=False, channelled=grouped)
        self.stencil = stencil = transform.stencil or coefficients
        super().__init__(transform, Norm(stencil))
        self.size = math.prod(stencil.extents) * (1 if stencil.isotropic else len(stencil.extents))
        plain = self.fused and stencil.planar
        self.is_plane = plain and len(stencil.shape) == 2  # whether this is the TV of a picture
        # The factor of each difference, if this is the TV of a signal.
        self.line_weight = stencil.scales[0] if plain and len(stencil.shape) == 1 else None

    def times(self, factor: float) -> Self:
        return type(self)(weighted(self.transform, factor), self.grouped)

    def circulant(self) -> Self:
        """Differences that wrap round are added, and left out of the norm."""
        if not self.fused or self.stencil.boundary != NEUMANN:
            return self
        return type(self)(Differences(dataclasses.replace(self.stencil, boundary=FREE)))

    def pass_input(self, x: Array) -> Array:
        """What a pass takes for the image x."""
        return x if self.fused else self.transform.forward(x)

    def pass_output(self, x: Array) -> Array:
        """Room for what a pass over the image x gives."""
        return empty(x, self.stencil.shape, self.field_type(x.dtype))

    def image_of(self, output: Array) -> Array:
        return output if self.fused else self.transform.adjoint(output)

    def value(self, x: Array) -> float:
        return float(huber.value(self.stencil, self.pass_input(x), 0.0))

    def split(self, g: Array, tau: float, rho: float, folded: bool) -> Split:
        return _NormSplit(self, g, tau, rho, folded)

    def move(self, g: Array, rho: float, phi: Array) -> None:
        add_differences(self.stencil, self.pass_input(_times(rho, phi)), g)

    def repair(self, g: Array, rho: float, phi: Array, out: Array) -> tuple[float, Array]:
        output = self.pass_output(phi)
        square = repair_pass(self.stencil, self.pass_input(_times(rho, phi)), g, out, output)
        return square**0.5, self.image_of(output)

    def cones(self, dtype: np.dtype) -> Array:
        """For each norm in the sum, the places of its real numbers in Tx."""
        stencil = self.stencil
        parts = 2 if self.field_type(dtype).kind == "c" else 1
        shape = len(stencil.extents), -1, math.prod(stencil.extents), parts
        places = np.arange(math.prod(stencil.field_shape) * parts).reshape(shape)
        order = (2, 0, 1, 3) if stencil.isotropic else (0, 2, 1, 3)
        return places.transpose(order).reshape(self.size, -1)


class _NormSplit(Split):
    def __init__(self, term: NormTerm, g: Array, *rest: Any) -> None:
        super().__init__(term.transform, term.penalty, 1.0, g, *rest)
        self.term = term
        self.takes_folded = term.fused
        self.stencil = term.stencil
        if self.folded and term.fused:
            self.stencil = dataclasses.replace(term.stencil, folded=True)

    def begin(self, x: Array, rhs: Array | None) -> Array:
        return self.step(x, 1.0, 1.0, rhs)  # z is zero, since w lies within the balls

    def average_dual(self, mean: Array, share: float) -> None:
        average_ball(self.term.stencil, self.w, share, mean)

    def _update(
        self, x: Array, relaxation: float, rescale: float, w_next: Array, spare: Array
    ) -> Array:
        term = self.term
        output = spare if spare is not None and term.fused else term.pass_output(x)
        source = term.pass_input(_times(self.rho, x))
        admm_pass(self.stencil, source, self.w, relaxation, rescale, w_next, output)
        return term.image_of(output)


def _times(rho: float, x: Array) -> Array:
    return x if rho == 1 else scaled(rho, x)
