"""What every way of solving the system offers."""

from gpucs.backend import Array
from gpucs.operators import Operator


class System:
    """`like` is an image on the device and in the precision of the solves; `typical` is the mean
    of AᴴA's diagonal.
    """

    exact = True
    uses_guess = True
    too_coarse = False  # whether it has found that its precision cannot solve the system

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, typical: float) -> None:
        self.A, self.T, self.shift = A, T, shift

    def prepare(self, data: Array) -> Array:
        """`data` in the form that `solve` takes."""
        return self.A.adjoint(data)

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        """The solution, which may take the place of q. `guess` is the last one, and is kept."""
        raise NotImplementedError

    def project(self, q: Array, weight: float, guess: Array) -> tuple[Array, Array | None]:
        """The solution x for no data, and −weight·Ax if that comes with it."""
        return self.solve(q, weight, guess=guess), None

    def tune(self) -> None:
        """Learn from the last solve. This may wait for the device."""
