"""Reading the columns of a dense matrix without copying it."""

import numpy as np

from gpucs.backend import Array, namespace, on_host, threads
from gpucs.primitives.jit import compiled, inner

BLOCK_ENTRIES = 2**22  # bounds a GPU's temporaries


def squares(matrix: Array, axis: int) -> Array:
    """The sums of |entry|² along an axis of a C-contiguous matrix, in double precision."""
    rows, columns = matrix.shape
    if on_host(matrix):
        out = np.zeros(matrix.shape[1 - axis])
        loop = _along_rows if axis == 1 else _down_columns
        threads.share(loop, out.size, matrix.size // 4, matrix, out)
        return out
    xp, step = namespace(matrix), max(1, BLOCK_ENTRIES // columns)
    parts = [
        xp.sum(xp.abs(matrix[start : start + step]).astype(np.float64) ** 2, axis=axis)
        for start in range(0, rows, step)
    ]
    return xp.concat(parts) if axis == 1 else sum(parts[1:], parts[0])


@compiled
def _along_rows(start: int, stop: int, matrix: Array, out: Array) -> None:
    for i in range(start, stop):
        row, total = matrix[i], 0.0
        for j in range(row.size):
            total += inner(row[j] * 1.0, row[j] * 1.0)
        out[i] = total


@compiled
def _down_columns(start: int, stop: int, matrix: Array, out: Array) -> None:
    sums = out[start:stop]
    for i in range(matrix.shape[0]):
        row = matrix[i, start:stop]
        for j in range(row.size):
            sums[j] += inner(row[j] * 1.0, row[j] * 1.0)
