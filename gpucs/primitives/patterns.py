"""Products with a matrix that is stored as one byte an entry."""

import numpy as np

from gpucs.backend import Array, by_parts, is_complex, kernels, namespace, on_host, threads
from gpucs.primitives.jit import compiled


def product(matrix: Array, v: Array) -> Array:
    """matrix @ v in the type of v, for a C-contiguous matrix of int8."""
    if is_complex(v):
        return by_parts(lambda part: product(matrix, part), v)
    out = namespace(v).empty(len(matrix), dtype=v.dtype)
    if on_host(v):
        threads.share(_product, out.size, matrix.size // 8, matrix, v, v.dtype.type(0), out)
    else:
        kernels.launch_over(
            "patterns:byte_product", v, 32 * out.size, matrix, *matrix.shape, v, out
        )
    return out


@compiled
def _product(start: int, stop: int, matrix: Array, v: Array, zero: float, out: Array) -> None:
    for i in range(start, stop):
        row, total = matrix[i], zero
        for j in range(row.size):
            total += np.float32(row[j]) * v[j]
        out[i] = total
