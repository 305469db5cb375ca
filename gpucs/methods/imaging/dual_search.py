"""Looking for a dual point that is nearly feasible. No proof rests on this.

The dual asks for Aᴴy + s = Tᴴg and |g| ≤ 1, with s ≥ 0 if x ≥ 0 is required and s = 0 if not. A
method's own y and g miss the equality. Restoring it pushes some |g| past 1, and scaling back by the
largest costs that much of the bound. So Douglas-Rachford rounds seek a point of the equality near
the balls, in the method's own precision. Where ADMM's system has an exact solve they move y too.
Elsewhere they move g and s alone, which takes no product with A.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, namespace, real_type, with_precision
from gpucs.linear.spectral import pseudo_inverse
from gpucs.primitives.dual_bound import add_differences, repair_pass
from gpucs.primitives.vectors import combine, scaled
from gpucs.problems.analysis import Aim, Analysis, PrimalDual
from gpucs.problems.priors import Prior
from gpucs.problems.restoration import Duals, in_double, restore_both

# For rounds on g alone; tuned with the constants of near_circulant.py. They end at round k once the
# peak is over PATIENCE/k times further above 1 than will do.
PATIENCE = 100.0
SLACK_FREEDOM = 0.1  # how freely s moves in them, relative to the method's own steps


@dataclass
class Searching(PrimalDual):
    rounds: int = 1  # that are worth spending if they move y; with none, y stays
    shift: float = 0.0  # the penalty on x ≥ 0, relative to that on the prior

    def _moves_y(self, problem: Analysis) -> bool:
        return problem.prior.reach is None or bool(self.rounds and problem.exact)

    def duals(self, problem: Analysis, aim: Aim) -> Duals:
        y = combine(1 / problem.lam, aim.r, 0.0, aim.r, out=aim.r)
        if self.y is not None:  # the method's own, in which the error of x is not magnified
            y[...] = self.y
        g, slack, self.g = self.g, self.slack, None  # let the memory go once they are done with
        if not self._moves_y(problem):
            return Duals(y, g, slack)
        target = problem.A.adjoint(with_precision(y, real_type(g.dtype)))
        system, weight = problem.system(target.dtype, self.shift), problem.freedom(aim)
        excess = 0.2 * aim.tol * aim.objective / (problem.lam * aim.prior) if aim.prior else 0.0
        last: list[Array] = []

        def project(miss: Array) -> Array:
            last[:] = system.project(miss, weight)
            return last[0]

        def enough(_: int, peak: float) -> bool:
            return peak <= 1 + excess

        rounds = max(1, self.rounds)
        g, slack = _rounds(
            problem.split_prior, project, target, g, slack, self.shift, rounds, enough
        )
        phi, moved = last
        factor, moved = (-weight, problem.A.forward(phi)) if moved is None else (1.0, moved)
        duals = Duals(combine(1.0, y, factor, with_precision(moved, np.float64), out=y), g, slack)
        if problem.prior.reach is None:
            restore_both(
                problem.system(problem.double), problem.prior, duals := in_double(duals), weight
            )
        return duals

    def polished(self, problem: Analysis, aim: Aim, duals: Duals, pull: Array) -> Duals:
        if self._moves_y(problem):
            return duals
        (y, g, slack), prior = duals, problem.prior
        excess = _allowed_excess(problem, aim, y)
        radius = 1 + excess / 2  # of the balls that the rounds head for
        target = with_precision(scaled(1 / radius, pull), g.dtype)

        def rounds(g: Array, slack: Array, shift: float) -> tuple[Array, Array]:
            solve = pseudo_inverse(prior.transform, target, shift)
            return _rounds(prior, lambda m: solve(m, 0.0), target, g, slack, shift, 10**3, enough)

        def enough(k: int, peak: float) -> bool:
            return not excess < radius * peak - 1 <= PATIENCE / k * excess

        g /= radius
        if slack is not None:  # first s moves too, but the peak is true only once it stays
            if excess:
                g, slack = rounds(g, slack / radius, SLACK_FREEDOM * self.shift)
                slack = slack * radius
            slack = with_precision(slack, np.float64)
            slack = slack if problem.flats is None else problem.flats.absorb(y, pull, slack)
            combine(1.0, target, 1 / radius, with_precision(slack, g.dtype), out=target)
        g, _ = rounds(g, None, 0.0)
        g *= radius
        return Duals(y, g, slack)


def _allowed_excess(problem: Analysis, aim: Aim, y: Array) -> float:
    """The largest p for which a peak of 1 + p would still prove `tol`, with a little to spare.

    Scaling y back by that peak costs about p times the prior, and p² times some stiffness.
    """
    best, prior = problem.misfit.bound(y, problem.lam), problem.lam * aim.prior
    room = best - (1 - 0.93 * aim.tol) * aim.objective
    if not room > 0:
        return 0.0

    def excess(stiffness: float) -> float:
        return 2 * room / (prior + (prior**2 + 4 * room * stiffness) ** 0.5)

    p = excess(aim.objective)
    loss = best - problem.misfit.bound(y, problem.lam, 1 + p)
    return excess(max(loss - p * prior, 0.1 * aim.objective * p * p) / (p * p))


def _rounds(
    prior: Prior,
    project: Callable[[Array], Array],
    target: Array,
    g: Array,
    slack: Array | None,
    shift: float,
    most: int,
    enough: Callable[[int, float], bool],
) -> tuple[Array, Array | None]:
    """g and s after rounds towards Tᴴg − s = target, until the count of them and the peak of |g|
    are `enough`. `project` solves with TᴴT + shift, and with whatever else moves.
    """
    xp, spare, miss = namespace(g), namespace(g).empty_like(g), prior.transform.adjoint(g)
    for k in range(1, most + 1):
        combine(1.0, target, -1.0, miss, out=miss)
        phi = project(miss if slack is None else combine(1.0, miss, 1.0, slack, out=miss))
        lifted = prior.lift(phi)
        if k == most:
            break
        out = prior.buffer(phi)
        if enough(k, repair_pass(prior.stencil, lifted, g, spare, out) ** 0.5):
            break
        g, spare, miss = spare, g, prior.lower(out)
        if slack is not None:
            slack = xp.maximum(slack - 2 * shift * phi, 0.0) + shift * phi
    add_differences(prior.stencil, lifted, g)
    return g, None if slack is None else xp.maximum(slack - shift * phi, 0.0)
