"""What the readers share: an array that is described but not yet read."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpucs.backend import CPU, Shape
from gpucs.io.axes import Axes, Axis


@dataclass(frozen=True)
class Stored:
    """An array in a file. Indexing reads only that part where the format allows it."""

    shape: Shape
    dtype: np.dtype
    read: Callable[[Any], Any]  # takes an index; `...` for everything
    colour: bool = False  # whether the last axis is red, green and blue
    unit_range: bool = False  # whether 0 is black and 1 white
    loaded: bool = False  # whether it is in memory already
    levels: np.dtype | None = None  # the type in which a picture's file holds its values
    shown: "Stored | None" = None  # the picture as a viewer shows it, if it is stored otherwise
    named: Axes | None = None  # its axes, if the format says anything of them

    @property
    def axes(self) -> Axes:
        axes = self.named or Axes.bare(self.shape)
        if not self.colour:
            return axes
        plane = [
            axis._replace(name=axis.name or name)
            for axis, name in zip(axes.each[-3:-1], "yx", strict=True)
        ]
        return axes.but([*axes.each[:-3], *plane, Axis("colour", 3)])

    def __getitem__(self, key: Any) -> Any:
        return self.read(key)

    @classmethod
    def of_slices(cls, shape: Shape, dtype: np.dtype, one: Callable[[int], Any]) -> Self:
        """An array that is made a slice of its first axis at a time."""

        def read(key: Any) -> Any:
            first, *rest = key if isinstance(key, tuple) else (key,)
            if isinstance(first, int | np.integer):
                return one(int(first))[tuple(rest)]
            return np.stack([one(index) for index in range(shape[0])])[key]

        return cls(shape, dtype, read)


def in_memory(array: Any, **facts: Any) -> Stored:
    def read(key: Any) -> Any:
        return array if key is ... else array[key]

    return Stored(array.shape, array.dtype, read, loaded=True, **facts)


def mapped(path: Path, offset: int, shape: Shape, dtype: np.dtype, order: Any) -> Stored:
    """Raw numbers in a file. Each read maps it anew, so that pages read before are let go."""
    require_bytes(shape, dtype, path.stat().st_size - offset)

    def read(key: Any) -> Any:
        if not math.prod(shape):
            return np.empty(shape, dtype)[key]
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[key])

    return Stored(shape, dtype, read)


def require_bytes(shape: Shape, dtype: np.dtype, available: int) -> None:
    if (needed := math.prod(shape) * dtype.itemsize) > available:
        raise ValueError(
            f"its header claims shape {shape}, or {needed:,} bytes, but it holds {available:,}. "
            "It is truncated; copy or export it again"
        )


def require_memory(shape: Shape, dtype: np.dtype) -> None:
    if (needed := math.prod(shape) * dtype.itemsize) > (limit := CPU.memory()):
        raise ValueError(
            f"its header claims shape {shape}, or {needed / 2**30:,.1f} GiB, but this computer has "
            f"{limit / 2**30:.1f} GiB of memory. If that is right, solve it as a stack"
        )


def pick(path: Path, names: Iterable[str], variable: str | None, others: Iterable[str] = ()) -> str:
    """The variable asked for, or the only one. `others` are there but cannot be read."""
    names, others = list(names), list(others)
    unread = f". To read {_listed(others)}, save plain arrays instead" * bool(others)
    if variable in names or (variable is None and len(names) == 1 and not others):
        return variable or names[0]
    if not names:
        raise ValueError(f"it holds no numeric array{unread}")
    cause = "it holds several variables" if variable is None else f"it has no array {variable!r}"
    raise ValueError(f"{cause}; choose from {_listed(names)}, as in {path.name}:{names[0]}{unread}")


def _listed(names: list[str], most: int = 30) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
