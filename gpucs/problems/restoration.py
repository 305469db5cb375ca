"""Restoring the dual's equality Aᴴy + s = Tᴴg in double precision, before proof.py checks it."""

from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, with_precision
from gpucs.linear.spectral import pseudo_inverse
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.primitives.dual_bound import add_differences
from gpucs.primitives.vectors import combine, norm
from gpucs.problems.priors import Prior

REFINEMENTS, MOST_STEPS = 4, 2000


class Duals(NamedTuple):
    """A point near that equality. y is in double precision, and all may be overwritten."""

    y: Array
    g: Array
    slack: Array | None


def in_double(duals: Duals) -> Duals:
    return Duals._make(None if v is None else with_precision(v, np.float64) for v in duals)


def miss_of(pull: Array, T: Operator, g: Array, slack: Array | None) -> Array:
    miss = T.adjoint(g)
    combine(1.0, pull, -1.0, miss, out=miss)
    return miss if slack is None else combine(1.0, miss, 1.0, slack, out=miss)


def restore_field(prior: Prior, pull: Array, g: Array, slack: Array | None) -> None:
    """g += T(TᴴT)⁺(Aᴴy + s − Tᴴg), where a fast basis gives that inverse."""
    miss = miss_of(pull, prior.transform, g, slack)
    add_differences(prior.stencil, prior.lift(pseudo_inverse(prior.transform, miss)(miss, 0.0)), g)


def restore_both(system: System, prior: Prior, duals: Duals, weight: float) -> None:
    """Move y and g together, which needs no knowledge of the null space of T."""
    (y, g, slack), A, T, last = duals, system.A, prior.transform, None
    for _ in range(REFINEMENTS):
        pull = A.adjoint(y)
        miss = miss_of(pull, T, g, slack)
        missed, floor = norm(miss), max(A.rounding, T.rounding) * norm(pull)
        if missed <= 10 * floor or (last is not None and missed > last / 2):
            return
        steps, last = min(5 * miss.size + 20, MOST_STEPS), missed
        phi = system.iterate(miss, weight, steps, max(1e-10, min(0.1, floor / missed)))
        combine(1.0, y, -weight, A.forward(phi), out=y)
        add_differences(prior.stencil, prior.lift(phi), g)
