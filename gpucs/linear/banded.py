"""Direct solves with a sparse matrix on the host, after reordering it into a band."""

from collections.abc import Callable

import numpy as np

from gpucs.backend import Array

MOST_BYTES = 2**30


class Band:
    """A symmetric pattern of entries. The pivoting needs no definiteness, and its cost is known."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        import scipy.sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
        self.order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        rank = np.argsort(self.order)
        self.rows, self.columns, self.size = rank[rows], rank[columns], size
        self.width = width = int(abs(self.rows - self.columns).max())
        self.fits = 8 * (3 * width + 1) * size <= MOST_BYTES
        self.operations = min(4.0 * width**2, size**2) * size

    def factor(self, values: Array) -> Callable[[Array], Array]:
        """The inverse of the matrix with these entries, of size one at most. It refines once."""
        import scipy.sparse
        from scipy.linalg import lapack

        width, places = self.width, (self.rows, self.columns)
        matrix = scipy.sparse.coo_array((values, places), (self.size, self.size))
        band = np.zeros((3 * width + 1, self.size), order="F")
        band[2 * width + self.rows - self.columns, self.columns] = values
        lu, pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        lu[2 * width, lu[2 * width] == 0] = np.finfo(float).eps  # a pivot that was lost to rounding

        def solve(rhs: Array) -> Array:
            rhs, out = rhs[self.order], np.empty(self.size)
            x = lapack.dgbtrs(lu, width, width, rhs, pivots)[0]
            out[self.order] = x + lapack.dgbtrs(lu, width, width, rhs - matrix @ x, pivots)[0]
            return out

        return solve
