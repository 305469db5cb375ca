"""Operators made from others: adjoints, products, multiples, sums and stacks."""

import cmath
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Constant,
    Shape,
    complex_type,
    copied,
    empty,
    multiplied,
    namespace,
    on_host,
    threads,
)
from gpucs.operators.base import Normal, Operator, Wrapper
from gpucs.operators.bases import PIXELS
from gpucs.operators.foreign import as_operator, is_operator
from gpucs.operators.reduction import Reduced
from gpucs.operators.sampling import Mask
from gpucs.primitives.vectors import ratio

__all__ = ["Mask", "as_operator", "is_operator"]

LEAST_PART = 2**13  # rows and columns; a smaller product is mostly Python, which one thread runs


class Composite(Operator):
    """An operator whose kind of numbers follows from its parts."""

    def __init__(self, parts: Sequence[Any]) -> None:
        if len(parts) == 0:
            raise ValueError("The list of operators is empty; pass at least one.")
        self.parts = [as_operator(part, "an operand") for part in parts]
        self.is_complex = any(part.is_complex for part in self.parts)
        self.real_domain = any(part.real_domain for part in self.parts)
        self.reentrant = all(part.reentrant for part in self.parts)
        self.vetted = all(part.vetted for part in self.parts)
        self.rounding = max(part.rounding for part in self.parts)
        known = [part.precision for part in self.parts if part.precision is not None]
        self.precision = np.result_type(*known) if known else None

    def _each(self, vectors: Sequence[Array], adjoint: bool = False) -> list[Array]:
        """Each part applied to its own vector. On the host, threads share many small parts."""

        def apply(start: int, stop: int) -> list[Array]:
            pairs = zip(self.parts[start:stop], vectors[start:stop], strict=True)
            with threads.limited(max(1, threads.count() * (stop - start) // len(self.parts))):
                return [part.adjoint(v) if adjoint else part.forward(v) for part, v in pairs]

        work = sum(sum(part.shape) for part in self.parts)
        shared = self.reentrant and on_host(vectors[0]) and work >= LEAST_PART * len(self.parts)
        return list(itertools.chain(*threads.share(apply, len(self.parts), work * shared)))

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
        self.blurs = inner.blurs and outer.basis == PIXELS
        self.is_white = inner.is_white and outer.basis == PIXELS and outer.is_white
        if outer.tight is not None:
            self.basis = inner.basis
            self.tight = None if inner.tight is None else outer.tight * inner.tight

    def forward(self, x: Array) -> Array:
        return self.outer.forward(self.inner.forward(x).reshape(self.outer.ishape))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y).reshape(self.inner.oshape))

    def eigenvalues(self, like: Array) -> Array:
        return self.inner.eigenvalues(like) * self.outer.tight

    def areas(self, like: Array) -> Array | None:
        if self.outer.basis != PIXELS or (areas := self.inner.areas(like)) is None:
            return self.outer.areas(like)
        areas = areas.reshape(self.outer.ishape)
        roots = abs(self.outer.forward(areas * 0 + 1))  # of the weights of those that it keeps
        return abs(self.outer.forward(areas)) / roots**3

    def direct(self, b: Array) -> Array | None:
        between = self.outer.direct(b)
        return None if between is None else self.inner.direct(between.reshape(self.inner.oshape))

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        outer = self.outer
        if outer.basis != PIXELS:
            return None
        own = outer.eigenvalues(like) if weights is None else self._inner_weights(weights)
        return self.inner.quick_normal(own, like)

    def reduced(self) -> Reduced | None:
        if self.outer.basis != PIXELS or (half := self.inner.reduced()) is None:
            return None
        if not half.is_binned:
            return None

        def convert(b: Array, weights: Array) -> tuple[Array, Array]:
            values = self.outer.adjoint(b) * ratio(1.0, self.outer.eigenvalues(b))
            return values.reshape(self.inner.oshape), self._inner_weights(weights)

        return half.after(convert)

    def _inner_weights(self, weights: Array) -> Array:
        """Those of the inner measurements, if the outer operator only picks and scales them."""
        outer = self.outer
        factors = outer.forward(namespace(weights).ones(outer.ishape, dtype=weights.dtype))
        own = abs(outer.adjoint(factors * weights.reshape(outer.oshape)))
        return own.reshape(self.inner.oshape)

    def rows(self, keep: Array) -> Operator:
        return Product(self.outer.rows(keep), self.inner)

    def weighted(self, roots: Array) -> Operator:
        return Product(self.outer.weighted(roots), self.inner)


