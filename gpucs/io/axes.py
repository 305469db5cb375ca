"""The axes of a recording: what each one is, how long its steps are, and where it all lies.

A reader gives them, an instrument says which of them its answer has, and a writer puts them in its
format's own terms. Whatever a file does not say is None, and stays unknown.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gpucs.backend import Shape

SPACE = "x", "y", "z", "slice"  # slices lie side by side in space, but are measured one by one
TIME = "time", "repetition", "phase"
MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}  # in each unit
SPELLINGS = {
    "m": ("meter", "meters", "metre", "metres"),
    "cm": ("centimeter", "centimeters", "centimetre", "centimetres"),
    "mm": ("millimeter", "millimeters", "millimetre", "millimetres"),
    "um": ("µm", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"),
    "nm": ("nanometer", "nanometers", "nanometre", "nanometres"),
}


class Axis(NamedTuple):
    name: str | None  # one of SPACE or TIME, or "channel", "colour", "coil", "echo" and the like
    size: int
    step: float | None = None  # in space, in the `unit` of its Axes; in time, in seconds


@dataclass(frozen=True, eq=False)
class Axes:
    """An `Axis` for each axis of an array.

    `affine` takes a voxel's indices along the axes in space, with any slices last, to millimetres
    rightwards, forwards and upwards. `header` holds what only one format can say, under that
    format's name, for its writer.
    """

    each: tuple[Axis, ...]
    unit: str | None = None
    affine: Any = None
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @staticmethod
    def bare(shape: Shape) -> "Axes":
        return Axes(tuple(Axis(None, size) for size in shape))

    def __iter__(self) -> Iterator[Axis]:
        return iter(self.each)

    @property
    def shape(self) -> Shape:
        return tuple(axis.size for axis in self.each)

    @property
    def names(self) -> tuple[str | None, ...]:
        return tuple(axis.name for axis in self.each)

    def but(self, each: Iterable[Axis]) -> "Axes":
        """Other axes, of the same recording."""
        return replace(self, each=tuple(each))

    def without_ones(self) -> "Axes":
        return self.but(axis for axis in self.each if axis.size > 1)

    def step_in(self, unit: str, axis: Axis) -> float | None:
        """The step of an axis in space, if both it and its unit are known."""
        if axis.step is None or self.unit not in MILLIMETRES:
            return None
        return axis.step * MILLIMETRES[self.unit] / MILLIMETRES[unit]


def length_unit(spelling: str | None) -> str | None:
    """The short name of a unit that is known, and else the spelling as it is."""
    word = (spelling or "").strip().lower()
    known = (unit for unit, others in SPELLINGS.items() if word == unit or word in others)
    return next(known, spelling or None)


def positive(value: Any) -> float | None:
    """A step as a header gives it. Headers write zero, or worse, for one that is not known."""
    try:
        step = float(value)
    except (TypeError, ValueError):
        return None
    return step if 0 < step < float("inf") else None
