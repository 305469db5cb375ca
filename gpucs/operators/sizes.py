"""The sizes of an operator's rows and columns, from products in which nothing cancels."""

import numpy as np

from gpucs.backend import Array, device_of
from gpucs.operators.base import Operator

PROBES = 16  # products that give the length of a column to about a fifth


def column_sizes(B: Operator, v: Array, probes: int = 4) -> Array:
    """About the ℓ2 norm of each column of diag(v)·B."""
    rng, squares = np.random.default_rng(0), 0.0
    for _ in range(probes):
        z = device_of(v).put(rng.standard_normal(v.shape, np.float32))
        squares = squares + abs(B.adjoint(v * z)) ** 2
    return (squares / probes) ** 0.5


def row_sums(B: Operator, x: Array, probes: int = 6) -> Array:
    """About the ℓ1 norm of each row of B·diag(x), which is the scale of a sum of Cauchy numbers."""
    rng, product = np.random.default_rng(0), 1.0
    for _ in range(probes):
        z = device_of(x).put(np.tan(np.pi * (rng.random(x.shape, np.float32) - 0.5)))
        product = product * abs(B.forward(x * z)) ** (1 / probes)
    return product
