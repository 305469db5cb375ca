"""Reading the columns of a dense matrix without copying it."""

import numpy as np

from gpucs.backend import Array, namespace, on_host, threads
from gpucs.primitives.jit import compiled, inner

BLOCK_ENTRIES = 2**22  # bounds a GPU's temporaries


def squares(matrix: Array, axis: int) -> Array:
    """The sums of |entry|² along an axis of a C-contiguous matrix, in double precision."""
    rows, columns = matrix.shape
    if on_host(matrix):
        return squares_and_product(matrix, axis, np.zeros(matrix.shape[axis]))[0]
    xp, step = namespace(matrix), max(1, BLOCK_ENTRIES // columns)
    parts = [
        xp.sum(xp.abs(matrix[start : start + step]).astype(np.float64) ** 2, axis=axis)
        for start in range(0, rows, step)
    ]
    return xp.concat(parts) if axis == 1 else sum(parts[1:], parts[0])


def squares_and_product(matrix: Array, axis: int, y: Array) -> tuple[Array, Array]:
    """`squares`, and from the same pass the real part of the product with y along that axis."""
    out = np.zeros((2, matrix.shape[1 - axis]))
    loop = _along_rows if axis == 1 else _down_columns
    threads.share(loop, out.shape[1], matrix.size // 4, matrix, y, out)
    return out[0], out[1]


def gather(matrix: Array, indices: Array, axis: int, out: Array) -> None:
    """Row k of `out` ← the row (axis 0) or column (axis 1) of `matrix` at indices[k]."""
    if on_host(matrix):
        threads.share(_gather, indices.size, out.size // 4, matrix, indices, axis, out)
    else:
        taken = namespace(matrix).take(matrix, indices, axis=axis)
        out[...] = taken.T if axis else taken


def submatrix(matrix: Array, indices: Array) -> Array:
    """A copy of these rows and columns."""
    xp = namespace(matrix)
    if not on_host(matrix):
        return xp.take(xp.take(matrix, indices, axis=0), indices, axis=1)
    out = np.empty((indices.size,) * 2, matrix.dtype)
    _submatrix(matrix, indices, out)
    return out


def combination(rows: Array, weights: Array) -> Array:
    """Σ weights[i]·rows[i], over as many columns as there are rows. The host skips zero weights."""
    if not on_host(rows):
        return (weights @ rows)[: weights.size]
    out = np.zeros_like(weights)
    _combine(rows, weights, out)
    return out


@compiled
def _gather(start: int, stop: int, matrix: Array, indices: Array, axis: int, out: Array) -> None:
    if axis == 0:
        for k in range(start, stop):
            source, row = matrix[indices[k]], out[k]
            for j in range(row.size):
                row[j] = source[j]
    else:
        for j in range(matrix.shape[0]):
            for k in range(start, stop):
                out[k, j] = matrix[j, indices[k]]


@compiled
def _submatrix(matrix: Array, indices: Array, out: Array) -> None:
    for i in range(indices.size):
        row = matrix[indices[i]]
        for j in range(indices.size):
            out[i, j] = row[np.uintp(indices[j])]


@compiled
def _combine(rows: Array, weights: Array, out: Array) -> None:
    pending = -1  # rows go in pairs, which halves the traffic to `out`
    for i in range(weights.size):
        if weights[i] != 0 and pending >= 0:
            first, second, a, b, pending = rows[pending], rows[i], weights[pending], weights[i], -1
            for j in range(out.size):
                out[j] += a * first[j] + b * second[j]
        elif weights[i] != 0:
            pending = i
    if pending >= 0:
        for j in range(out.size):
            out[j] += weights[pending] * rows[pending, j]


@compiled
def _along_rows(start: int, stop: int, matrix: Array, y: Array, out: Array) -> None:
    for i in range(start, stop):
        row, total, product = matrix[i], 0.0, 0.0
        for j in range(row.size):
            total += inner(row[j] * 1.0, row[j] * 1.0)
            product += row[j].real * y[j]
        out[0, i], out[1, i] = total, product


@compiled
def _down_columns(start: int, stop: int, matrix: Array, y: Array, out: Array) -> None:
    sums, products = out[0, start:stop], out[1, start:stop]
    for i in range(matrix.shape[0]):
        row, factor = matrix[i, start:stop], y[i]
        for j in range(row.size):
            sums[j] += inner(row[j] * 1.0, row[j] * 1.0)
            products[j] += row[j].real * factor
