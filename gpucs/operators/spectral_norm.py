"""Bounding ‖A‖₂ where an operator does not declare it, and guessing it cheaply."""

from collections.abc import Callable, Iterator

from gpucs.backend import Array, cast, namespace
from gpucs.operators.base import Operator
from gpucs.primitives.vectors import combine, norm, ratio, read_dot, scaled

# From a random start, 30 Lanczos steps fall 5% short of ‖A‖² with a probability below 3e-6·√n
# (Kuczyński and Woźniakowski's bound), and in practice far less often.
STEPS, MARGIN = 30, 1.05


def squared_norm(A: Operator, draw: Callable[[], Array]) -> float:
    """An upper bound on ‖A‖². `draw` makes a random x, if one is needed."""
    if A.norm is not None:
        return A.norm**2 or 1.0
    return MARGIN * next(ritz_values(A.normal, draw(), STEPS))[1] or 1.0


def ritz_values(
    apply: Callable[[Array], Array], probe: Array, steps: int
) -> Iterator[tuple[int, float]]:
    """Lanczos's estimate, from below, of the largest eigenvalue of a positive semidefinite map:
    after so many steps, then after twice as many, and so on.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    v, previous = scaled(1 / norm(probe), probe), probe
    diagonal: list[float] = []
    beside, ended = [0.0], False
    while True:
        while len(diagonal) < steps and not ended:
            w = combine(1.0, apply(v), -beside[-1], previous)
            diagonal.append(read_dot(v, w))
            beside.append(norm(combine(1.0, w, -diagonal[-1], v, out=w)))
            ended = beside[-1] <= 1e-13 * max(diagonal) or len(diagonal) >= 2 * probe.size
            v, previous = scaled(ratio(1.0, beside[-1]), w), v
        yield steps, float(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])
        steps *= 2


def power_estimate(apply: Callable[[Array], Array], size: int, like: Array, steps: int) -> float:
    """The largest eigenvalue of a positive semidefinite map on vectors of `size`, from below."""
    xp = namespace(like)
    v = cast(xp.cos(xp.arange(size) ** 2), like.dtype)
    for _ in range(steps):
        v = apply(v / (norm(v) or 1.0))
    return norm(v)