class Scaled(Wrapper):
    def __init__(self, inner: Operator, factor: complex) -> None:
        if not cmath.isfinite(factor):
            raise ValueError(f"An operator was scaled by {factor}; the factor must be finite.")
        super().__init__(inner)
        self.factor = complex(factor) if factor.imag else float(factor.real)
        self.is_complex |= bool(factor.imag)
        self.norm = None if inner.norm is None else inner.norm * abs(self.factor)
        self.tight = None if inner.tight is None else inner.tight * abs(self.factor) ** 2
        self.blurs &= not factor.imag and factor.real > 0
        self.stencil = self.matrix = None

    def forward(self, x: Array) -> Array:
        return self._times(self.inner.forward(x), self.factor)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self._times(y, self.factor.conjugate()))

    def _times(self, v: Array, factor: complex) -> Array:
        return multiplied(v, factor, complex_type(v.dtype) if factor.imag else None)

    def eigenvalues(self, like: Array) -> Array:
        return self.inner.eigenvalues(like) * abs(self.factor) ** 2

    def direct(self, b: Array) -> Array | None:
        return self.inner.direct(self._times(b, 1 / self.factor)) if self.factor else None

    def reduced(self) -> Reduced | None:
        half, factor = self.inner.reduced() if self.factor else None, self.factor
        return half and half.after(lambda b, w: (self._times(b, 1 / factor), w * abs(factor) ** 2))

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        normal = self.inner.quick_normal(weights, like)
        return normal and (lambda x: multiplied(normal(x), abs(self.factor) ** 2))

    def rows(self, keep: Array) -> Operator:
        return Scaled(self.inner.rows(keep), self.factor)

    def weighted(self, roots: Array) -> Operator:
        return Scaled(self.inner.weighted(roots), self.factor)


class Weighted(Wrapper):
    """diag(roots)·A."""

    def __init__(self, inner: Operator, roots: Array) -> None:
        super().__init__(inner)
        self._roots = Constant(roots)
        self.norm = None if inner.norm is None else inner.norm * float(roots.max())
        self.tight = self.basis = self.stencil = self.matrix = None
        self.is_white = False

    def forward(self, x: Array) -> Array:
        return multiplied(self.inner.forward(x), self._roots.like(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(multiplied(y, self._roots.like(y)))

    def areas(self, like: Array) -> Array | None:
        areas = super().areas(like)
        return None if areas is None else areas / self._roots.like(like) ** 2

    def direct(self, b: Array) -> Array | None:
        return self.inner.direct(b / self._roots.like(b))

    def reduced(self) -> Reduced | None:
        half, roots = self.inner.reduced(), self._roots
        if half is None or not half.is_binned:
            return None
        return half.after(lambda b, w: (b / roots.like(b), w * roots.like(b) ** 2))

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        own = self._roots.like(like) ** 2
        return self.inner.quick_normal(
            own if weights is None else own * weights.reshape(own.shape), like
        )


class Sum(Composite):
    def __init__(self, first: Any, second: Any) -> None:
        super().__init__([first, second])
        first, second = self.parts
        if first.shape != second.shape:
            raise ValueError(f"Cannot add {first} and {second}; their sizes must agree.")
        self.ishape, self.oshape, self.norm = first.ishape, first.oshape, self._norm_by(sum)

    def forward(self, x: Array) -> Array:
        return total(self._each([x.reshape(part.ishape) for part in self.parts]), self.oshape)

    def adjoint(self, y: Array) -> Array:
        return total(self._each([y.reshape(part.oshape) for part in self.parts], True), self.ishape)


def split(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    return [flat[end - math.prod(s) : end].reshape(s) for end, s in zip(ends, shapes, strict=True)]


def join(arrays: Sequence[Array]) -> Array:
    out = empty(arrays[0], (sum(a.size for a in arrays),), _common_type(arrays))
    for piece, array in zip(split(out, [a.shape for a in arrays]), arrays, strict=True):
        piece[...] = array
    return out


def total(arrays: Sequence[Array], shape: Shape) -> Array:
    out = copied(arrays[0].reshape(shape), _common_type(arrays))
    for array in arrays[1:]:
        out += array.reshape(shape)
    return out


def _common_type(arrays: Sequence[Array]) -> np.dtype:
    return np.result_type(*{array.dtype for array in arrays})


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
        return join(self._each([x.reshape(part.ishape) for part in self.parts]))

    def adjoint(self, y: Array) -> Array:
        return total(self._each(split(y, [part.oshape for part in self.parts]), True), self.ishape)

    def eigenvalues(self, like: Array) -> Array:
        return sum(part.eigenvalues(like).reshape(self.ishape) for part in self.parts)


def vstack(operators: Sequence[Any]) -> Operator:
    """Stack operators vertically: apply each to the same x, and join their flat outputs.

    Parameters
    ----------
    operators : list
        Operators or matrices with the same count of columns.

    Returns
    -------
    Operator
        Their stack.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.vstack([ops.Identity(2), np.ones((1, 2))]) @ [1, 2]
    array([1., 2., 3.])
    """
    return Stack(operators)


def hstack(operators: Sequence[Any]) -> Operator:
    """Stack operators side by side: apply each to its own part of a flat x, and add their outputs.

    Parameters
    ----------
    operators : list
        Operators or matrices with the same count of rows.

    Returns
    -------
    Operator
        Their stack.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.hstack([ops.Identity(2), np.ones((2, 1))]) @ [1, 2, 10]
    array([11., 12.])
    """
    return Stack([as_operator(part, "an operand").H for part in operators]).H
