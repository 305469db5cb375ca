"""Operators made from others: adjoints, products, multiples, sums and stacks."""

import cmath
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, namespace
from gpucs.operators.base import Operator, Wrapper
from gpucs.operators.bases import Basis
from gpucs.operators.foreign import as_operator, is_operator
from gpucs.operators.sampling import Mask

__all__ = ["Mask", "as_operator", "is_operator"]


class Composite(Operator):
    """An operator whose kind of numbers follows from its parts."""

    def __init__(self, parts: Sequence[Any]) -> None:
        if len(parts) == 0:
            raise ValueError("The list of operators is empty; pass at least one.")
        self.parts = [as_operator(part, "an operand") for part in parts]
        self.is_complex = any(part.is_complex for part in self.parts)
        self.real_domain = any(part.real_domain for part in self.parts)
        known = [part.precision for part in self.parts if part.precision is not None]
        self.precision = np.result_type(*known) if known else None

    def _norm_by(self, join: Any) -> float | None:
        norms = [part.norm for part in self.parts]
        return None if None in norms else float(join(norms))


class Adjoint(Composite):
    def __init__(self, inner: Operator) -> None:
        super().__init__([inner])
        self.ishape, self.oshape, self.norm = inner.oshape, inner.ishape, inner.norm
        if inner.shape[0] == inner.shape[1]:
            self.tight = inner.tight

    @property
    def H(self) -> Operator:
        return self.parts[0]

    def forward(self, x: Array) -> Array:
        return self.parts[0].adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.parts[0].forward(y)


class Product(Composite):
    def __init__(self, outer: Any, inner: Any) -> None:
        super().__init__([outer, inner])
        self.outer, self.inner = outer, inner = self.parts
        if not checks.agree(outer.ishape, inner.oshape):
            raise ValueError(
                f"Cannot compose: the left operator takes shape {outer.ishape} but the right one "
                f"gives {inner.oshape}. The shapes must agree, or one be flat with the same size."
            )
        self.ishape, self.oshape, self.norm = inner.ishape, outer.oshape, self._norm_by(math.prod)
        if outer.tight is not None:
            self.basis = inner.basis
            self.tight = None if inner.tight is None else outer.tight * inner.tight

    def forward(self, x: Array) -> Array:
        return self.outer.forward(self.inner.forward(x).reshape(self.outer.ishape))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y).reshape(self.inner.oshape))

    def eigenvalues(self, like: Array) -> Array:
        return self.inner.eigenvalues(like) * self.outer.tight

    def rows(self, keep: Array) -> Operator:
        return Product(self.outer.rows(keep), self.inner)


class Scaled(Wrapper):
    def __init__(self, inner: Operator, factor: complex) -> None:
        if not cmath.isfinite(factor):
            raise ValueError(f"An operator was scaled by {factor}; the factor must be finite.")
        super().__init__(inner)
        self.factor = complex(factor) if factor.imag else float(factor.real)
        self.is_complex |= bool(factor.imag)
        self.norm = None if inner.norm is None else inner.norm * abs(self.factor)
        self.tight = None if inner.tight is None else inner.tight * abs(self.factor) ** 2
        self.stencil = self.matrix = None

    def forward(self, x: Array) -> Array:
        return self.inner.forward(x) * self.factor

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(y * self.factor.conjugate())

    def eigenvalues(self, like: Array) -> Array:
        return self.inner.eigenvalues(like) * abs(self.factor) ** 2

    def diagonal(self, basis: Basis, like: Array) -> Array | None:
        values = self.inner.diagonal(basis, like)
        return None if values is None else values * abs(self.factor) ** 2

    def rows(self, keep: Array) -> Operator:
        return Scaled(self.inner.rows(keep), self.factor)


class Sum(Composite):
    def __init__(self, first: Any, second: Any) -> None:
        super().__init__([first, second])
        first, second = self.parts
        if first.shape != second.shape:
            raise ValueError(f"Cannot add {first} and {second}; their sizes must agree.")
        self.ishape, self.oshape, self.norm = first.ishape, first.oshape, self._norm_by(sum)

    def forward(self, x: Array) -> Array:
        a, b = (part.forward(x.reshape(part.ishape)) for part in self.parts)
        return a + b.reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        a, b = (part.adjoint(y.reshape(part.oshape)) for part in self.parts)
        return a + b.reshape(self.ishape)


def split(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    return [flat[end - math.prod(s) : end].reshape(s) for end, s in zip(ends, shapes, strict=True)]


def join(arrays: Sequence[Array]) -> Array:
    return namespace(arrays[0]).concat([array.reshape(-1) for array in arrays])


class Stack(Composite):
    def __init__(self, parts: Sequence[Any]) -> None:
        super().__init__(parts)
        if len({part.shape[1] for part in self.parts}) > 1:
            raise ValueError(f"Cannot stack {self.parts}; their shared side must have one size.")
        self.ishape = max((part.ishape for part in self.parts), key=len)
        self.oshape = (sum(part.shape[0] for part in self.parts),)
        self.norm = self._norm_by(lambda norms: math.hypot(*norms))
        loose = [part for part in self.parts if part.tight is None]
        if not loose:
            self.tight = sum(part.tight or 0.0 for part in self.parts)
        elif all((part.basis, part.ishape) == (loose[0].basis, self.ishape) for part in loose):
            self.basis = loose[0].basis

    def forward(self, x: Array) -> Array:
        return join([part.forward(x.reshape(part.ishape)) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        pieces = zip(self.parts, split(y, [part.oshape for part in self.parts]), strict=True)
        return sum(part.adjoint(piece).reshape(self.ishape) for part, piece in pieces)

    def eigenvalues(self, like: Array) -> Array:
        return sum(part.eigenvalues(like).reshape(self.ishape) for part in self.parts)


def vstack(operators: Sequence[Any]) -> Operator:
    """Apply each operator to the same x, and join their flat outputs."""
    return Stack(operators)


def hstack(operators: Sequence[Any]) -> Operator:
    """Apply each operator to its own part of a flat x, and add their outputs."""
    return Stack([as_operator(part, "an operand").H for part in operators]).H
