"""When to check the gap next."""

import math

from gpucs.methods.base import Progress

LONGEST_WAIT = 2.5  # the next check comes after at most this many times the steps so far


def steps_to_next_check(progress: Progress, warm: bool, longest: float = LONGEST_WAIT) -> int:
    """Extrapolate the gap, which falls about as a power of the count of steps, down to `tol`."""
    done, gap = progress.gaps[-1] if progress.gaps else (0, 1.0)
    if not done:
        return 10 if warm else 15 if progress.tol >= 1e-2 else 20
    growth = (gap / (0.9 * progress.tol)) ** (1 / decay(progress))
    return max(4, math.ceil(done * (min(longest, max(1.08, growth)) - 1)))


def decay(progress: Progress) -> float:
    """That power, between the last two checks."""
    if len(progress.gaps) < 2 or not progress.gaps[-2][0]:
        return 3.0
    (earlier, its_gap), (done, gap) = progress.gaps[-2:]
    if done == earlier or not gap:
        return 3.0
    return min(5.0, max(1.0, math.log(its_gap / gap) / math.log(done / earlier)))
