"""How pdNCG lowers μ, which adds less than 0.3·λμ a group to the gap.

μ falls whenever the smoothed problem is solved as well as it fits the true one, until it is small
enough for `tol`. Then it stays. The objective's error is of second order in that of a Newton step,
but the bound's is of first order, so the bound needs several more steps and each cut sets it back.
"""

import math

from gpucs.backend import Array
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Certificate

# Tuned on phantoms and photographs, from partial DCTs, blurs and masks, to gaps of 1e-5 and 1e-9.
# The first four are Newton decrements over λμ·groups, and ENOUGH is that over the gap aimed at.
CUT, WARM_CUT = 0.3, 0.1
SOLVED, NEAR, STEADY, SETTLED, ENOUGH = 0.1, 0.01, 5e-4, 1e-5, 3.0
PATIENCE = 4  # settled steps that do not halve the gap, after which μ falls all the same


class Smoothing:
    """`least` is the user's floor. `x` is the start, if any, and `gap` is proven for it."""

    def __init__(
        self, problem: Analysis, least: float | None, tol: float, x: Array, gap: float
    ) -> None:
        self.unit, self.share = problem.lam * problem.prior.size, 0.0 if least else ENOUGH * tol
        self.floor, mu, objective = (
            least or 1e-13 * problem.coefficient_scale,
            problem.coefficient_scale,
            0.0,
        )
        if x is not None:
            prior = problem.prior_value(x)
            objective = problem.misfit.value(problem.residual(x)) + problem.lam * prior
            mu = min(0.1 * problem.lam * prior, min(gap, 1.0) * objective) / self.unit or mu
        self.objective = objective
        self.cut, self.mark, self.idle = WARM_CUT if gap < 1e-2 else CUT, math.inf, 0
        self._move(mu)

    def _move(self, mu: float) -> None:
        goal = max(self.floor, self.share * self.objective / self.unit)
        self.mu, self.is_small_enough = max(mu, goal), mu <= 1.01 * goal

    def is_near(self, decrement: float) -> bool:
        """Whether the gap may meet `tol`."""
        return self.is_small_enough and decrement <= NEAR * self.unit * self.mu

    def is_steady(self, decrement: float) -> bool:
        """Whether the next Newton system will be much like the last."""
        return self.is_small_enough and decrement <= STEADY * self.unit * self.mu

    def follow(self, decrement: float, latest: Certificate) -> bool:
        """After a step. False once rounding has halted the steps at the least μ."""
        size = self.unit * self.mu
        self.objective = latest.objective if latest.objective < math.inf else self.objective
        if self.mu == self.floor:
            return decrement > min(1e-13 * self.objective, SETTLED * size) or self._gains(latest)
        if self.is_small_enough and size <= 1.1 * self.share * self.objective:
            if decrement <= SETTLED * size and not self._gains(latest):
                self.share *= self.cut
        elif decrement <= SOLVED * size:
            self._move(self.cut * self.mu)
        return True

    def _gains(self, latest: Certificate) -> bool:
        self.idle += 1
        if latest.gap < self.mark / 2:
            self.mark, self.idle = latest.gap, 0
        return self.idle % PATIENCE > 0 or not self.idle
