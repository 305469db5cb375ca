"""Forward differences."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, cast, namespace, real_type
from gpucs.operators.base import Operator
from gpucs.operators.bases import COSINE, FOURIER
from gpucs.primitives import differences
from gpucs.primitives.stencil import NEUMANN, PERIODIC, Stencil


class Gradient(Operator):
    """Forward differences along each of one to three axes, stacked along a new first axis.

    The difference in the last place is zero, or wraps round if `periodic`.
    """

    stencil: Stencil

    def __init__(self, shape: Any, periodic: bool = False) -> None:
        self.ishape = checks.shape("shape", shape, 3)
        self.periodic = checks.flag("periodic", periodic)
        self.stencil = Stencil(self.ishape, boundary=PERIODIC if periodic else NEUMANN)
        self.oshape, self.norm = self.stencil.field_shape, 2 * len(self.ishape) ** 0.5
        self.basis = FOURIER if periodic else COSINE

    def forward(self, x: Array) -> Array:
        return differences.gradient(self.stencil, x)

    def adjoint(self, y: Array) -> Array:
        return differences.gradient_adjoint(self.stencil, y)

    def eigenvalues(self, like: Array) -> Array:
        xp, total = namespace(like), 0
        for axis, n in enumerate(self.ishape):
            angles = xp.arange(n, dtype=np.float64) * (np.pi / n / (1 if self.periodic else 2))
            along = cast(4 * xp.sin(angles) ** 2, real_type(like.dtype))
            total = total + along.reshape(n, *[1] * (len(self.ishape) - 1 - axis))
        return total
