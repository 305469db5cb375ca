"""Nesterov's momentum, with the gradient test of O'Donoghue and Candès for a restart."""

from gpucs.backend import Array, Scalar
from gpucs.primitives.vectors import dot


def momentum(t: Scalar, descent: Array = None, last_step: Array = None) -> tuple[Scalar, Scalar]:
    """The next t and the weight of the last step. It restarts if the two directions disagree."""
    if descent is not None:
        t = 1 + (t - 1) * (dot(descent, last_step) >= 0)
    following = (1 + (1 + 4 * t * t) ** 0.5) / 2
    return following, (t - 1) / following
