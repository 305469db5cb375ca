"""What a method is: parameters, and an endless iteration that the driver stops."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from gpucs.problems.base import Certificate, Point

USUAL_STEPS = 50


@dataclass(frozen=True)
class Step:
    """One iteration. `point` is called only to certify it, before the next one starts."""

    point: Callable[[], Point]
    due: bool = True  # whether a certificate is worth its cost now
    count: int = 1  # iterations since the last Step; the starting point has none
    inner: int = 0  # steps of an inner solver that they took
    name: str | None = None  # of what has run so far, if the method hands over to others
    lam: float | None = None  # at which it was taken, if the method searches for λ


@dataclass
class Progress:
    """What the driver tells a running method."""

    tol: float
    iterations: int = 0
    latest: Certificate = Certificate(None, math.inf, 0.0)  # from the last check, without its x
    gaps: list[tuple[int, float]] = field(default_factory=list)  # the best gap at each check

    def note(self, latest: Certificate, best_gap: float | None = None) -> None:
        self.latest = replace(latest, x=None)
        gap = min(self.gap, latest.gap) if best_gap is None else best_gap
        self.gaps.append((self.iterations, gap))

    @property
    def gap(self) -> float:
        return self.gaps[-1][1] if self.gaps else math.inf

    def steps_left(self) -> float:
        """A guess for the status line. A gap usually falls as the fourth power of the steps."""
        checked, gap = self.gaps[-1] if self.gaps else (USUAL_STEPS, 2 * self.tol)
        return max(0.0, checked * (min(gap, 1.0) / self.tol) ** 0.25 - self.iterations)


class Method:
    """Parameters, in a frozen dataclass. The iteration ends only if rounding halts it."""

    name: str
    default_max_iter: ClassVar[int] = 100_000

    def rough_steps(self, problem: Any) -> int | None:
        """Warm-started steps after which x is good enough to judge its λ by, if a count can say."""
        return None

    def refuse(self, problem: Any) -> str | None:
        """What in `problem` this method cannot honour, if anything."""
        return None

    def iterate(self, problem: Any, start: Any, progress: Progress) -> Iterator[Step]:
        raise NotImplementedError
