"""A detector's pictures, to be read a row at a time."""

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, to_host
from gpucs.io import series, stored
from gpucs.io.reading import blaming, describe, locate

BAND_BYTES = 2**26  # that are read at once, since each read visits every frame


@dataclass(frozen=True)
class Frames:
    """One level for all pixels has the shape (1, 1, 1)."""

    name: str  # for messages
    shape: tuple[int, int, int]  # frames, rows and detectors
    row: Callable[[int], Array]  # that row of each frame
    frame: Callable[[int], Array]

    @staticmethod
    def level(name: str, value: float) -> "Frames":
        def plane(_: int) -> Array:
            return np.full((1, 1), value, np.float32)

        return Frames(name, (1, 1, 1), plane, plane)

    @staticmethod
    def of(name: str, values: stored.Stored) -> "Frames":
        """`values` is (frame, row, detector), or (frame, detector) for a single row."""
        if len(values.shape) == 2:
            values = stored.in_memory(values[...][:, None])
        if len(values.shape) != 3 or values.dtype.kind == "c" or values.colour:
            raise ValueError(
                f"{name} is {values.dtype} of shape {values.shape}, but must be real, as "
                "(frame, row, detector)"
            )
        count, rows, detectors = values.shape
        height = max(1, BAND_BYTES // max(1, count * detectors * values.dtype.itemsize))

        @lru_cache(1)
        def band(number: int) -> Array:
            return values[:, number * height : (number + 1) * height]

        def row(index: int) -> Array:
            return band(index // height)[:, index % height].astype(np.float32)

        return Frames(name, (count, rows, detectors), row, lambda index: values[index])

    def among(self, name: str, chosen: Array) -> "Frames":
        """Those where `chosen` is true."""
        indices = np.flatnonzero(chosen)
        return Frames(
            name,
            (len(indices), *self.shape[1:]),
            lambda index: self.row(index)[indices],
            lambda index: self.frame(int(indices[index])),
        )

    def some(self) -> Array:
        """The first frame, the middle one and the last."""
        indices = sorted({0, self.shape[0] // 2, self.shape[0] - 1})
        return np.stack([self.frame(index) for index in indices]).astype(np.float32)

    def require_like(self, views: "Frames") -> None:
        if self.shape[1:] not in (views.shape[1:], (1, 1)):
            raise ValueError(
                f"the views have {views.shape[1:]} pixels, but {self.name} {self.shape[1:]}; they "
                "must be alike"
            )


def files_of(source: Any) -> list[Path]:
    """Those that a file's name, a folder or a pattern stands for. An array or a number has none."""
    if not isinstance(source, str | os.PathLike):
        return []
    path = locate(source)[0]
    if not series.is_series(path):
        return [path]
    with blaming(path):
        return series.files_of(path)


def field(name: str, source: Any, views: Frames) -> Frames:
    """Flats or darks as a user gives them: a level, an array, a file, a folder or a pattern."""
    if isinstance(source, numbers.Real):
        return Frames.level(name, checks.real(name, source))
    if series.is_series(source):  # their order does not matter, and their numbers may have gaps
        values = series.read_series(files_of(source))
    elif isinstance(source, str | os.PathLike):
        values = describe(source)
    else:
        values = stored.in_memory(to_host(checks.raw_array(name, source)))
    name = f"{name} {source}" if isinstance(source, str | os.PathLike) else name
    is_one_frame = len(values.shape) < 2 or (len(values.shape) == 2 and views.shape[1] > 1)
    if is_one_frame:
        values = stored.in_memory(np.atleast_2d(values[...])[None])
    return Frames.of(name, values)
