"""How pdNCG lowers μ, which adds less than 0.3·λμ a group to the gap.

μ falls whenever the smoothed problem is solved as well as it fits the true one, until it is small
enough for `tol`. Then it stays. The objective's error is of second order in that of a Newton step,
but the bound's is of first order, so the bound needs several more steps and each cut sets it back.
"""

import math
from dataclasses import dataclass

from gpucs.backend import Array
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Certificate


@dataclass(frozen=True)
class Tuning:
    """Tuned on phantoms and photographs, from partial DCTs, blurs and masks, to gaps of 1e-5 and
    1e-9. The weight of the smoothing is λμ times the count of norms in the prior.
    """

    cut: float = 0.3  # by which μ falls
    warm_cut: float = 0.1  # the same, from a start whose gap is below `warm_gap`
    warm_gap: float = 1e-2
    small_enough: float = 3.0  # the weight, over the absolute gap that is wanted
    # Newton decrements, over the weight.
    solved: float = 0.1  # μ may fall
    near: float = 0.01  # the gap may meet tol
    steady: float = 5e-4  # the preconditioner may be kept
    settled: float = 1e-5  # more steps at this μ gain little
    patience: int = 4  # settled steps that do not halve the gap, after which μ falls all the same


TUNING = Tuning()
ROUNDING = 1e-13  # of |Tx| and of the objective


class Smoothing:
    """`least` is the user's floor for μ. `x` is the start, if any, and `gap` is proven for it."""

    def __init__(
        self, problem: Analysis, least: float | None, tol: float, x: Array, gap: float
    ) -> None:
        self.unit = problem.lam * problem.prior.size  # the weight, over μ
        self.share = 0.0 if least else TUNING.small_enough * tol  # of the objective, for the weight
        self.floor = least or ROUNDING * problem.coefficient_scale
        self.cut = TUNING.warm_cut if gap < TUNING.warm_gap else TUNING.cut
        self.gap_to_halve = math.inf
        self.idle_steps = 0
        self.objective = 0.0
        mu = problem.coefficient_scale
        if x is not None:  # then the weight starts at its absolute gap, or a tenth of its prior
            prior = problem.lam * problem.prior_value(x)
            self.objective = problem.misfit.value(problem.residual(x)) + prior
            mu = min(0.1 * prior, min(gap, 1.0) * self.objective) / self.unit or mu
        self._move(mu)

    def _move(self, mu: float) -> None:
        goal = max(self.floor, self.share * self.objective / self.unit)
        self.mu = max(mu, goal)
        self.is_small_enough = mu <= 1.01 * goal

    def is_near(self, decrement: float) -> bool:
        """Whether the gap may meet `tol`."""
        return self.is_small_enough and decrement <= TUNING.near * self.unit * self.mu

    def is_steady(self, decrement: float) -> bool:
        """Whether the next Newton system will be much like the last."""
        return self.is_small_enough and decrement <= TUNING.steady * self.unit * self.mu

    def follow(self, decrement: float, latest: Certificate) -> bool:
        """Lower μ if this step calls for it. False once rounding halts the steps at the least μ."""
        weight = self.unit * self.mu
        if latest.objective < math.inf:
            self.objective = latest.objective
        if self.mu == self.floor:
            halted = decrement <= min(ROUNDING * self.objective, TUNING.settled * weight)
            return not halted or self._still_gains(latest)
        if self.is_small_enough and weight <= 1.1 * self.share * self.objective:
            if decrement <= TUNING.settled * weight and not self._still_gains(latest):
                self.share *= self.cut
        elif decrement <= TUNING.solved * weight:
            self._move(self.cut * self.mu)
        return True

    def _still_gains(self, latest: Certificate) -> bool:
        """False once in every `patience` calls since the gap last halved."""
        if latest.gap < self.gap_to_halve / 2:
            self.gap_to_halve = latest.gap
            self.idle_steps = 0
            return True
        self.idle_steps += 1
        return self.idle_steps % TUNING.patience > 0
