"""`lam="auto"`: search a grid in log λ for the least estimate of the reconstruction's error.

The estimate can be level for decades: above the λ at which x is flat, between columns of other
units, and below the λ at which x fits the data exactly. So the search must first reach the λ that
suits the noise (`Trial.noise_lam`), and only there does a worse score end it.

A large image is searched on a smaller copy; see smaller.py. The constants were tuned with
those of scores.py.
"""

import math
import time
from typing import NamedTuple

from gpucs.backend import status
from gpucs.balance.scores import SURE, CrossValidation, Score, Trial, solve_to_compare
from gpucs.balance.smaller import smaller
from gpucs.driver import Limits
from gpucs.methods.base import Method
from gpucs.primitives.vectors import norm
from gpucs.problems.base import Point
from gpucs.problems.penalised import Penalised

FEWEST_MEASUREMENTS = 10
GRID_RATIO = 2.5  # between neighbouring λ
USUAL_TRIALS, MOST_TRIALS = 5, 80
SAME = 0.01  # scores or distances that differ by less than this share are equal


class Choice(NamedTuple):
    lam: float
    start: Point | None  # for the solve on all the measurements
    doubt: str | None = None
    interrupted: bool = False


def choose_lam(problem: Penalised, method: Method, limits: Limits) -> Choice:
    if (rows := problem.A.shape[0]) < FEWEST_MEASUREMENTS:
        raise ValueError(
            f"lam='auto' needs at least {FEWEST_MEASUREMENTS} measurements, and b has {rows}. "
            "Pass lam or sigma."
        )
    choice = _on_a_smaller_copy(problem, method, limits)
    return _search(problem, method, limits, None) if choice is None else choice


def _on_a_smaller_copy(problem: Penalised, method: Method, limits: Limits) -> Choice | None:
    """The choice on a smaller copy, unless that is in doubt.

    A copy that is smaller still can be off by a factor of three, so it only says where to look.
    """
    copy = smaller(problem)
    if copy is None or copy.problem.is_trivial or method.refuse(copy.problem):
        return None
    choice = _on_a_smaller_copy(copy.problem, method, limits)
    if choice is None or not choice.interrupted:
        choice = _search(copy.problem, method, limits, choice)
    if choice.doubt is not None:
        return None
    start = copy.original_start(choice.start)
    return choice._replace(lam=copy.original_lam(choice.lam), start=start)


def _search(problem: Penalised, method: Method, limits: Limits, near: Choice | None) -> Choice:
    started = time.perf_counter()
    status.report("choosing λ")
    if SURE.suits(problem):
        score: Score = SURE(problem, method, limits)
    else:
        score = CrossValidation(problem, method, limits, near and (near.lam, near.start))
    search = _GridSearch(score, is_local=near is not None, started=started)
    try:
        search.walk(-1)
        search.walk(+1)
        lam = max(search.lam(search.vertex()) * score.discount(search.best), search.best.least_lam)
        doubt = score.doubt(search.best)
        if doubt and isinstance(score, CrossValidation) and problem.A.basis is not None:
            lowest = min(lam, 1.5 * search.best.noise_lam) or lam
            return Choice(*_nearest_to_zero_filling(problem, method, limits, lowest), doubt)
    except KeyboardInterrupt:
        return Choice(search.lam(search.best_place), search.best.end, interrupted=True)
    return Choice(lam, search.best.end, doubt)


