"""Bounding ‖A‖₂ where an operator does not declare it, and guessing it cheaply."""

from collections.abc import Callable

import numpy as np

from gpucs.backend import Array, cast, namespace
from gpucs.operators.base import Operator
from gpucs.primitives.vectors import combine, norm, read_dot, scaled

# From a random start, 30 Lanczos steps fall 5% short of ‖A‖² with a probability below 3e-6·√n
# (Kuczyński and Woźniakowski's bound), and in practice far less often.
STEPS, MARGIN = 30, 1.05


def squared_norm(A: Operator, draw: Callable[[], Array]) -> float:
    """An upper bound on ‖A‖². `draw` makes a random x, if one is needed."""
    if A.norm is not None:
        return A.norm**2 or 1.0
    probe = draw()
    v, previous = scaled(1 / norm(probe), probe), probe
    diagonal: list[float] = []
    beside = [0.0]
    while len(diagonal) < min(STEPS, 2 * probe.size):
        w = combine(1.0, A.normal(v), -beside[-1], previous)
        diagonal.append(read_dot(v, w))
        beside.append(norm(combine(1.0, w, -diagonal[-1], v, out=w)))
        if beside[-1] <= 1e-6 * max(diagonal):
            break
        v, previous = scaled(1 / beside[-1], w), v
    tridiagonal = np.diag(diagonal) + np.diag(beside[1:-1], -1)
    return MARGIN * float(np.linalg.eigvalsh(tridiagonal)[-1]) or 1.0


def power_estimate(apply: Callable[[Array], Array], size: int, like: Array, steps: int) -> float:
    """The largest eigenvalue of a positive semidefinite map on vectors of `size`, from below."""
    xp = namespace(like)
    v = cast(xp.cos(xp.arange(size) ** 2), like.dtype)
    for _ in range(steps):
        v = apply(v / (norm(v) or 1.0))
    return norm(v)
