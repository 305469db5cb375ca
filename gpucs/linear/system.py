"""What every way of solving the system offers."""

from typing import Any

import numpy as np

from gpucs.backend import Array, namespace
from gpucs.operators import Operator
from gpucs.primitives.vectors import norm


class System:
    """`like` has the device and type of the solves, and is a random image unless they are `exact`.
    `typical` is the mean of AᴴA's diagonal.
    """

    exact = True
    uses_guess = True
    too_coarse = False  # whether it has found that its precision cannot solve the system

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, typical: float) -> None:
        self.A, self.T, self.shift = A, T, shift

    def prepare(self, data: Array, multiplier: Array = None) -> Array:
        """`data` in the form that `solve` takes, with the `multiplier` of an earlier run."""
        return self.A.adjoint(data)

    def multiplier(self, data: Any) -> Array | None:
        """What the last solve took for data − weight·Ax, if it keeps that apart from x."""
        return None

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        """The solution, which may take the place of q. `guess` is the last one, and is kept."""
        raise NotImplementedError

    def project(self, q: Array, weight: float, guess: Array) -> tuple[Array, Array | None]:
        """The solution x for no data, and −weight·Ax if that comes with it."""
        return self.solve(q, weight, guess=guess), None

    def tune(self, least: float, most: float) -> None:
        """Prepare for weights in this range. Only this and `project` may wait for the device."""


def mean_image(A: Operator, like: Array, typical: float) -> Array | None:
    """A·1 in the type of `like`, or None where that is zero to rounding."""
    image = A.forward(namespace(like).ones(A.ishape, dtype=like.dtype))
    eps = max(np.finfo(like.dtype).eps, np.finfo(A.precision or np.float64).eps)
    return image if norm(image) > 100 * eps * (typical * A.shape[1]) ** 0.5 else None
