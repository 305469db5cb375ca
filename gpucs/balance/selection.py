"""`lam="auto"`: bracket the least of an estimate of the error, on a grid in log λ.

The score can be level for decades: above the λ at which x is flat, between columns of other units,
and below the λ at which x fits exactly. So the walk first has to reach the useful range, where λ is
about what noise pulls with, and only there does a worse score end it.
"""

import math
from typing import NamedTuple

from gpucs.balance.scores import HeldOut, Score, Stein, Trial, least_invented
from gpucs.driver import Limits
from gpucs.methods.base import Method
from gpucs.problems.base import Point
from gpucs.problems.penalised import Penalised

FEWEST_MEASUREMENTS = 10
# Tuned with the constants of scores.py.
STRIDE, LONGEST_WALK = 2.5, 80  # the ratio between the λ of the walk, and their count
DOWN_TO, UP_TO = 1.0, 0.2  # the walk reaches these multiples of `Trial.useful`
LEVEL, LEVEL_UP_TO = 0.01, 3.0  # and this one, while it is within that share of the least score
IN_DOUBT = 1.5  # a sampled picture is judged anew from this one up, if the score cannot decide
# A held-out score is raised by a share for each squared e-fold below `useful`, up to FAR of them.
# The share is CHANCE over the count of its terms, within TILTS.
CHANCE, TILTS, FAR = 2.5, (0.002, 0.006), 3.0
GAIN = 1e-3  # of the score, for a step outwards to be worth another


class Choice(NamedTuple):
    lam: float
    start: Point  # for the solve on all the measurements
    doubt: str | None = None
    interrupted: bool = False


def choose_lam(problem: Penalised, method: Method, limits: Limits) -> Choice:
    if (rows := problem.A.shape[0]) < FEWEST_MEASUREMENTS:
        raise ValueError(
            f"lam='auto' needs at least {FEWEST_MEASUREMENTS} measurements, and b has {rows}. "
            "Pass lam or sigma."
        )
    walk = _Walk((Stein if Stein.suits(problem) else HeldOut)(problem, method, limits))
    try:
        for direction in (-1, 1):
            walk.go(direction)
        lam, doubt = walk.lam(walk.vertex()), walk.score.doubt(walk.best)
        if doubt and isinstance(walk.score, HeldOut) and problem.A.basis is not None:
            lam = min(lam, IN_DOUBT * walk.best.useful) or lam
            lams = (lam * STRIDE**k for k in range(LONGEST_WALK))
            return Choice(*least_invented(problem, method, limits, lams), doubt)
    except KeyboardInterrupt:
        return Choice(walk.lam(walk.place), walk.best.end, interrupted=True)
    return Choice(lam, walk.best.end, doubt)


class _Walk:
    def __init__(self, score: Score) -> None:
        self.score, self.place = score, 0
        self.best = self._trial(0)
        self.trials = {0: _bare(self.best)}

    def _trial(self, place: int) -> Trial:
        """Far below the useful range a level score is chance, so it has to win by a margin."""
        trial = self.score(lam := self.lam(place))
        if trial.terms is None:
            return trial
        short = min(FAR, math.log(max(1.0, trial.useful / lam)))
        tilt = min(TILTS[1], max(TILTS[0], CHANCE / trial.terms.size))
        return trial._replace(error=trial.error * (1 + tilt * short**2))

    def lam(self, place: float) -> float:
        return self.score.first * STRIDE**place

    def go(self, direction: int) -> None:
        at = 0
        while len(self.trials) < LONGEST_WALK and self._goes_on(at, direction):
            trial = self._trial(at := at + direction)
            self.trials[at] = _bare(trial)
            if trial.error < self.best.error:
                self.place, self.best = at, trial

    def _goes_on(self, at: int, direction: int) -> bool:
        trial, last = self.trials[at], self.trials.get(at - direction)
        falling = last is None or trial.error < last.error - GAIN * abs(last.error)
        if direction < 0:
            return not trial.is_exact and (falling or self.lam(at) > DOWN_TO * trial.useful)
        level = trial.error < self.best.error + LEVEL * abs(self.best.error)
        return falling or self.lam(at) < (LEVEL_UP_TO if level else UP_TO) * trial.useful

    def vertex(self) -> float:
        """That of a parabola through the least score and its neighbours."""
        if not {self.place - 1, self.place + 1} <= self.trials.keys():
            return self.place
        below, here, above = (self.trials[self.place + k].error for k in (-1, 0, 1))
        return self.place + 0.5 * (below - above) / (below + above - 2 * here or 1.0)


def _bare(trial: Trial) -> Trial:
    """Without its arrays."""
    return trial._replace(end=Point(None), terms=None)
