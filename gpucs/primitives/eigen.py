"""The eigenvalues of a stack of small positive semidefinite matrices, in no set order.

A GPU takes one launch of kernels/eigen.cu and no wait, which its libraries do not promise.
"""

import numpy as np

from gpucs.backend import Array, empty, kernels, namespace, on_host, real_type


def decompose(grams: Array) -> tuple[Array, Array]:
    """The eigenvalues, and for each matrix the adjoint of the matrix of its eigenvectors."""
    if on_host(grams):
        values, vectors = np.linalg.eigh(grams)
        return values, vectors.conj().swapaxes(1, 2)
    xp, (count, n, _), real = namespace(grams), grams.shape, real_type(grams.dtype)
    rotations, values = empty(grams), empty(grams, (count, n), real)
    rotations[...] = xp.eye(n, dtype=grams.dtype)
    traces = xp.sum(abs(grams.reshape(count, -1)[:, :: n + 1]), axis=1)[:, None]
    scaled = empty(grams)  # so that no square of an entry overflows
    scaled[...] = grams / (traces + (traces == 0))[:, :, None]
    arguments = scaled, count, n, float(np.finfo(real).eps), rotations, values
    blocks = min(count, kernels.MAX_BLOCKS)
    kernels.launch("eigen:jacobi", scaled, blocks, *arguments, block=kernels.constant("WARP"))
    return values * traces, rotations


def eigenvalues(grams: Array) -> Array:
    return np.linalg.eigvalsh(grams) if on_host(grams) else decompose(grams)[0]
