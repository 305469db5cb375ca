"""Products with a matrix of compressed rows. SciPy's use one thread; a GPU has cuSPARSE."""

from typing import Any

import numpy as np

from gpucs.backend import Array, empty, on_host, threads
from gpucs.primitives.jit import compiled
from gpucs.primitives.vectors import combine

LEAST_ENTRIES = 2**18  # a smaller product is not worth compiling for


def product(matrix: Any, v: Array, transpose: bool) -> Array:
    """matrix @ v or matrix.T @ v, for a v of the matrix's type."""
    if not on_host(v) or matrix.nnz < LEAST_ENTRIES:
        return (matrix.T if transpose else matrix) @ v
    (rows, columns), parts = matrix.shape, (matrix.indptr, matrix.indices, matrix.data)
    if not transpose:
        out = empty(v, (rows,))
        threads.share(_gather, rows, matrix.nnz // 2, *parts, v, out)
        return out

    def scattered(start: int, stop: int) -> Array:
        _scatter(start, stop, *parts, v, out := empty(v, (columns,)))
        return out

    # Each thread has an output of its own, which must not outweigh its share of the entries.
    work = min(matrix.nnz, threads.GRAIN * (matrix.nnz // columns)) // 2
    out, *others = threads.share(scattered, rows, work)
    for other in others:
        combine(1.0, out, 1.0, other, out=out)
    return out


@compiled
def _gather(
    start: int, stop: int, starts: Array, columns: Array, entries: Array, v: Array, out: Array
) -> None:
    for row in range(start, stop):
        out[row] = 0
        total = out[row]
        for k in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            total += entries[k] * v[np.uintp(columns[k])]
        out[row] = total


@compiled
def _scatter(
    start: int, stop: int, starts: Array, columns: Array, entries: Array, v: Array, out: Array
) -> None:
    for j in range(out.size):
        out[j] = 0
    for row in range(start, stop):
        factor = v[row]
        for k in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            out[np.uintp(columns[k])] += entries[k] * factor
