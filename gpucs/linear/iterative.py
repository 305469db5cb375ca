"""The system where no one solve is exact."""

from gpucs.backend import Array, namespace
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.linear.gram_sum import GramSum, sum_of_spectra
from gpucs.linear.majoriser import majoriser
from gpucs.linear.spectral import Filter, quick_filter
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE

PROJECTION_STEPS, NULL_STEPS = 20, 1000


class Iterative(System):
    """Any A and T: conjugate gradients, preconditioned by the majorisers of AᴴA and TᴴT."""

    def __init__(self, A: Operator, gram: GramSum, like: Array, mean_image: Array) -> None:
        super().__init__(A, gram, like, mean_image)
        zero = namespace(like).zeros(A.ishape, dtype=like.dtype)
        first = majoriser(A, COSINE, A.forward(zero))
        spectra = [(majoriser(T, COSINE, T.forward(zero)), rho) for T, rho in gram.parts]
        second = sum_of_spectra(spectra, gram.ridge) if spectra else gram.eigenvalues(like)
        self.filter = quick_filter(COSINE, first, second, like, lasting=False)

    def project(self, q: Array, weight: float) -> tuple[Array, None]:
        return self.iterate(q, weight, PROJECTION_STEPS, 0.1), None

    def precondition(self, q: Array, weight: float) -> Array:
        return self.filter(q, weight)


def onto_null_space(gram: GramSum, near_inverse: Filter, x: Array) -> Array:
    """x less its part that `gram` sees, as far as a preconditioner for it finds that."""
    for _ in range(3):  # each from the true product
        change = conjugate_gradients(
            gram, lambda r: near_inverse(r.copy(), 0.0), gram(x), NULL_STEPS, 1e-8
        )
        x = x - change.x
    return x
