"""The linear systems of one problem, which serve at every λ and so are built once.

ADMM's x-step and the dual search's projection both solve (weight·AᴴA + Σ ρₖTₖᴴTₖ) x = q + Aᴴdata,
with different weights.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, namespace, real_type, with_precision
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.iterative import Iterative
from gpucs.linear.majoriser import majoriser
from gpucs.linear.saddle import Saddle
from gpucs.linear.spectral import Spectral, shared_basis
from gpucs.linear.system import System
from gpucs.linear.woodbury import Woodbury
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE, Basis

WOODBURY_ROWS = 4500  # its Gram matrix and one factor then take a few seconds on two cores
WOODBURY_ENTRIES = 2**27  # of A; a transformed copy is made, and one in single precision


def exact_solver(A: Operator, transforms: Sequence[Operator]) -> type[System] | None:
    """The exact solve that fits, if one does."""
    gram = GramSum(transforms, [1.0] * len(transforms))
    if shared_basis(A, gram) is not None:
        return Spectral
    # Woodbury's form needs a fast inverse of the prior's part, but for one constant.
    connected = all(T.stencil is not None and T.stencil.is_connected for T, _ in gram.parts)
    if not connected or gram.basis is None or A.matrix is None or A.real_domain:
        return None
    rows, columns = A.shape
    small = rows <= WOODBURY_ROWS and rows * columns <= WOODBURY_ENTRIES
    # A sparse A is made dense, which pays where it has few rows, or a large frame costs more.
    few = rows <= 1000 or (not gram.parts and rows**2 <= 10 * transforms[0].shape[0])
    return Woodbury if small and (few or not A.matrix.sparse) else None


class Spectra(NamedTuple):
    """Maps that are diagonal in one fast basis, and lie above AᴴA and each TᴴT."""

    basis: Basis
    data: Array
    terms: dict[int, Array]  # by the term's place; a tight T has none
    estimated: tuple[int, ...]  # the terms whose spectrum comes from probing, and is not exact
    is_bound: bool  # whether `data` is ‖A‖² throughout, and so needs no guard


class Systems:
    """`b` shows the device and the type of the measurements. `mean_image` is A·1, or None if the
    prior takes differences and A does not measure the mean.
    """

    def __init__(
        self,
        A: Operator,
        b: Array,
        transforms: Sequence[Operator],
        exact: type[System] | None,
        mean_image: Array,
    ) -> None:
        self.A, self.b, self.transforms = A, b, transforms
        self.exact, self.mean_image = exact, mean_image
        self._systems: dict[Any, tuple[Sequence[float], System]] = {}
        self._spectra: dict[np.dtype, Spectra] = {}
        self._saddle: Saddle | None = None
        self._products_tried = -1

    def system(self, dtype: np.dtype, rhos: tuple[float, ...]) -> System:
        """A term with ρ = 0 is left out. For each precision and set of terms, the last is kept."""
        key = dtype, tuple(rho > 0 for rho in rhos)
        if key not in self._systems or self._systems[key][0] != rhos:
            like = namespace(self.b).zeros(1, dtype=dtype)
            gram = GramSum(self.transforms, rhos)
            solver = self.exact or Iterative
            self._systems[key] = rhos, solver(self.A, gram, like, self.mean_image)
        return self._systems[key][1]

    def spectra(self, transforms: Sequence[Operator], like: Array) -> Spectra:
        """For images such as `like`. `transforms` must be the same at every call."""
        if like.dtype not in self._spectra:
            loose = {k: T for k, T in enumerate(transforms) if T.tight is None}
            basis = next((T.basis for T in loose.values() if T.basis is not None), COSINE)
            estimated = tuple(k for k, T in loose.items() if T.basis != basis)
            terms = {
                k: majoriser(T, basis, T.forward(like)) if k in estimated else T.eigenvalues(like)
                for k, T in loose.items()
            }
            A, real = self.A, real_type(like.dtype)
            if is_bound := A.is_white and A.norm is not None:
                data = namespace(like).full(A.ishape, (A.norm or 1.0) ** 2, dtype=real)
            else:
                data = majoriser(A, basis, with_precision(self.b, like.dtype))
            self._spectra[like.dtype] = Spectra(basis, data, terms, estimated, is_bound)
        return self._spectra[like.dtype]

    @cached_property
    def quick_normal(self) -> Callable[[Array], Array] | None:
        """AᴴA, if it has a product that is quicker than two."""
        return self.A.quick_normal(None, self.b)

    def saddle(self, build: Callable[[int], Saddle | None], products: int) -> Saddle | None:
        """What `build` gives for so many products, unless it has already failed with as many."""
        if self._saddle is None and self._products_tried < products:
            self._products_tried = products
            self._saddle = build(products)
        return self._saddle