class _GridSearch:
    """A place is a count of grid steps from the score's first λ."""

    LEAST_GAIN = 1e-3  # of the score, for a step outwards to be worth another
    # The search goes down to `noise_lam` at least, and up to the first of these multiples of it.
    # It goes on to the second while the score is level with the best.
    UP_TO = 0.2
    UP_TO_IF_LEVEL = 3.0
    # Far below `noise_lam` a good held-out score is chance. So the score is raised by a share for
    # each squared e-fold below, up to FAR of them. The share is CHANCE over the count of held-out
    # measurements, within HANDICAPS.
    CHANCE = 2.5
    HANDICAPS = 0.002, 0.006
    FAR = 3.0
    # The score of few photons falls steeply and then levels off, so a parabola overshoots.
    UPWARDS = 0.5  # the share of a step towards a larger λ that is taken

    def __init__(self, score: Score, is_local: bool, started: float) -> None:
        """A local search starts near the least score, and stops as soon as that is bracketed."""
        self.score, self.is_local, self.started = score, is_local, started
        self.best_place = 0
        self.best = self._trial(0)
        self.trials = {0: _without_arrays(self.best)}

    def lam(self, place: float) -> float:
        return self.score.first_lam * GRID_RATIO**place

    def walk(self, direction: int) -> None:
        place = 0
        while len(self.trials) < MOST_TRIALS and self._goes_on(place, direction):
            place += direction
            trial = self._trial(place)
            self.trials[place] = _without_arrays(trial)
            self._report()
            if trial.error < self.best.error:
                self.best_place, self.best = place, trial

    def _report(self) -> None:
        """The last solve takes about as long as two trials."""
        done, seconds = len(self.trials), time.perf_counter() - self.started
        left = max(1, (3 if self.is_local else USUAL_TRIALS) - done) + 2
        status.report(f"choosing λ, trial {done + 1}", left * seconds / done)

    def vertex(self) -> float:
        """The place of the minimum of a parabola through the best score and its neighbours."""
        place = self.best_place
        if not {place - 1, place + 1} <= self.trials.keys():
            return place
        below, here, above = (self.trials[place + k].error for k in (-1, 0, 1))
        shift = 0.5 * (below - above) / (below + above - 2 * here or 1.0)
        return place + (min(shift, self.UPWARDS * shift) if self.score.noise_is_known else shift)

    def _trial(self, place: int) -> Trial:
        lam = self.lam(place)
        trial = self.score(lam)
        if trial.terms is None:
            return trial
        folds_below = min(self.FAR, math.log(max(1.0, trial.noise_lam / lam)))
        least, most = self.HANDICAPS
        handicap = min(most, max(least, self.CHANCE / trial.terms.size))
        return trial._replace(error=trial.error * (1 + handicap * folds_below**2))

    def _goes_on(self, place: int, direction: int) -> bool:
        trial, last = self.trials[place], self.trials.get(place - direction)
        falling = last is None or trial.error < last.error - self.LEAST_GAIN * abs(last.error)
        if self.is_local:
            return falling and place == self.best_place and not (direction < 0 and trial.is_exact)
        if direction < 0:
            return not trial.is_exact and (falling or self.lam(place) > trial.noise_lam)
        level = trial.error < self.best.error + SAME * abs(self.best.error)
        up_to = self.UP_TO_IF_LEVEL if level else self.UP_TO
        return falling or self.lam(place) < up_to * trial.noise_lam


def _without_arrays(trial: Trial) -> Trial:
    return trial._replace(end=Point(None), terms=None)


def _nearest_to_zero_filling(
    problem: Penalised, method: Method, limits: Limits, lam: float
) -> tuple[float, Point]:
    """The λ, from this one up, whose image is closest to the zero-filled reconstruction.

    It serves an undersampled transform whose held-out samples cannot be predicted. What x adds to
    the samples is then mere chance, so that distance is the error, but for a constant. Each solve
    starts afresh: the objective is nearly level along such additions, so a warm start keeps them.
    """
    A, null_image = problem.A, problem.null_image()
    power = float(problem.xp.max(A.eigenvalues(null_image)))
    zero_filled = null_image + A.adjoint(problem.residual(null_image)) / power
    steps = min(2000, limits.max_iter or method.default_max_iter)  # pictures need far fewer
    least = math.inf
    last_misfit = -math.inf
    for _ in range(MOST_TRIALS):
        end = solve_to_compare(problem.at(lam), method, limits, None, steps)
        distance = norm(end.x - zero_filled)
        if distance < (1 - SAME) * least:
            least, best = distance, (lam, end)
        # The misfit is a part of the distance, and grows with λ until the prior is zero.
        misfit = norm(problem.residual(end.x))
        if not last_misfit < (1 - SAME) * misfit or misfit >= (1 - SAME) * least * power**0.5:
            break
        last_misfit = misfit
        lam *= GRID_RATIO
    return best
