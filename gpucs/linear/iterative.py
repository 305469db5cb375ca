"""The system where no one solve is exact."""

from gpucs.backend import Array, namespace
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.linear.majoriser import majoriser
from gpucs.linear.spectral import Filter, quick_filter
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE

PROJECTION_STEPS, NULL_STEPS = 20, 1000


class Iterative(System):
    """Any A and T: conjugate gradients, preconditioned by the majorisers of AᴴA and TᴴT."""

    def __init__(
        self, A: Operator, T: Operator, shift: float, like: Array, mean_image: Array
    ) -> None:
        super().__init__(A, T, shift, like, mean_image)
        zero = namespace(like).zeros(A.ishape, dtype=like.dtype)
        first, second = (majoriser(B, COSINE, B.forward(zero)) for B in (A, T))
        self.filter = quick_filter(COSINE, first, second + shift, like, lasting=False)

    def project(self, q: Array, weight: float) -> tuple[Array, None]:
        return self.iterate(q, weight, PROJECTION_STEPS, 0.1), None

    def precondition(self, q: Array, weight: float) -> Array:
        return self.filter(q, weight)


def onto_null_space(T: Operator, near_inverse: Filter, x: Array) -> Array:
    """x less its part that T sees, as far as a preconditioner for TᴴT finds that."""
    for _ in range(3):  # each from the true Tx
        change = conjugate_gradients(
            T.normal, lambda r: near_inverse(r.copy(), 0.0), T.normal(x), NULL_STEPS, 1e-8
        )
        x = x - change.x
    return x
