"""Adaptive penalties, for both forms of ADMM.

The first term's penalty is written as a threshold τ = λ/ρ, and the other terms' are relative to it.
A small threshold moves a split's multiplier g quickly and its z slowly, and a large one does the
opposite. So each threshold is steered to where the two have moved about equally far.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from gpucs.backend import Array
from gpucs.priors.split import Movement
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import PrimalDual


@dataclass(frozen=True, kw_only=True)
class Balancing:
    """A method's constants for that rule."""

    first_tau: float  # over the mean |Tx| of a first guess
    rate: float  # by which τ may change in a step
    ratio: float  # ‖Δg‖ over ‖Δz‖/τ, at which τ is balanced
    early_steps: int  # after which that ratio grows, since g lags x and holds the gap up
    power: float  # of the imbalance, by which a threshold is corrected
    largest_change: float  # at one check
    other_ratio: float  # as `ratio`, for the other terms
    in_jumps: bool  # whether their ρ changes only by the largest change, since each one is costly


FIRST_BOX_RHO = 0.25  # tuned with the constants of both methods
# Limits that keep a long run, or a split that has stopped moving, from running away.
MOST_LAG = 10.0  # the growth of `ratio` with the steps
RHO_RANGE = 0.012, 4e8  # of another term's ρ, over its first
LEAST_TAU = 1e-9  # over the mean |Tx|


@dataclass
class SplitPoint(PrimalDual):
    """An iterate with its threshold, from which a warm start goes on."""

    tau: float = 0.0


@dataclass(frozen=True)
class Penalties:
    tau: float
    goal: float  # that τ moves towards
    rhos: tuple[float, ...]  # of each term, relative to the first

    @staticmethod
    def first(
        problem: Analysis, start: Point | None, fixed_rho: float | None, rule: Balancing
    ) -> "Penalties":
        """For a cold start, a warm one, or a ρ that the user has fixed."""
        tau = rule.first_tau * problem.coefficient_scale
        rhos = first_rhos(problem)
        if isinstance(start, SplitPoint):
            tau, rhos = start.tau, start.rhos
        elif start is not None:
            tau = mean_coefficient(problem, start.x) or tau
        if fixed_rho is not None:
            tau = problem.lam / fixed_rho
        return Penalties(tau, tau, rhos)

    def after(self, steps: int, rule: Balancing) -> "Penalties":
        """The penalties so many steps later, with τ nearer to its goal."""
        if self.tau == self.goal:
            return self
        tau = towards(self.tau, self.goal, rule.rate ** min(steps, 100))
        return Penalties(tau, self.goal, self.rhos)

    def balanced(
        self, problem: Analysis, moved: Sequence[Movement], steps: int, rule: Balancing
    ) -> "Penalties":
        """A new goal for τ and new ρ, from how each split has moved by this count of steps."""
        goal = self.tau * tau_correction(moved[0], steps, rule)
        goal = max(goal, LEAST_TAU * problem.coefficient_scale)
        others = zip(self.rhos[1:], first_rhos(problem)[1:], moved[1:], strict=True)
        rhos = (_balanced_rho(rho, first, movement, rule) for rho, first, movement in others)
        return Penalties(self.tau, goal, (1.0, *rhos))


def first_rhos(problem: Analysis) -> tuple[float, ...]:
    """They give every penalty the same threshold, in the units of x."""
    first = problem.gram_scale
    penalties = len(problem.prior.penalties)
    return tuple(
        (first / scale) ** 0.5 if k < penalties else FIRST_BOX_RHO * first
        for k, scale in enumerate(problem.gram_scales)
    )


def mean_coefficient(problem: Analysis, x: Array) -> float:
    """The mean of |Tx|."""
    return problem.prior_value(x) / problem.prior.size


def towards(value: float, goal: float, factor: float) -> float:
    """`goal`, or as near to it as `value` gets when it changes by this factor."""
    return min(value * factor, max(value / factor, goal))


def tau_correction(moved: Movement, steps: int, rule: Balancing) -> float:
    """The factor by which τ should grow, from how the first split has moved."""
    lag = min(MOST_LAG, max(1.0, steps / rule.early_steps))
    return _correction(moved, rule.ratio * lag, rule.power, rule)


def other_correction(moved: Movement, rule: Balancing) -> float:
    """The same for the threshold of any other term."""
    return _correction(moved, rule.other_ratio, 1.0 if rule.in_jumps else rule.power, rule)


def _balanced_rho(rho: float, first_rho: float, moved: Movement, rule: Balancing) -> float:
    change = other_correction(moved, rule)
    if rule.in_jumps and 1 / rule.largest_change < change < rule.largest_change:
        return rho
    least, most = RHO_RANGE
    return min(max(rho / change, least * first_rho), most * first_rho)


def _correction(moved: Movement, ratio: float, power: float, rule: Balancing) -> float:
    """The factor by which a threshold should grow."""
    if not (moved.z or moved.g):
        return 1.0
    wanted = (ratio * moved.z / moved.g) ** power if moved.g else math.inf
    return towards(1.0, wanted, rule.largest_change)
