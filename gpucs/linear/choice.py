"""Solving (weight·AᴴA + TᴴT + shift·I) x = q + Aᴴdata, as exactly as A and T allow.

ADMM's x-step and the dual bound's projection are both this system, with different weights.
"""

from gpucs.linear.spectral import Spectral, shared_basis
from gpucs.linear.system import System
from gpucs.linear.woodbury import Woodbury
from gpucs.operators import Operator

WOODBURY_ROWS = 4500  # its Gram matrix and one factor then take a few seconds on two cores
WOODBURY_ENTRIES = 2**27  # of A; a transformed copy is made, and one in single precision


def system_type(A: Operator, T: Operator, one_level: bool) -> type[System] | None:
    """The exact solve that fits, if one does. `one_level`: T ignores a constant at most."""
    if shared_basis(A, T) is not None:
        return Spectral
    rows, columns = A.shape
    small = rows <= WOODBURY_ROWS and rows * columns <= WOODBURY_ENTRIES
    # A sparse A is made dense, which pays where it has few rows, or a large frame costs more.
    few = rows <= 1000 or (T.tight and rows**2 <= 10 * T.shape[0])
    dense = A.matrix is not None and not A.real_domain and (few or not A.matrix.sparse)
    return Woodbury if small and dense and one_level and (T.tight or T.stencil) else None
