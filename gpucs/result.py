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
    """An answer, with the proof of how good it is.

    Attributes
    ----------
    x : array
        The best point that was found, on the device that b was on.
    objective : float
        The value at x of what the call minimises.
    gap : float
        No x has an objective below `objective * (1 - gap)`, unless `criterion` names another
        measure than the duality gap.
    converged : bool
        Whether the gap has met `tol`.
    status : str
        "converged", "max_iter", "max_time", "callback", "interrupted" for Ctrl-C, or "stalled" if
        rounding halted progress. A callback sees "running".
    iterations : int
        The steps of the method.
    matvecs : int
        The products with A and with its adjoint, checks included.
    lam : float or array
        The regularisation weight λ, as it was given or chosen.
    method, device : str
        What ran, and where.
    seconds : float
        The time of the whole call.
    criterion : str
        What `gap` measures.
    history : tuple
        The iteration, seconds, objective, gap and inner steps at each check of the gap.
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
class PilotedResult(Result):
    """`pilot` is the first reconstruction, which set the adaptive prior's weights."""

    pilot: Any = field(repr=False)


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
