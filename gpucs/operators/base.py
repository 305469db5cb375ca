"""What every linear operator offers, and what it may declare about itself."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Shape,
    copied,
    device_of,
    is_sparse,
    multiplied,
    namespace,
    real_type,
    with_precision,
)
from gpucs.operators.bases import Basis
from gpucs.operators.reduction import Reduced
from gpucs.primitives.stencil import Stencil

Product = Callable[[Any, Array], Array]
Normal = Callable[[Array], Array]


def _on_contiguous(product: Product) -> Product:
    """The hot loops ignore strides, so gpucs's own operators copy an input that has them."""

    @functools.wraps(product)
    def apply(self: Any, *given: Array, **named: Array) -> Array:
        (x,) = *given, *named.values()
        return product(self, x if x.flags.c_contiguous else copied(x))

    return apply


class Operator:
    """A linear map from arrays of `ishape` to arrays of `oshape`.

    `A @ x` applies it, and `A.H` is its adjoint. `A @ B`, `2 * A` and `A + B` make new operators.

    A subclass sets the two shapes and defines `forward` and `adjoint`. Those take a C-contiguous
    array of the right shape, leave it alone, and return a new one on its device, in its precision.
    The other attributes are optional knowledge that lets a method go faster.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> class Pairs(ops.Operator):
    ...     ishape, oshape = (4,), (2,)
    ...
    ...     def forward(self, x):
    ...         return x[::2] + x[1::2]
    ...
    ...     def adjoint(self, y):
    ...         return y.repeat(2)
    >>> Pairs() @ [1, 2, 3, 4]
    array([3., 7.])
    """

    ishape: Shape
    oshape: Shape
    is_complex: bool = False  # whether a real input gives a complex output
    real_domain: bool = False  # whether it is linear over the reals only, so x must be real
    precision: np.dtype | None = None  # of its entries, if it has any
    norm: float | None = None  # an upper bound on ‖A‖₂
    tight: float | None = None  # c, where AᴴA = c·I
    basis: Basis | None = None  # in which AᴴA is diagonal; see `eigenvalues`
    stencil: Stencil | None = None  # if it takes differences that the fused passes can take
    matrix: Any = None  # the Matrix behind it, if its entries can be read
    blurs: bool = False  # whether it only spreads light, and so has no negative entry
    is_white: bool = False  # whether it measures some image near every frequency as fully as `norm`
    reentrant: bool = False  # whether threads may apply it, and others like it, at the same time
    vetted: bool = False  # whether gpucs wrote all of it, or has tested the rest
    rounding: float = 2.0**-52  # the relative error of a product with a vector of doubles

    __array_ufunc__ = None  # so that NumPy leaves `array @ operator` to us

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.vetted = cls.__module__.startswith(f"{__package__}.")
        for name in ("forward", "adjoint", "normal"):
            if cls.vetted and name in vars(cls):
                setattr(cls, name, _on_contiguous(vars(cls)[name]))

    def forward(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def normal(self, x: Array) -> Array:
        """AᴴA x, for steps alone: it may be less exact than the two products."""
        return self.adjoint(self.forward(x)) if self.tight is None else multiplied(x, self.tight)

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        """x ↦ Aᴴ·diag(weights)·Ax on the device of `like`, if that is quicker than two products.

        It is for steps alone, and may be accurate to single precision only.
        """
        return None

    def eigenvalues(self, like: Array) -> Array:
        """Those of AᴴA in `basis`, of shape `ishape`, in the device and precision of `like`."""
        return namespace(like).full(self.ishape, self.tight, dtype=real_type(like.dtype))

    def areas(self, like: Array) -> Array | None:
        """How much of x each measurement stands for, if some lie far more densely than others."""
        return None

    def direct(self, b: Array) -> Array | None:
        """An image from these measurements, for about one product, if there is a known way."""
        return None if self.tight is None else multiplied(self.adjoint(b), 1 / self.tight)

    def reduced(self) -> Reduced | None:
        """A smaller copy of this measurement, if there is a faithful one."""
        return None

    def rows(self, keep: Array) -> "Operator":
        """The operator that takes only the measurements where the flat mask `keep` is true."""
        return _algebra().Mask(keep.reshape(self.oshape)) @ self

    def weighted(self, roots: Array) -> "Operator":
        """The operator whose measurements are these times the positive `roots`, of `oshape`."""
        return _algebra().Weighted(self, roots)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.oshape), math.prod(self.ishape)

    @property
    def H(self) -> "Operator":
        """The adjoint."""
        return _algebra().Adjoint(self)

    def to_scipy(self) -> Any:
        """This operator as a `scipy.sparse.linalg.LinearOperator` on flat vectors."""
        from scipy.sparse.linalg import LinearOperator

        real = self.precision or np.float64
        return LinearOperator(
            self.shape,
            matvec=lambda x: (self @ x).reshape(-1),
            rmatvec=lambda y: (self.H @ y).reshape(-1),
            dtype=np.result_type(real, np.complex64) if self.is_complex else real,
        )

    def to_torch(self) -> Any:
        """This operator as a `torch.nn.Module`, whose backward pass is the adjoint.

        Returns
        -------
        torch.nn.Module
            It takes a tensor of `ishape`, after any batch axes, on the CPU or a GPU. Its `H` is the
            module of the adjoint. It needs the `torch` extra.

        Examples
        --------
        >>> import torch, gpucs
        >>> project = gpucs.operators.Radon((32, 32), [0.0, 1.0, 2.0]).to_torch()
        >>> images = torch.ones(5, 32, 32, requires_grad=True)
        >>> project(images).square().sum().backward()
        >>> tuple(images.grad.shape)
        (5, 32, 32)
        """
        from gpucs.operators.torch_module import OperatorModule

        return OperatorModule(self)

    def __matmul__(self, other: Any) -> Any:
        """Apply to an array, flat or of `ishape`, or compose with another operator."""
        if _algebra().is_operator(other) or is_sparse(other):
            return _algebra().Product(self, other)
        x = checks.fit("x", checks.array("x", other, finite=False), self.ishape, "A's input")
        with device_of(x).active():
            if self.precision is not None:
                x = with_precision(x, np.result_type(x.dtype, self.precision))
            return self.forward(x)

    def __rmatmul__(self, other: Any) -> "Operator":
        return _algebra().Product(other, self)

    def __mul__(self, factor: Any) -> "Operator":
        if not isinstance(factor, numbers.Complex):
            raise TypeError("* scales an operator by a number; use @ to apply or compose it.")
        return _algebra().Scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: Any) -> "Operator":
        return _algebra().Sum(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + -_algebra().as_operator(other)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} from {self.ishape} to {self.oshape}>"


def _algebra() -> Any:
    from gpucs.operators import algebra  # which subclasses Operator

    return algebra


class Wrapper(Operator):
    """An operator that is `inner` in all that a subclass does not override."""

    def __init__(self, inner: Operator, **facts: Any) -> None:
        self.inner = inner
        for fact in Operator.__annotations__:
            setattr(self, fact, facts.get(fact, getattr(inner, fact)))

    def forward(self, x: Array) -> Array:
        return self.inner.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(y)

    def eigenvalues(self, like: Array) -> Array:
        return self.inner.eigenvalues(like)

    def areas(self, like: Array) -> Array | None:
        areas = self.inner.areas(like)
        return None if areas is None else areas.reshape(self.oshape)

    def direct(self, b: Array) -> Array | None:
        x = self.inner.direct(b.reshape(self.inner.oshape))
        return None if x is None else x.reshape(self.ishape)
