"""Random operators and transforms, in the forms in which users give them."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from gpucs import operators as ops


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _mask(rng, shape):
    mask = rng.random(shape) < rng.uniform(0.3, 0.9)
    mask.flat[0], mask.flat[-1] = rng.random() < 0.8, True
    return mask


def _kernel(rng, shape, zero_sum=False):
    kernel = rng.random([min(n, 3) for n in shape])
    return ops.Convolution(kernel - kernel.mean() if zero_sum else kernel / kernel.sum(), shape)


def _differences(n, order):
    return np.diff(np.eye(n), order, axis=0)


def _matrix(rng, n):
    m = max(3, int(n * rng.uniform(0.3, 1.5)))
    M = rng.standard_normal((m, n)) / m**0.5
    return pick(
        rng,
        M,
        M,
        M + 1j * rng.standard_normal((m, n)) / m**0.5,
        M * (rng.random((m, n)) < 0.2) * 2 + np.eye(m, n),
        (M > 0) / m**0.5,
        np.geomspace(1, 1e-2, m)[:, None] * M,
        np.vstack([_differences(n, 1), 2.0 ** -rng.integers(30) * np.eye(1, n)]),
    )


def measurement(rng, shape):
    """A matrix or one of gpucs's operators."""
    makers = [
        lambda: ops.Identity(shape),
        lambda: ops.Mask(_mask(rng, shape)),
        *[lambda: _matrix(rng, math.prod(shape))] * 4,
    ]
    if len(shape) <= 3:
        makers += [
            lambda: ops.PartialDCT(_mask(rng, shape)),
            lambda: ops.PartialFourier(_mask(rng, shape), bool(rng.integers(2))),
            lambda: _kernel(rng, shape, rng.random() < 0.25),
        ]
    if len(shape) == 2:
        maps = rng.standard_normal((2, *shape)) + 1j * rng.standard_normal((2, *shape))
        makers += [lambda: ops.Sense(maps / 2, _mask(rng, shape))]
    if len(shape) <= 3 and all(n & (n - 1) == 0 for n in shape):
        makers += [lambda: ops.PartialWalsh(_mask(rng, shape))] * 2
    return pick(rng, *makers)()


def composed(rng, A, shape):
    other = measurement(rng, shape)
    return pick(
        rng,
        lambda: ops.vstack([A, 0.5 * ops.as_operator(other)]),
        lambda: ops.Mask(_mask(rng, ops.as_operator(A).oshape)) @ ops.as_operator(A),
        lambda: ops.as_operator(A) @ _kernel(rng, shape) if len(shape) <= 3 else A,
        lambda: A + 0.3 * ops.as_operator(rng.standard_normal(A.shape) / A.shape[0] ** 0.5),
    )()


def transform(rng, shape):
    n = math.prod(shape)
    if len(shape) == 1:
        banded = [_differences(n, order) for order in (1, 2, 2, 3)]
    else:
        rows, columns = shape
        down, along = (_differences(k, 2) for k in shape)
        banded = [np.vstack([np.kron(down, np.eye(columns)), np.kron(np.eye(rows), along)])] * 2
    return pick(
        rng,
        *banded,
        np.vstack([_differences(n, 1), 0.3 * np.eye(n)]),
        rng.standard_normal((int(n * rng.uniform(0.5, 1.5)), n)) / n**0.5,
        ops.Wavelet(shape, pick(rng, "haar", "db2", "bior2.2"), 1),
        ops.Wavelet(shape, "haar", 1, undecimated=True),
        ops.Gradient(shape, bool(rng.integers(2))),
        ops.PartialDCT(_mask(rng, shape)),
        _kernel(rng, shape, zero_sum=True),
    )


class Own(ops.Operator):
    def __init__(self, M):
        self.M, self.is_complex = M, np.iscomplexobj(M)
        self.oshape, self.ishape = ((n,) for n in M.shape)

    def forward(self, x):
        return self._like(x, self.M @ x)

    def adjoint(self, y):
        return self._like(y, self.M.conj().T @ y)

    def _like(self, v, out):
        return out.astype(np.result_type(v, np.complex64 if self.is_complex else np.float32))


def dressed(rng, B):
    """A matrix in one of the forms that a call takes. An operator stays as it is."""
    if not isinstance(B, np.ndarray):
        return B
    forms = np.asarray, np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array
    return pick(rng, *forms, aslinearoperator, Own, lambda M: 2 * ops.as_operator(M / 2))(B)
