"""A sum of norms of the entries of Tx. Total variation is the case T = ∇."""

import dataclasses
import math

import numpy as np

from gpucs.backend import Array, complex_type, empty, namespace
from gpucs.operators import Operator
from gpucs.operators.gradient import Differences
from gpucs.primitives import huber
from gpucs.primitives.stencil import FREE, NEUMANN, Stencil


class Prior:
    """Every pass over Tx has the form `lower(primitive(stencil, lift(x), ...))`.

    Where T takes differences the primitive applies T and Tᴴ itself, and the other two do nothing.
    """

    def __init__(self, transform: Operator) -> None:
        self.transform = transform
        self.fused = transform.stencil is not None
        self.stencil = stencil = transform.stencil or Stencil(transform.oshape, differenced=False)
        self.groups = math.prod(stencil.extents)
        self.groups *= len(stencil.extents) if not stencil.isotropic else 1
        # The axes along which Tx = 0 makes x constant, if that is all that it does.
        self.flat_axes: tuple[int, ...] | None = None
        # A bound on ‖T⁺‖₂, if the null space of T is known.
        self.reach = transform.tight**-0.5 if transform.tight else None
        self.size = (transform.tight or 0.0) ** 0.5  # of a column of T, where `reach` is known
        self.levels = 0  # how many constants T ignores
        if self.fused:
            along = list(zip(stencil.extents, stencil.scales, strict=True))
            self.flat_axes = tuple(k + stencil.channelled for k, (_, s) in enumerate(along) if s)
            self.reach = max((n / (2 * s) for n, s in along if s), default=0.0)
            self.size = 2 * max(stencil.scales)
            self.levels = math.prod(stencil.shape) // math.prod(n for n, s in along if s)

    def lift(self, x: Array) -> Array:
        return x if self.fused else self.transform.forward(x)

    def lower(self, out: Array) -> Array:
        return out if self.fused else self.transform.adjoint(out)

    def value(self, x: Array) -> float:
        return float(huber.value(self.stencil, self.lift(x), 0.0))

    def field(self, x: Array) -> Array:
        """Zeros in the shape and type of Tx."""
        return namespace(x).zeros(self.stencil.field_shape, dtype=self.field_type(x.dtype))

    def buffer(self, x: Array) -> Array:
        """Room for a primitive's output."""
        return empty(x, self.stencil.shape, self.field_type(x.dtype))

    def field_type(self, dtype: np.dtype) -> np.dtype:
        return complex_type(dtype) if self.transform.is_complex else dtype

    def members(self, dtype: np.dtype) -> Array:
        """For each norm in the sum, the places of its real numbers in Tx."""
        stencil, parts = self.stencil, 1 + (self.field_type(dtype).kind == "c")
        shape = len(stencil.extents), -1, math.prod(stencil.extents), parts
        places = np.arange(math.prod(stencil.field_shape) * parts).reshape(shape)
        order = (2, 0, 1, 3) if stencil.isotropic else (0, 2, 1, 3)
        return places.transpose(order).reshape(self.groups, -1)

    def circulant(self) -> "Prior":
        """The same function of x, with a TᴴT that the FFT diagonalises if there is such a form.

        Differences that wrap round are added, and left out of the norm.
        """
        if not self.fused or self.stencil.boundary != NEUMANN:
            return self
        return Prior(Differences(dataclasses.replace(self.stencil, boundary=FREE)))
