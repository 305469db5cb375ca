"""What every way of solving (weight·AᴴA + gram) x = q + Aᴴdata offers."""

from typing import Any

from gpucs.backend import Array
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.linear.gram_sum import GramSum
from gpucs.operators import Operator
from gpucs.primitives.transforms.dct import fold
from gpucs.primitives.vectors import combine


class System:
    """`like` has the device and type of the solves. `mean_image` is A·1 if A measures that."""

    uses_guess = True
    folded = False  # whether `solve` takes and returns images in the order of `dct.fold`
    too_coarse = False  # whether it has found that its precision cannot solve the system

    def __init__(self, A: Operator, gram: GramSum, like: Array, mean_image: Array) -> None:
        self.A, self.gram = A, gram

    def inward(self, x: Array) -> Array:
        """An image in the order of `solve`."""
        return fold(x) if self.folded else x

    def outward(self, x: Array) -> Array:
        return fold(x, undo=True) if self.folded else x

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

    def precondition(self, q: Array, weight: float) -> Array:
        """A fixed linear map near the solution for no data. It may overwrite q."""
        return self.project(q, weight)[0]

    def iterate(self, q: Array, weight: float, steps: int, eta: float) -> Array:
        """The solution for no data, by conjugate gradients on the true A and T."""

        def apply(x: Array) -> Array:
            out = self.gram(x)
            return combine(1.0, out, weight, self.A.normal(x), out=out)

        return conjugate_gradients(
            apply, lambda r: self.precondition(r.copy(), weight), q, steps, eta
        ).x
