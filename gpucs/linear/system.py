"""What every way of solving the system offers."""

from typing import Any

from gpucs.backend import Array
from gpucs.operators import Operator


class System:
    """`like` has the device and type of the solves. `mean_image` is A·1 if A measures that."""

    uses_guess = True
    too_coarse = False  # whether it has found that its precision cannot solve the system

    def __init__(
        self, A: Operator, T: Operator, shift: float, like: Array, mean_image: Array
    ) -> None:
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

    def project(self, q: Array, weight: float) -> tuple[Array, Array | None]:
        """The solution x for no data, and −weight·Ax if that comes with it."""
        return self.solve(q, weight), None

    def tune(self, least: float, most: float) -> None:
        """Prepare for weights in this range. Only this and `project` may wait for the device."""
