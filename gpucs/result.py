"""What every call returns."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple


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

    def summary(self) -> dict[str, Any]:
        """The plain numbers and strings, fit for JSON."""
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        return {k: v if isinstance(v, str | int | float) else None for k, v in values.items()}
