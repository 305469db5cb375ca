"""What passes between a method, its problem and the driver."""

from dataclasses import dataclass
from typing import Any, Protocol

Ray = tuple[float, float]  # Re⟨y, b⟩ and ‖y‖, for a y that is dual feasible at λ = 1


@dataclass
class Point:
    """An iterate. A problem's subclass adds the dual variables that its certificate needs, and a
    method's subclass of that adds the state from which the method resumes.
    """

    x: Any

    def carried(self) -> "Point":
        """The part that still holds when the measurements change."""
        return Point(self.x)


@dataclass(frozen=True)
class Certificate:
    """What is proven about a point. `x` is the certificate's own, and nothing writes to it."""

    x: Any
    objective: float
    bound: float | None  # no feasible point has a lower objective
    violation: float | None = None  # of a constraint or of stationarity, where `tol` limits that
    prior: float = 0.0  # the prior's value, without λ
    ray: Ray = (0.0, 0.0)  # it bounds a sum of squares at any λ or σ
    constrained: bool = False  # then points rank by gap, as a lower objective may be no better
    exhausted: bool = False  # whether all that is left of the gap comes of rounding x to its type
    unit: float = 1.0  # of `tol`
    is_the_only_x: bool = False  # whether earlier ones are gone, as there is no room for two

    @property
    def gap(self) -> float:
        if self.bound is None or self.objective <= self.bound:
            return self.violation or 0.0
        return max(1 - self.bound / self.objective, self.violation or 0.0)

    def meets(self, tol: float) -> bool:
        return bool(self.gap <= tol * self.unit)


class Problem(Protocol):
    def certify(self, point: Any, tol: float) -> Certificate: ...
