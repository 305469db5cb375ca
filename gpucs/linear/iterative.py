"""The system where no one solve is exact."""

from gpucs.backend import Array, namespace
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.linear.majoriser import majoriser
from gpucs.linear.spectral import Filter
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE
from gpucs.primitives.vectors import combine

PROJECTION_STEPS = 20


class Iterative(System):
    """Any A and T: conjugate gradients, preconditioned by the majorisers of AᴴA and TᴴT."""

    def __init__(
        self, A: Operator, T: Operator, shift: float, like: Array, mean_image: Array
    ) -> None:
        super().__init__(A, T, shift, like, mean_image)
        zero = namespace(like).zeros(A.ishape, dtype=like.dtype)
        first, second = (majoriser(B, COSINE, B.forward(zero)) for B in (A, T))
        self.filter = Filter(COSINE, first, second + shift, like)

    def apply(self, x: Array, weight: float) -> Array:
        out = self.T.normal(x)
        combine(1.0, out, weight, self.A.normal(x), out=out)
        return combine(1.0, out, self.shift, x, out=out) if self.shift else out

    def project(self, q: Array, weight: float) -> tuple[Array, None]:
        return self.iterate(q, weight, PROJECTION_STEPS, 0.1), None

    def iterate(self, q: Array, weight: float, steps: int, eta: float) -> Array:
        return conjugate_gradients(
            lambda x: self.apply(x, weight), lambda r: self.filter(r.copy(), weight), q, steps, eta
        ).x
