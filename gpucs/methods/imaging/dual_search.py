"""Looking for a dual point that is nearly feasible. No proof rests on this.

The dual asks for Aᴴy + s = Tᴴg and |g| ≤ 1, with s ≥ 0 if x ≥ 0 is required and s = 0 if not. A
method's own y and g miss the equality. Restoring it pushes some |g| past 1, and scaling back by the
largest costs that much of the bound. So Douglas-Rachford rounds seek a point of the equality near
the balls. They move y as well as g, without which there may be no such point, and need no more than
the method's own precision.
"""

from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, cast, real_type, with_precision
from gpucs.primitives.dual_bound import add_differences, repair_pass
from gpucs.primitives.vectors import combine
from gpucs.problems.analysis import Analysis, Duals, PrimalDual


@dataclass
class Searching(PrimalDual):
    rounds: int = 1  # that are worth spending
    shift: float = 0.0  # the penalty on x ≥ 0, relative to that on the prior

    def duals(self, problem: Analysis, r: Array, prior_value: float, allowance: float) -> Duals:
        y = combine(1 / problem.lam, r, 0.0, r, out=r)
        if self.y is not None:  # the method's own, in which the error of x is not magnified
            y[...] = self.y
        excess = 0.2 * allowance / (problem.lam * prior_value) if prior_value else 0.0
        g, slack = _approach(problem, self, y, problem.freedom(prior_value), excess)
        self.g = None  # it was overwritten; let its memory go
        return Duals(y, with_precision(g, np.float64), slack)


def _approach(
    problem: Analysis, point: Searching, y: Array, weight: float, excess: float
) -> tuple[Array, Array]:
    """Rounds, until no |g| is over 1 + excess or they are spent. It updates y in place."""
    A, prior, xp, shift = problem.A, problem.split_prior, problem.xp, point.shift
    precision = real_type(point.g.dtype)
    target = A.adjoint(with_precision(y, precision))
    system = problem.system(target.dtype, shift)
    g, spare, slack = point.g, xp.empty_like(point.g), point.slack
    miss = prior.transform.adjoint(g)
    phi: Array = None
    for left in reversed(range(max(1, point.rounds))):
        combine(1.0, target, -1.0, miss, out=miss)
        if slack is not None:
            miss += slack
        phi, moved = system.project(miss, weight, phi)
        lifted = prior.lift(phi)
        if not left:
            break
        out = prior.buffer(phi)
        if float(repair_pass(prior.stencil, lifted, g, spare, out)) <= (1 + excess) ** 2:
            break
        g, spare, miss = spare, g, prior.lower(out)
        if slack is not None:
            slack = xp.maximum(slack - 2 * shift * phi, 0.0) + shift * phi
    add_differences(prior.stencil, lifted, g)
    factor, moved = (-weight, A.forward(phi)) if moved is None else (1.0, moved)
    combine(1.0, y, factor, with_precision(moved, np.float64), out=y)
    return g, None if slack is None else cast(xp.maximum(slack - shift * phi, 0.0), np.float64)
