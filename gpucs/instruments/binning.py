"""A part of a tomograph's detector, or a coarser one."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array
from gpucs.instruments.sinograms import allowing_nan

FEWEST_DETECTORS = 4


@dataclass(frozen=True)
class Binning:
    """Each slice is the mean of `height` rows, and each detector of `width` columns."""

    rows: range  # the first of each slice
    height: int
    width: int
    detectors: int
    notes: tuple[str, ...]

    @staticmethod
    def checked(slices: Any, bin: Any, rows: int, columns: int) -> "Binning":
        chosen, width = _range(slices, rows), 1 if bin is None else checks.count("`bin`", bin)
        if width > 1 and columns // width < FEWEST_DETECTORS:
            raise ValueError(
                f"`bin` is {width}, which leaves {columns // width} of the {columns} detectors; "
                "pass a smaller one"
            )
        height = min(width, len(chosen))
        spare = {"row": len(chosen) % height, "column": columns % width}
        notes = tuple(
            f"leaving out the last {count} {name}(s), which do not fill a bin"
            for name, count in spare.items()
            if count
        )
        firsts = range(chosen.start, chosen.stop - height + 1, height)
        return Binning(firsts, height, width, columns // width, notes)

    def mean(self, rows: list[Array], counted: bool) -> Array:
        """Of the known line integrals of a slice's rows. A detector adds up the light."""
        if self.height == self.width == 1:
            return rows[0]
        values = np.stack(rows)[..., : self.detectors * self.width]
        values = values.reshape(self.height, -1, self.detectors, self.width)
        with allowing_nan():
            if counted:
                return -np.log(np.nanmean(np.exp(-values), axis=(0, 3)))
            return np.nanmean(values, axis=(0, 3))

    def geometry(self, options: dict[str, Any], columns: int) -> dict[str, Any]:
        """The options, which describe the detector as it recorded, for the coarser one."""
        if self.width == 1:
            return options
        options = options | {"binned": self.width}
        if not isinstance(center := options.get("center", (columns - 1) / 2), str):
            options["center"] = (checks.real("`center`", center) + 0.5) / self.width - 0.5
        if (distance := options.get("source_distance", math.inf)) != math.inf:
            options["source_distance"] = checks.number("`source_distance`", distance) / self.width
        if "air" in options:
            options["air"] = max(1, checks.count("`air`", options["air"]) // self.width)
        return options


def _range(slices: Any, rows: int) -> range:
    """From a slice, a range, a pair or "A:B"."""
    if slices is None:
        return range(rows)
    ends = slices
    if isinstance(slices, str) and (match := re.fullmatch(r"(\d*):(\d*)", slices)):
        ends = [int(end) if end else None for end in match.groups()]
    elif isinstance(slices, slice | range) and slices.step in (None, 1):
        ends = slices.start, slices.stop
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2
    if not is_pair or not all(end is None or isinstance(end, int | np.integer) for end in ends):
        raise ValueError(
            f"`slices` is {slices!r}; pass the first row and the one after the last, as in "
            "`slices=10:20`"
        )
    start, stop = ends[0] or 0, rows if ends[1] is None else ends[1]
    if not 0 <= start < stop <= rows:
        raise ValueError(
            f"`slices` is {start}:{stop}, but the detector has {rows} row(s); pass some within "
            f"0:{rows}, where the end is left out"
        )
    return range(start, stop)
