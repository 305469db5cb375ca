"""The system where one basis makes it diagonal."""

from collections.abc import Callable

from gpucs.backend import Array, Scalar, is_complex
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE, Basis
from gpucs.primitives.transforms import cosine_filter, dct
from gpucs.primitives.vectors import divide_spectrum


class Filter:
    """x ↦ (weight·first + second)⁺x, for two spectra in one basis."""

    overwrites = True  # its x

    def __init__(self, basis: Basis, first: Array, second: Array, like: Array) -> None:
        self.basis, self.real = basis, not is_complex(like)
        self.first, self.second = (basis.restrict(v, self.real) for v in (first, second))

    def __call__(self, x: Array, weight: Scalar, offset: Array = None) -> Array:
        """`offset` is added to its coefficients first."""
        c = self.analyse(x)
        divide_spectrum(c, offset, weight, self.first, self.second)
        return self.basis.synthesise(c, x.shape, self.real)

    def coefficients(self, x: Array) -> Array:
        """An offset from x, in the range of `first`: its rounding stays out of the null space."""
        c = self.analyse(x)
        c *= self.first > 0
        return c

    def analyse(self, x: Array) -> Array:
        return self.basis.analyse(x, overwrite=True)


class FusedFilter(Filter):
    """The same in fewer passes, for a filter that is used often enough to repay reordering."""

    def __init__(self, basis: Basis, first: Array, second: Array, like: Array) -> None:
        super().__init__(basis, cosine_filter.bundled(first), cosine_filter.bundled(second), like)

    def __call__(self, x: Array, weight: Scalar, offset: Array = None) -> Array:
        return cosine_filter.apply(x, offset, weight, self.first, self.second)

    def analyse(self, x: Array) -> Array:
        return cosine_filter.bundled(super().analyse(x))


class FoldedFilter(Filter):
    """The same in fewer launches, and in fewer still for images that stay in folded order."""

    overwrites = False

    def __call__(self, x: Array, weight: Scalar, offset: Array = None) -> Array:
        return dct.fold(self.folded(dct.fold(x), weight, offset), undo=True)

    def folded(self, x: Array, weight: Scalar, offset: Array = None) -> Array:
        return cosine_filter.apply_folded(x, offset, weight, self.first, self.second)


def quick_filter(basis: Basis, first: Array, second: Array, like: Array, lasting: bool) -> Filter:
    """The quickest for a few uses, or for many if it is `lasting`."""
    if basis == COSINE and cosine_filter.folds(first):
        return FoldedFilter(basis, first, second, like)
    fused = lasting and basis == COSINE and not is_complex(like) and cosine_filter.covers(first)
    return (FusedFilter if fused else Filter)(basis, first, second, like)


def shared_basis(A: Operator, gram: GramSum) -> Basis | None:
    if A.tight is not None:
        return gram.basis
    return A.basis if not gram.parts or gram.basis == A.basis else None


def pseudo_inverse(gram: GramSum, like: Array) -> Filter:
    """At a weight of zero, the pseudo-inverse of a sum that has a basis."""
    assert gram.basis is not None
    values = gram.eigenvalues(like)
    return quick_filter(gram.basis, values, values, like, lasting=False)


class Spectral(System):
    """Both parts are diagonal in one basis: a transform, a division and its inverse."""

    uses_guess = False

    def __init__(self, A: Operator, gram: GramSum, like: Array, mean_image: Array) -> None:
        super().__init__(A, gram, like, mean_image)
        basis = shared_basis(A, gram)
        assert basis is not None
        first, second = A.eigenvalues(like), gram.eigenvalues(like)
        if gram.takes_differences and mean_image is None:
            first = first.copy()
            first.reshape(-1)[:1] = 0  # it is only rounding
        self.filter = quick_filter(basis, first, second, like, lasting=True)
        self._solve: Callable[..., Array] = self.filter
        if isinstance(self.filter, FoldedFilter) and gram.takes_differences:
            self.folded, self._solve = True, self.filter.folded

    def prepare(self, data: Array, multiplier: Array = None) -> Array:
        return self.filter.coefficients(self.A.adjoint(data))

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        return self._solve(q, weight, data)

    def project(self, q: Array, weight: float) -> tuple[Array, None]:
        return self.filter(q, weight), None
