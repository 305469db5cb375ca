"""The only loop: stopping, limits, progress, callback and history."""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpucs.backend import compiling, status
from gpucs.errors import NonFiniteError
from gpucs.methods.base import Method, Progress, Step
from gpucs.problems.base import Certificate, Point, Problem
from gpucs.result import Record

SHOWN_EVERY = 8  # iterations of a sketch


class Clock:
    def __init__(self) -> None:
        self._started, self._compiled = time.perf_counter(), compiling.seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def solving(self) -> float:
        """The seconds that did not go to a compiler."""
        return self.seconds - (compiling.seconds - self._compiled)


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int | None = None  # None leaves it to the method
    clock: Clock = dataclasses.field(default_factory=Clock)
    max_time: float = math.inf
    callback: Callable[["Run"], Any] | None = None  # a true value stops the run
    is_reported: bool = False  # on the status line
    spent: str = "max_iter"  # the status once the iterations are used up

    def inner(self, tol: float, max_iter: int | None = None) -> "Limits":
        """Limits for a quiet solve within this one, on the same clock."""
        return Limits(tol, max_iter, self.clock, self.max_time)

    @property
    def are_late(self) -> bool:
        return self.clock.solving >= self.max_time


class Run:
    """A method's run on a problem. After `finish`, `best` holds the best point and bound seen."""

    best: Certificate

    def __init__(self, problem: Problem, method: Method, limits: Limits) -> None:
        self.problem, self.method, self.limits = problem, method, limits
        self.progress = Progress(limits.tol)
        self.history: list[Record] = []
        self.status = "running"
        self.name = method.name
        self.lam: float | None = None
        self._inner_steps = 0
        self._step: Step | None = None
        self._checked = False

    def finish(self, start: Point | None = None) -> "Run":
        try:
            self._loop(start)
        except KeyboardInterrupt:
            self._rescue()
        except NonFiniteError as error:
            self.status, error.result = "failed", self if self.history else None
            raise
        return self

    def sketch(self, start: Point | None, will_do: Callable[[Point], bool] | None = None) -> Point:
        """The point after `max_iter` iterations, without the cost of any certificate.

        It ends sooner if `will_do` accepts one of the points that it is shown along the way.
        """
        for step in self.method.iterate(self.problem, start, self.progress):
            self._step = step
            self.progress.iterations += step.count
            if self.limits.are_late or self.progress.iterations >= (self.limits.max_iter or 0):
                break
            is_shown = step.count and self.progress.iterations % SHOWN_EVERY == 0
            if will_do and is_shown and will_do(point := step.point()):
                return point
        return self.resume_point()

    def resume_point(self) -> Point:
        """The last iterate, with what its method needs to go on from there."""
        assert self._step is not None
        return self._step.point()

    def _loop(self, start: Point | None) -> None:
        limits, progress = self.limits, self.progress
        started = limits.clock.solving
        max_iter = self.method.default_max_iter if limits.max_iter is None else limits.max_iter
        for step in self.method.iterate(self.problem, start, progress):
            self._step, self._checked = step, False
            progress.iterations += step.count
            self._inner_steps += step.inner
            self.name = step.name or self.name
            self.lam = step.lam or self.lam
            if progress.iterations >= max_iter:
                self.status = limits.spent
            elif limits.are_late:
                self.status = "max_time"
            if step.due or self.status != "running":
                self._check(step)
                if limits.callback is not None and limits.callback(self):
                    self.status = "callback" if self.status == "running" else self.status
            if limits.is_reported:
                self._report(limits.clock.solving - started, max_iter)
            if self.status != "running":
                return
        self.status = "stalled"
        if not self._checked and self._step is not None:
            self._check(self._step)

    def _report(self, seconds: float, max_iter: int) -> None:
        progress, limits = self.progress, self.limits
        gap = f", gap {progress.gap:.1e} (tol {limits.tol:.0e})" if progress.gaps else ""
        steps = min(progress.steps_left(), max_iter - progress.iterations)
        left = min(
            steps * seconds / max(1, progress.iterations), limits.max_time - limits.clock.solving
        )
        status.report(f"{self.name}, step {progress.iterations}{gap}", left)

    def _check(self, step: Step) -> None:
        latest = self.problem.certify(step.point(), self.limits.tol)
        if not math.isfinite(latest.objective) or math.isnan(latest.gap):
            raise NonFiniteError(
                f"The objective is {latest.objective} after {self.progress.iterations} iterations. "
                "An operator returned NaN or infinity, or the data overflows: rescale it."
            )
        self.best = _better(self.best, latest, self.limits.tol) if self.history else latest
        iterations, gap, self._checked = self.progress.iterations, self.best.gap, True
        self.progress.note(latest, gap)
        seconds = self.limits.clock.seconds
        self.history.append(
            Record(iterations, seconds, self.best.objective, gap, self._inner_steps)
        )
        if self.best.meets(self.limits.tol):
            self.status = "converged"
        elif latest.exhausted and self.status == "running":
            self.status = "stalled"

    def _rescue(self) -> None:
        """After Ctrl-C, certify the last iterate; a second Ctrl-C settles for an earlier one."""
        self.status = "interrupted"
        try:
            if not self._checked and self._step is not None:
                self._check(self._step)
        except (KeyboardInterrupt, NonFiniteError):
            pass
        if not self.history:
            raise KeyboardInterrupt


def _better(old: Certificate, new: Certificate, tol: float) -> Certificate:
    """The better point of the two, with the better bound."""
    if old.bound is not None and new.bound is not None:
        proof = new if new.bound >= old.bound else old
        old, new = (dataclasses.replace(c, bound=proof.bound, ray=proof.ray) for c in (old, new))

    def rank(c: Certificate) -> tuple[bool, float]:
        return not c.meets(tol), c.gap if c.constrained else c.objective

    return new if new.is_the_only_x else min(new, old, key=rank)
