"""The step sizes that all slabs share, retuned after each round from sums that the visits return.

The rules are those of near-circulant splitting; see near_circulant.py and penalties.py.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucs.methods.imaging.penalties import towards


@dataclass(frozen=True)
class Tuning:
    """Those of near-circulant splitting, checked on phantoms of 48³ and 64³ in slabs of 16."""

    round_steps: int = 10
    inner_steps: int = 3
    relaxation: float = 1.8
    first_tau: float = 0.5  # over the mean |∇x| of the direct image
    tau_rate: float = 1.1  # by which τ may change in a step
    ratio: float = 1.2  # ‖Δg‖ over ‖Δz‖/τ, at which τ is balanced
    early_steps: int = 40  # after which that ratio grows
    box_ratio: float = 2.0
    first_rho: float = 0.25
    largest_change: float = 3.0
    margin: float = 1.15  # by which C stays above what probes and steps have shown
    guarded_steps: int = 20  # later steps test C once a round
    memory: float = 10.0  # step k has a share of memory/k in the running means
    fast: float = 0.2
    least_share: float = 0.2
    most_share: float = 0.8
    least_damping: float = 0.4
    damping_rate: float = 1.05


TUNING = Tuning()
MOST_LAG = 10.0
TAU_RANGE = 1e-9, 1e3  # over the first τ
RHO_RANGE = 0.012, 4e8  # over the first ρ


class Sums(NamedTuple):
    """What a visit reports of its own slices. δ is its last step whose product is known."""

    objective: float  # at the start of the visit
    variation: float  # TV(x) at its end
    slope: float  # ‖f″Aδ‖²
    energy: float  # ⟨δ, Cδ⟩
    # How far the two parts of each split have moved, squared, in a sample of the slices.
    z: float
    g: float
    box_z: float
    box_g: float

    @staticmethod
    def total(each: list["Sums"]) -> "Sums":
        return Sums._make(np.sum(each, axis=0).tolist())


@dataclass(frozen=True)
class Pace:
    """Plain numbers, which a store keeps as JSON."""

    first_tau: float
    first_rho: float
    tau: float
    tau_goal: float
    rho: float  # of x ≥ 0
    stored_rho: float  # that the stored v has
    steps: int = 0
    damping: float = 1.0
    damping_goal: float = 1.0

    @staticmethod
    def first(mean_difference: float, largest_scale: float) -> "Pace":
        tau, rho = TUNING.first_tau * mean_difference, TUNING.first_rho * largest_scale**2
        return Pace(tau, rho, tau, tau, rho, rho)

    @property
    def ends_a_round(self) -> bool:
        return self.steps % TUNING.round_steps == 0

    def after(self, steps: int) -> "Pace":
        return replace(
            self,
            steps=self.steps + steps,
            tau=towards(self.tau, self.tau_goal, TUNING.tau_rate**steps),
            damping=towards(self.damping, self.damping_goal, TUNING.damping_rate**steps),
            stored_rho=self.rho,
        )

    def retuned(self, sums: Sums, voxels: int, curvature: float) -> "Pace":
        frequency = (sums.slope / (sums.energy or math.inf)) ** 0.5 / curvature
        share = min(TUNING.most_share, max(TUNING.least_share, frequency / TUNING.fast))
        damping = max(TUNING.least_damping, share * frequency * self.steps)
        if self.steps <= TUNING.round_steps:
            tau, rho = sums.variation / voxels or self.tau, self.rho
        else:
            lag = min(MOST_LAG, max(1.0, self.steps / TUNING.early_steps))
            tau = self.tau * _correction(sums.z, sums.g, TUNING.ratio * lag)
            rho = self.rho / _correction(sums.box_z, sums.box_g, TUNING.box_ratio)
        return replace(
            self,
            tau_goal=float(np.clip(tau, *np.multiply(TAU_RANGE, self.first_tau))),
            rho=float(np.clip(rho, *np.multiply(RHO_RANGE, self.first_rho))),
            damping_goal=damping,
        )


def _correction(z_square: float, g_square: float, ratio: float) -> float:
    """The factor by which a threshold should grow."""
    if not (z_square or g_square):
        return 1.0
    wanted = (ratio**2 * z_square / g_square) ** 0.25 if g_square else math.inf
    return towards(1.0, wanted, TUNING.largest_change)
