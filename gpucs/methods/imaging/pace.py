"""How near-circulant splitting sets its three penalties. Each moves a little a step, to a goal.

σ damps the iteration as friction does a pendulum, so the best σ is about the frequency of the
motion that is left: ‖f″Aδ‖/‖δ‖_C for the last step δ. That is small where A hardly sees what still
moves, and a smaller σ still then acts as momentum. It stays above a multiple of 1/k, so y settles.
τ and the penalty on x ≥ 0 balance how far each split and its multiplier have moved.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpucs.backend import Array
from gpucs.primitives.vectors import norm
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point

# Tuned on coil arrays, spokes and spirals, tomographs, blurs with a free margin and sampled
# transforms, with squares and with counts, over three decades of λ.
DAMPING, QUICK = (0.2, 0.8), 0.2  # σ over that frequency: within these, the frequency over QUICK
LEAST_FRICTION = 0.4  # of σ·k
FIRST_TAU, BALANCE = 3.0, 1.2  # τ over the mean |Tx| of a first guess; its goal over ‖Δz‖/‖Δg‖
FIRST_SHIFT, SHIFT_BALANCE = 0.25, 2.0  # the same for x ≥ 0, relative to ρ
TAU_RATE, SIGMA_RATE = 1.1, 1.05  # a step
# Late in a run g lags x and holds the gap up, so BALANCE grows with the steps, to LEAN times.
EARLY_STEPS, LEAN = 40, 10.0
LEAST_SHIFT = 3e-3
REACH = 3.0  # of a balanced goal from the present value


class Look(NamedTuple):
    x: Array
    g: Array
    v: Array  # x ≥ 0's split where it is positive
    slack: Array  # both are None without that constraint
    frequency: float


@dataclass(frozen=True)
class Pace:
    tau: float
    tau_goal: float
    shift: float
    stiffness: float  # the misfit's, which is the unit of σ
    fixed: bool  # whether τ was given
    settled: bool  # whether τ has been set from an iterate
    steps: int = 0
    friction: float = 1.0  # σ·k
    friction_goal: float = 1.0

    @staticmethod
    def first(
        problem: Analysis, start: Point | None, saved: "Pace | None", penalty: float | None
    ) -> "Pace":
        tau, shift = FIRST_TAU * problem.length, FIRST_SHIFT * problem.gain * problem.nonneg
        if saved is not None:
            tau, shift = saved.tau, saved.shift
        elif start is not None:
            tau = problem.penalty(start.x) / problem.prior.groups or tau
        tau = problem.lam / penalty if penalty else tau
        return Pace(tau, tau, shift, problem.misfit.stiffness, bool(penalty), start is not None)

    @property
    def sigma(self) -> float:
        return self.stiffness * self.friction / (self.steps + 1)

    def next(self) -> "Pace":
        tau = _towards(self.tau, self.tau_goal, TAU_RATE)
        friction = _towards(self.friction, self.friction_goal, SIGMA_RATE)
        return replace(self, steps=self.steps + 1, tau=tau, friction=friction)

    def retuned(self, problem: Analysis, now: Look, before: Look | None) -> "Pace":
        xp, prior, tau, shift = problem.xp, problem.prior, self.tau_goal, self.shift
        frequency = now.frequency / self.stiffness
        damping = min(DAMPING[1], max(DAMPING[0], frequency / QUICK))
        friction = max(LEAST_FRICTION, damping * frequency * self.steps)
        if not self.settled:
            tau = prior.value(now.x) / prior.groups or tau
        elif before is not None:
            moved = norm(prior.transform.forward(now.x - before.x))
            tau = _balanced(
                self.tau,
                BALANCE * min(LEAN, max(1, self.steps / EARLY_STEPS)) * moved,
                norm(now.g - before.g),
            )
            tau = min(max(tau, 1e-9 * problem.length), 1e3 * problem.length)
        if before is not None and now.v is not None:
            moved = norm(xp.maximum(now.v, 0.0) - xp.maximum(before.v, 0.0)) / self.tau
            shift = _balanced(shift, norm(now.slack - before.slack), SHIFT_BALANCE * moved)
            shift = min(max(shift, LEAST_SHIFT * problem.gain), 1e8 * problem.gain)
        tau = self.tau if self.fixed else tau
        return replace(self, tau_goal=tau, friction_goal=friction, shift=shift, settled=True)


def _towards(value: float, goal: float, rate: float) -> float:
    return min(value * rate, max(value / rate, goal))


def _balanced(value: float, top: float, bottom: float) -> float:
    """Half way from `value` to top/bottom, in its logarithm."""
    if not (top or bottom):
        return value
    return _towards(value, math.sqrt(value * top / bottom) if bottom else math.inf, REACH)
