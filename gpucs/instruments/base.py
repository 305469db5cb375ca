"""What every instrument gives."""

from collections.abc import Callable
from dataclasses import dataclass, field

from gpucs.backend import Array
from gpucs.operators import Operator


@dataclass(frozen=True)
class Measurement:
    A: Operator
    b: Array = field(repr=False)
    pick: Callable[[Array], Array] = field(repr=False)  # b, from other data in the same layout
    notes: tuple[str, ...] = ()  # what was guessed, and how to overrule it
