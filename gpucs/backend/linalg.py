"""Dense and sparse algebra where NumPy and CuPy differ."""

import contextlib
from typing import Any

import numpy as np

from gpucs.backend import cuda
from gpucs.backend.arrays import Array, namespace, on_host, real_type


def checked(name: str, matrix: Array, **options: Any) -> Any:
    """`linalg.<name>`, raising LinAlgError on failure which CuPy by default does not."""
    with contextlib.nullcontext() if on_host(matrix) else cuda.strict_linalg():
        return getattr(namespace(matrix).linalg, name)(matrix, **options)


def inverse_cholesky(matrices: Array) -> Array:
    """L⁻¹ for each positive definite L Lᵀ of a stack. A GPU does not wait to report failure."""
    xp = namespace(matrices)
    if on_host(matrices) and matrices.ndim == 2 and real_type(matrices.dtype) == np.float32:
        return _by_halves(matrices, np.zeros_like(matrices))
    lower = xp.linalg.cholesky(matrices)
    if on_host(matrices):
        return _invert_lower(lower)
    identity = xp.zeros_like(lower) + xp.eye(lower.shape[-1], dtype=lower.dtype)
    return cuda.scipy("linalg").solve_triangular(lower, identity, lower=True)


def _by_halves(matrix: Array, out: Array) -> Array:
    """By products alone, since NumPy's Cholesky would work in double precision."""
    if len(matrix) <= 64:
        out[...] = _invert_lower(np.linalg.cholesky(matrix))
        return out
    half = len(matrix) // 2
    top = _by_halves(matrix[:half, :half], out[:half, :half])
    below = matrix[half:, :half] @ top.conj().T
    bottom = _by_halves(matrix[half:, half:] - below @ below.conj().T, out[half:, half:])
    np.matmul(bottom, below @ -top, out=out[half:, :half])
    return out


def _invert_lower(lower: Array) -> Array:
    # SciPy has trtri, but its BLAS is a second library whose threads spin against NumPy's.
    size = lower.shape[-1]
    if size <= 24:
        return np.tril(np.linalg.inv(lower))
    half = size // 2
    out = np.zeros_like(lower)
    out[..., :half, :half] = top = _invert_lower(lower[..., :half, :half])
    out[..., half:, half:] = bottom = _invert_lower(lower[..., half:, half:])
    out[..., half:, :half] = -bottom @ (lower[..., half:, :half] @ top)
    return out


def solve_positive(matrix: Array, rhs: Array) -> Array:
    """Solve with a real positive definite matrix."""
    lower = checked("cholesky", matrix)
    if on_host(matrix):
        from scipy.linalg import solve_triangular

        options = {"check_finite": False}
    else:
        solve_triangular, options = cuda.scipy("linalg").solve_triangular, {}
    half = solve_triangular(lower, rhs, lower=True, **options)
    return solve_triangular(lower, half, lower=True, trans="T", **options)


def csr(values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> Any:
    """A sparse matrix on the device of `values`."""
    if on_host(values):
        import scipy.sparse

        return scipy.sparse.csr_array((values, columns, starts), shape=shape)
    return cuda.scipy("sparse").csr_matrix((values, columns, starts), shape=shape)
