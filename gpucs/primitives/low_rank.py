"""Chosen entries of a low-rank matrix, without forming it."""

from gpucs.backend import Array, kernels, namespace, on_host, threads
from gpucs.primitives.jit import compiled


def entries(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """(left @ right.T)[rows, columns], for 32-bit indices."""
    out, rank = namespace(left).zeros(rows.size, dtype=left.dtype), left.shape[1]
    if rank and on_host(left):
        threads.share(_entries, out.size, out.size * rank // 4, left, right, rows, columns, out)
    elif rank:
        arguments = left, right, rank, rows, columns, out.size, out
        kernels.launch_over("low_rank:sampled_product", out, out.size, *arguments)
    return out


@compiled
def _entries(
    start: int, stop: int, left: Array, right: Array, rows: Array, columns: Array, out: Array
) -> None:
    for i in range(start, stop):
        a, b, total = left[rows[i]], right[columns[i]], out[i]
        for k in range(a.size):
            total += a[k] * b[k]
        out[i] = total
