"""What every call returns."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpucs.backend import device_of, to_host


class Record(NamedTuple):
    """The best point so far, at one check of the gap."""

    iteration: int
    seconds: float
    objective: float
    gap: float
    inner_steps: int  # of PCG or another inner solver, in all so far


@dataclass(frozen=True)
class Result:
    """An answer and its proof.

    `gap` bounds the objective's relative excess over the optimum, unless `criterion` names another
    measure. `status` is "converged", "max_iter", "max_time", "callback", "interrupted" (Ctrl-C) or
    "stalled" (rounding halted progress); a callback sees "running".
    """

    x: Any = field(repr=False)
    objective: float
    gap: float
    converged: bool
    status: str
    iterations: int
    matvecs: int
    lam: Any
    method: str
    device: str
    seconds: float
    criterion: str
    history: tuple[Record, ...] = field(repr=False)

    def plot(self) -> Any:
        """A Matplotlib figure of the answer beside the history of its gap."""
        from gpucs.plotting import figure

        return figure(to_host(self.x), [self.history], self.criterion)

    def summary(self) -> dict[str, Any]:
        """The plain numbers and strings, fit for JSON."""
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        return {k: v if isinstance(v, str | int | float) else None for k, v in values.items()}


@dataclass(frozen=True)
class AugmentedResult(Result):
    tau: float


@dataclass(frozen=True)
class CompletionResult(AugmentedResult):
    """`factors` is (U, s, Vh). The matrix `x` is formed from them only when it is first read."""

    factors: tuple[Any, Any, Any] = field(repr=False)

    def __getattribute__(self, name: str) -> Any:
        if name == "x" and vars(self)["x"] is None:
            U, s, Vh = self.factors
            with device_of(U).active():
                vars(self)["x"] = (U * s) @ Vh
        return super().__getattribute__(name)


@dataclass(frozen=True)
class RobustPCAResult(AugmentedResult):
    """`x` is `low_rank`."""

    low_rank: Any = field(repr=False)
    sparse: Any = field(repr=False)
