"""The system where one basis makes it diagonal."""

from gpucs.backend import Array, is_complex
from gpucs.operators import Operator
from gpucs.operators.bases import PIXELS, Basis
from gpucs.primitives.vectors import divide_spectrum
from gpucs.problems.systems.base import System


class Filter:
    """x ↦ (weight·first + second)⁺x, for two spectra in one basis."""

    def __init__(self, basis: Basis, first: Array, second: Array, like: Array) -> None:
        self.basis, self.real = basis, not is_complex(like)
        self.first, self.second = (basis.restrict(v, self.real) for v in (first, second))

    def __call__(self, x: Array, weight: float, offset: Array = None) -> Array:
        """This overwrites x. `offset` is added to its coefficients first."""
        c = self.basis.analyse(x, overwrite=True)
        divide_spectrum(c, offset, weight, self.first, self.second)
        return self.basis.synthesise(c, x.shape, self.real)

    def coefficients(self, x: Array) -> Array:
        """An offset from x, in the range of `first`: its rounding stays out of the null space."""
        c = self.basis.analyse(x, overwrite=True)
        c *= self.first > 0
        return c


def shared_basis(A: Operator, T: Operator) -> Basis | None:
    if A.tight is not None:
        return PIXELS if T.tight is not None else T.basis
    return A.basis if T.tight is not None or T.basis == A.basis else None


def own_basis(T: Operator) -> Basis | None:
    return PIXELS if T.tight is not None else T.basis


class Spectral(System):
    """AᴴA and TᴴT are diagonal in one basis: a transform, a division and its inverse."""

    uses_guess = False

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, typical: float) -> None:
        super().__init__(A, T, shift, like, typical)
        basis = shared_basis(A, T)
        assert basis is not None
        self.filter = Filter(basis, A.eigenvalues(like), T.eigenvalues(like) + shift, like)

    def prepare(self, data: Array, multiplier: Array = None) -> Array:
        return self.filter.coefficients(self.A.adjoint(data))

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        return self.filter(q, weight, data)
