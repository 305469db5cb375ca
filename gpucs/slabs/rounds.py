"""The method: rounds in which every slab is visited, and all read the same old state."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging.near_circulant import TUNING
from gpucs.methods.imaging.schedule import steps_to_next_check
from gpucs.slabs import survey, visit
from gpucs.slabs.certificate import Stored, Volume
from gpucs.slabs.pace import ROUND_STEPS, Pace, Sums

SETTLED = 20.0  # times tol, by which the objective may still move in a round before a check
FIRST_CHECK, LONGEST_WAIT = 50, 2.5  # steps at most, and then times the steps so far
SETTLED_WAIT = 1.25  # the same once the objective has settled
STALLED = 4  # times the steps, in which the gap of a long run falls by a tenth at least
LONG_RUN = 2000  # steps


@dataclass(frozen=True)
class Rounds(Method):
    """`start` is the record of a run to go on from, or None."""

    name = "near-circulant in slabs"
    default_max_iter = 20_000

    def iterate(self, problem: Volume, start: Any, progress: Progress) -> Iterator[Step]:
        run = _Run(problem, start)
        yield Step(run.point, due=run.pace.steps > 0 and run.pace.ends_a_round, count=0)
        last, next_check, is_settled = math.inf, 0, False
        while not _has_stalled(progress):
            steps, objective = run.round()
            is_settled |= not abs(last - objective) > SETTLED * progress.tol * objective
            checked = progress.gaps[-1][0] if progress.gaps else 0
            latest = max(FIRST_CHECK, LONGEST_WAIT * checked)
            done, last = progress.iterations + steps, objective
            is_due = done >= latest or (is_settled and done >= next_check)
            yield Step(run.point, due=is_due, count=steps)
            if is_due:
                next_check = done + steps_to_next_check(progress, True, SETTLED_WAIT) - steps // 2


def _has_stalled(progress: Progress) -> bool:
    earlier = [gap for done, gap in progress.gaps if STALLED * done <= progress.gaps[-1][0]]
    return progress.iterations > LONG_RUN and bool(earlier) and progress.gap > 0.9 * earlier[-1]


class _Run:
    def __init__(self, volume: Volume, record: dict[str, Any] | None) -> None:
        self.volume, self.crew, self.job = volume, volume.crew, volume.job
        self.voxels = math.prod(self.job.cut.ishape)
        self.energy = 0.0  # ⟨δ, Cδ⟩ of the last step, between the passes of coupled slabs
        self.slope = 0.0, 0.0  # ‖f″Aδ‖² and ⟨δ, Cδ⟩ of the step before it
        if record is not None:
            self.pace, self.growths = Pace(**record["pace"]), record["growths"]
            self.energy = record["energy"]
            if len(self.growths) != len(self.job.slabs):  # it was cut otherwise
                self.growths = [max(self.growths)] * len(self.job.slabs)
            return
        found, count = volume.survey, len(self.job.slabs)
        level = None
        if self.job.is_counted and not self.job.cut.white_norm:  # whose direct image may be dark
            level = found.level
        variation = sum(self.crew.map(survey.start, [(level,)] * count, list(self.job.state)))
        typical = (found.null_misfit / found.curvature / self.voxels) ** 0.5 if level else 0.0
        difference = variation / self.voxels or abs(typical) / found.norm * max(self.job.scales)
        self.pace = Pace.first(difference or 1.0, max(self.job.scales))
        self.growths = [TUNING.margin if spectrum.ndim else 1.0 for spectrum in found.spectra]
        self._commit()

    def _commit(self) -> None:
        record = {"pace": asdict(self.pace), "growths": self.growths, "energy": self.energy}
        self.crew.commit(record)

    def point(self) -> Stored:
        return Stored(None, self.pace.rho)

    def round(self) -> tuple[int, float]:
        """Its steps, and roughly the objective before it."""
        left = ROUND_STEPS - self.pace.steps % ROUND_STEPS
        passes = [self._pass(1) for _ in range(left)] if self.job.is_coupled else [self._pass(left)]
        return left, passes[0].objective

    def _pass(self, steps: int) -> Sums:
        if self.job.is_coupled:
            self._exchange()
        found, lam = self.volume.survey, self.volume.lam
        each = zip(found.spectra, self.growths, strict=True)
        arguments = [(lam, self.pace, steps, *own, found.curvature) for own in each]
        writes = [name for name in self.job.state if name != "r"]
        parts, growths = zip(*self.crew.map(visit.visit, arguments, writes), strict=True)
        sums, self.growths, self.pace = (
            Sums.total(list(parts)),
            list(growths),
            self.pace.after(steps),
        )
        if self.job.is_coupled:
            self.energy = sums.energy
            sums = sums._replace(slope=self.slope[0], energy=self.slope[1])
        if self.pace.ends_a_round:
            self.pace = self.pace.retuned(sums, self.voxels, found.curvature)
        self._commit()
        return sums

    def _exchange(self) -> None:
        """Sum the slabs' products, and keep C above AᴴA along the last step of them all."""
        parts = self.crew.map(visit.exchange, [()] * len(self.job.slabs), ["r"])
        length, slope = map(sum, zip(*parts, strict=True))
        if self.energy:
            factor = max(1.0, TUNING.margin * length / self.energy)
            self.growths = [growth * factor for growth in self.growths]
            self.slope = slope, self.energy * factor
