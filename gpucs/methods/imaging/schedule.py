"""When to check the gap next."""

import math
from dataclasses import dataclass

from gpucs.methods.base import Progress


@dataclass(frozen=True)
class Tuning:
    """Tuned on the problems of admm.py and near_circulant.py."""

    # Steps before the first check: from a warm start, to a loose tol, and otherwise.
    warm_wait: int = 10
    loose_wait: int = 15
    cold_wait: int = 20
    shortest_wait: int = 4
    longest_wait: float = 2.5  # the next check comes after at most this times the steps so far
    target: float = 0.9  # the share of tol that the gap should have reached by then
    usual_decay: float = 3.0
    fastest_decay: float = 5.0
    # For a `Watch`: the steps between its looks, and between those near the end.
    look_wait: int = 10
    last_wait: int = 5
    look_growth: float = 1.2  # the next look comes after at most this times the steps so far
    settled: float = 8.0  # times tol, by which the objective may still move between looks
    near: float = 10.0  # times tol, from which the gap is near its end


TUNING = Tuning()
LOOSE_TOL = 1e-2


def steps_to_next_check(progress: Progress, warm: bool, longest: float | None = None) -> int:
    """Extrapolate the gap, which falls about as a power of the count of steps, down to `tol`."""
    done, gap = progress.gaps[-1] if progress.gaps else (0, 1.0)
    if not done:
        if warm:
            return TUNING.warm_wait
        return TUNING.loose_wait if progress.tol >= LOOSE_TOL else TUNING.cold_wait
    growth = (gap / (TUNING.target * progress.tol)) ** (1 / decay(progress))
    growth = min(growth, longest or TUNING.longest_wait)
    return max(TUNING.shortest_wait, math.ceil(done * (growth - 1)))


class Watch:
    """For a method whose checks cost several steps. It looks at its own rough objective instead,
    and asks for a check only once that has settled, or after a long wait.
    """

    def __init__(self, progress: Progress) -> None:
        self.progress, self.objective = progress, math.inf
        self.is_settled = False

    def wait(self) -> int:
        """The steps to the next look."""
        progress = self.progress
        longest = max(TUNING.look_wait, round((TUNING.look_growth - 1) * progress.iterations))
        if not self.is_settled:
            return longest
        shortest = (
            TUNING.last_wait if progress.gap < TUNING.near * progress.tol else TUNING.look_wait
        )
        return max(shortest, steps_to_next_check(progress, True, TUNING.look_growth))

    def is_due(self, objective: float) -> bool:
        progress = self.progress
        change, self.objective = abs(self.objective - objective), objective
        self.is_settled |= not change > TUNING.settled * progress.tol * objective
        checked = progress.gaps[-1][0] if progress.gaps else 0
        return self.is_settled or progress.iterations >= TUNING.longest_wait * max(
            checked, TUNING.cold_wait
        )


def decay(progress: Progress) -> float:
    """The p for which the gap fell as steps⁻ᵖ between the last two checks, and at least one."""
    if len(progress.gaps) < 2:
        return TUNING.usual_decay
    (earlier, its_gap), (done, gap) = progress.gaps[-2:]
    if not 0 < earlier < done or not gap:
        return TUNING.usual_decay
    power = math.log(its_gap / gap) / math.log(done / earlier)
    return min(TUNING.fastest_decay, max(1.0, power))
