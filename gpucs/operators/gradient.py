"""Forward differences."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Constant
from gpucs.operators.base import Operator
from gpucs.operators.bases import COSINE, FOURIER
from gpucs.primitives import differences
from gpucs.primitives.stencil import MOST_AXES, NEUMANN, PERIODIC, Stencil


class Differences(Operator):
    """The ∇ of a stencil."""

    stencil: Stencil
    reentrant = True

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.ishape, self.oshape = stencil, stencil.shape, stencil.field_shape
        self.periodic = stencil.boundary != NEUMANN
        self.norm = 2 * math.hypot(*stencil.scales)
        self.basis = FOURIER if self.periodic else COSINE

    def forward(self, x: Array) -> Array:
        return differences.gradient(self.stencil, x)

    def adjoint(self, y: Array) -> Array:
        return differences.gradient_adjoint(self.stencil, y)

    def eigenvalues(self, like: Array) -> Array:
        total, scales = 0, (0.0,) * self.stencil.channelled + self.stencil.scales
        for axis, (n, scale) in enumerate(zip(self.ishape, scales, strict=True)):
            along = _along(n, scale, self.periodic).like(like)
            total = total + along.reshape(n, *[1] * (len(self.ishape) - 1 - axis))
        return total


@lru_cache(maxsize=8)
def _along(n: int, scale: float, periodic: bool) -> Constant:
    return Constant((2 * scale * np.sin(np.arange(n) * (np.pi / n / (1 if periodic else 2)))) ** 2)


class Gradient(Differences):
    """Forward differences along each of one to four axes, stacked along a new first axis.

    Parameters
    ----------
    shape : tuple of int
        That of x.
    periodic : bool
        Whether the difference in the last place wraps round. Otherwise it is zero.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.Gradient(3) @ [1, 4, 9]
    array([[3., 5., 0.]])
    """

    def __init__(self, shape: Any, periodic: bool = False) -> None:
        boundary = PERIODIC if checks.flag("periodic", periodic) else NEUMANN
        super().__init__(Stencil(checks.shape("shape", shape, MOST_AXES), boundary=boundary))
