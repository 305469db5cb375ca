"""What the two forms of ADMM share."""

from dataclasses import dataclass

from gpucs import checks
from gpucs.methods.base import Method
from gpucs.problems.analysis import Analysis

ROUGH_STEPS = 25  # tuned on blurs, tomographs and coils, with squares and with counts


@dataclass(frozen=True)
class Splitting(Method):
    penalty: float | None = None
    relaxation: float = 1.8

    default_max_iter = 20_000

    def __post_init__(self) -> None:
        if self.penalty is not None:
            checks.number("penalty", self.penalty)
        if checks.number("relaxation", self.relaxation) >= 2:
            raise ValueError(f"relaxation is {self.relaxation}; ADMM converges only below 2.")

    def rough_steps(self, problem: Analysis) -> int:
        return ROUGH_STEPS
