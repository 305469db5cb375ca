"""What passes between a method, its problem and the driver."""

from dataclasses import dataclass
from typing import Any, Protocol

from gpucs.backend import Array


@dataclass
class Point:
    """An iterate, with whatever its method knows that helps to certify it or to resume from it."""

    x: Any
    dual: Array = None  # the prior's dual field, or the multiplier of a constraint
    slack: Array = None  # the multiplier of x ≥ 0
    shift: float = 0.0  # the penalty on x ≥ 0, relative to that on the prior
    products: Any = None  # results that the certificate needs and the method has already
    memory: Any = None  # what only the same method can use: ADMM's λ/ρ, or a working set
    effort: int = 0  # rounds that are worth spending on the dual bound


@dataclass(frozen=True)
class Certificate:
    """What is proven about a point. `x` is the certificate's own, and nothing writes to it."""

    x: Any
    objective: float
    bound: float | None  # no feasible point has a lower objective
    violation: float | None = None  # of a constraint or of stationarity, where `tol` limits that
    prior: float = 0.0  # the prior's value, without λ
    # (Re⟨y, b⟩, ‖y‖) for a y that is dual feasible at λ = 1. It bounds the optimum at any λ or σ.
    ray: tuple[float, float] = (0.0, 0.0)
    constrained: bool = False  # then points rank by gap, as a lower objective may be no better

    @property
    def gap(self) -> float:
        if self.bound is None or self.objective <= self.bound:
            return self.violation or 0.0
        return max(1 - self.bound / self.objective, self.violation or 0.0)


def bound_along(ray: tuple[float, float], lam: float) -> float:
    """The largest dual value t⟨y, b⟩ − ½t²‖y‖² over 0 ≤ t ≤ λ."""
    inner, length = ray
    if not (inner > 0 and length > 0):
        return 0.0
    t = min(lam, inner / length / length)
    return t * inner - 0.5 * (t * length) ** 2


class Problem(Protocol):
    def certify(self, point: Point, tol: float) -> Certificate: ...
