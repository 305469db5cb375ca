"""What every instrument gives."""

from collections.abc import Callable
from dataclasses import dataclass, field

from gpucs.backend import Array
from gpucs.operators import Operator


@dataclass(frozen=True)
class Measurement:
    A: Operator
    b: Array = field(repr=False)
    # The measured entries of other data in the same layout. With `checked=False` it takes anything
    # of that layout, such as weights, and does not ask that the rest be zero.
    pick: Callable[..., Array] = field(repr=False)
    notes: tuple[str, ...] = ()  # what was guessed, and how to overrule it
