"""The step sizes that all slabs share, retuned after each round from sums that the visits return.

The rules are those of near-circulant splitting; see near_circulant.py and penalties.py.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucs.methods.imaging.near_circulant import TUNING, NearCirculant, damping_for
from gpucs.methods.imaging.penalties import (
    FIRST_BOX_RHO,
    LEAST_TAU,
    RHO_RANGE,
    other_correction,
    tau_correction,
    towards,
)
from gpucs.priors.split import Movement

# These were checked on phantoms of 48³ and 64³ in slabs of 16.
ROUND_STEPS = 10
FIRST_TAU = 0.5  # over the mean |∇x| of the direct image
# A larger τ than that of a whole solve keeps g steadier, so that neighbours agree on it at a face.
BALANCING = replace(TUNING.balancing, ratio=4.0)
RELAXATION = NearCirculant().relaxation
TAU_RANGE = LEAST_TAU, TUNING.most_tau  # over the first τ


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
        tau, rho = FIRST_TAU * mean_difference, FIRST_BOX_RHO * largest_scale**2
        return Pace(tau, rho, tau, tau, rho, rho)

    @property
    def ends_a_round(self) -> bool:
        return self.steps % ROUND_STEPS == 0

    def after(self, steps: int) -> "Pace":
        return replace(
            self,
            steps=self.steps + steps,
            tau=towards(self.tau, self.tau_goal, BALANCING.rate**steps),
            damping=towards(self.damping, self.damping_goal, TUNING.damping_rate**steps),
            stored_rho=self.rho,
        )

    def retuned(self, sums: Sums, voxels: int, curvature: float) -> "Pace":
        frequency = (sums.slope / (sums.energy or math.inf)) ** 0.5 / curvature
        if self.steps <= ROUND_STEPS:
            tau, rho = sums.variation / voxels or self.tau, self.rho
        else:
            moved = Movement(sums.z**0.5, sums.g**0.5)
            tau = self.tau * tau_correction(moved, self.steps, BALANCING)
            moved = Movement(sums.box_z**0.5, sums.box_g**0.5)
            rho = self.rho / other_correction(moved, BALANCING)
        return replace(
            self,
            tau_goal=float(np.clip(tau, *np.multiply(TAU_RANGE, self.first_tau))),
            rho=float(np.clip(rho, *np.multiply(RHO_RANGE, self.first_rho))),
            damping_goal=damping_for(frequency, self.steps),
        )
