"""One term of a prior, with every pass built from its penalty in plain array code."""

import dataclasses
from typing import Any, Self

import numpy as np

from gpucs.backend import Array, complex_type, namespace
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE
from gpucs.operators.gradient import Differences
from gpucs.primitives.vectors import combine, norm, scaled
from gpucs.priors.penalty import Penalty
from gpucs.priors.split import Split


class CosineFilters(Operator):
    """A transform whose TᴴT is diagonal in the DCT, and which ignores only what differences do."""

    basis = COSINE
    inverse_norm: float  # a bound on ‖T⁺‖₂
    null_axes: tuple[int, ...]  # along which its null space is constant

    def times(self, factor: float) -> "CosineFilters":
        raise NotImplementedError


class Term:
    """weight·penalty(Tx).

    `transform` is weight·T, so that the term's dual field g is the penalty's own: whatever the
    weight, the dual of a norm lies in the unit ball, and the term adds transformᴴg to a gradient.
    """

    is_smooth = False  # whether it has a `gradient` in one pass

    def __init__(self, transform: Operator, penalty: Penalty, weight: float = 1.0) -> None:
        self.penalty, self.weight = penalty, weight
        self.unweighted = transform
        self.transform = weighted(transform, weight)
        self.size = penalty.summands(transform.shape[0])
        # A bound on ‖T⁺‖₂, if the null space of T is known and a fast basis gives T⁺.
        self.inverse_norm = self.transform.tight**-0.5 if self.transform.tight else None
        # For differences, the axes along which that null space is constant.
        self.null_axes: tuple[int, ...] | None = None
        if (stencil := self.transform.stencil) is not None:
            self.inverse_norm = stencil.inverse_norm
            self.null_axes = stencil.differenced_axes
        elif isinstance(transform, CosineFilters):
            self.inverse_norm = transform.inverse_norm / weight
            self.null_axes = transform.null_axes

    def __repr__(self) -> str:
        return type(self.penalty).__name__

    def times(self, factor: float) -> "Term":
        return Term(self.unweighted, self.penalty, factor * self.weight)

    def circulant(self) -> Self:
        """The same function of x, with a TᴴT that the FFT diagonalises if there is such a form."""
        return self

    def fingerprint(self) -> dict[str, Any]:
        """What tells it from another term. A general transform stands for itself."""
        T = self.unweighted
        transform = T if T.stencil is None else dataclasses.asdict(T.stencil)
        return self.penalty.fingerprint() | {"weight": self.weight, "transform": transform}

    def value(self, x: Array) -> float:
        return self.weight * float(self.penalty.value(self.unweighted.forward(x)))

    def field_type(self, dtype: np.dtype) -> np.dtype:
        return complex_type(dtype) if self.transform.is_complex else dtype

    def zero_field(self, x: Array) -> Array:
        """Zeros in the shape and type of Tx."""
        return namespace(x).zeros(self.transform.oshape, dtype=self.field_type(x.dtype))

    def split(self, g: Array, tau: float, rho: float, folded: bool) -> Split:
        return Split(self.transform, self.penalty, self.weight, g, tau, rho, folded)

    # What the search for a dual point needs.

    def adjoint(self, g: Array) -> Array:
        """Tᴴg. It is a new array, unless the term is a constraint."""
        return self.transform.adjoint(g)

    def move(self, g: Array, rho: float, phi: Array) -> None:
        """g += ρTφ."""
        combine(1.0, g, rho, self.transform.forward(phi), out=g)

    def repair(self, g: Array, rho: float, phi: Array, out: Array) -> tuple[float, Array]:
        """A Douglas-Rachford round: out ← P(g + 2ρTφ) − ρTφ, where P projects onto the domain of
        the conjugate. It returns the dual norm of g + ρTφ, and the `adjoint` of out.
        """
        change = self.transform.forward(phi)
        dual_norm = self.penalty.dual_norm(combine(1.0, g, rho, change, out=out), 0.0)
        self.penalty.prox_conjugate(combine(1.0, out, rho, change, out=out), 0.0, out)
        combine(1.0, out, -rho, change, out=out)
        return float(dual_norm), self.adjoint(out)

    # What the proof needs, beside the penalty's dual norm.

    def typical_entry(self, g: Array) -> float:
        """The root mean square of g, or a bound on it."""
        return float(norm(g) / g.size**0.5)

    def conjugate(self, g: Array, error: float, scale: float) -> float:
        """A bound on scale·h*(g'/scale), for every g' within `error` of g."""
        if scale != 1 and not self.penalty.homogeneous:
            g = scaled(1 / scale, g)
        return scale * self.weight * float(self.penalty.conjugate(g, error / scale))


def weighted(transform: Operator, weight: float) -> Operator:
    """weight·T. Differences stay differences, so that their null space stays known."""
    if weight == 1:
        return transform
    if isinstance(transform, CosineFilters):
        return transform.times(weight)
    if (stencil := transform.stencil) is None:
        return weight * transform
    spacing = tuple(h / weight for h in stencil.spacing or [1.0] * len(stencil.extents))
    return Differences(dataclasses.replace(stencil, spacing=spacing))
