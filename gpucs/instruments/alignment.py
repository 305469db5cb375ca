"""A cone beam whose rotation axis is not quite parallel to its detector's columns.

`ConeBeam` has an upright detector that faces the axis. Both detectors see the same rays from the
source, so one's picture can be interpolated from the other's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.frames import Frames


@dataclass(frozen=True)
class Alignment:
    """Points are (x, y, z) from the source, in one unit.

    x runs along the detector's rows, y is normal to it, and z grows with the row's number.
    """

    detectors: tuple[int, int]  # rows and columns
    pitch: tuple[float, float]  # a pixel's height and width
    middle: Array  # of the detector
    on_axis: Array  # any point of the rotation axis
    direction: Array  # of that axis, of length one

    @cached_property
    def foot(self) -> Array:
        """The point of the axis that is nearest to the source."""
        return self.on_axis - (self.on_axis @ self.direction) * self.direction

    @property
    def source_distance(self) -> float:
        return float(np.linalg.norm(self.foot))

    @property
    def slant(self) -> float:
        """The angle about z from the detector's normal to the foot, towards x."""
        return float(np.arctan2(self.foot[0], self.foot[1]))

    @property
    def pixel(self) -> float:
        """The side of the upright detector's square pixels, at the axis."""
        return float(self.pitch[1] * self.on_axis[1] / self.middle[1])

    @property
    def center(self) -> tuple[float, float]:
        """The row and the column that see the foot, on both detectors."""
        row, column = self._seeing(self.foot)
        return float(row), float(column)

    def places(self, rows: Array) -> tuple[Array, Array]:
        """The real detector's row and column, for each pixel in these rows of the upright one."""
        across = np.cross(self.foot / self.source_distance, self.direction)
        v = self.pixel * (rows - self.center[0])[:, None, None]
        u = self.pixel * (np.arange(self.detectors[1]) - self.center[1])[:, None]
        return self._seeing(self.foot + u * across + v * self.direction)

    @property
    def largest_shift(self) -> float:
        """Between the two detectors, in pixels."""
        ends = np.array([0, self.detectors[0] - 1])
        rows, columns = self.places(ends)
        return float(np.hypot(rows - ends[:, None], columns - np.arange(self.detectors[1])).max())

    def _seeing(self, points: Array) -> tuple[Array, Array]:
        hit = points * (self.middle[1] / points[..., 1:2]) - self.middle
        row = hit[..., 2] / self.pitch[0] + (self.detectors[0] - 1) / 2
        column = hit[..., 0] / self.pitch[1] + (self.detectors[1] - 1) / 2
        return row, column

    def upright(self, frames: Frames) -> Frames:
        """As the upright detector would see them. A ray that misses the real one is NaN."""
        if frames.shape[1:] == (1, 1):
            return frames
        ends, _ = self.places(np.array([0, self.detectors[0] - 1]))
        recent = lru_cache(int(np.ptp(ends, axis=1).max()) + 4)(frames.row)

        def frame(index: int) -> Array:
            values = frames.frame(index)[None]
            rows = range(self.detectors[0])
            return np.concatenate([self._row(lambda k: values[:, k], 1, row) for row in rows])

        def row(index: int) -> Array:
            return self._row(recent, frames.shape[0], index)

        return Frames(frames.name, frames.shape, row, frame)

    def _row(self, real_row: Callable[[int], Array], count: int, index: int) -> Array:
        """Interpolated bilinearly, in each of `count` frames."""
        rows, columns = (each[0] for each in self.places(np.array([index])))
        height, width = self.detectors
        seen = abs(rows - (height - 1) / 2) <= height / 2
        seen &= abs(columns - (width - 1) / 2) <= width / 2
        rows, columns = rows.clip(0, height - 1), columns.clip(0, width - 1)
        left = columns.astype(int)
        right = np.minimum(left + 1, width - 1)
        out = np.tile(np.where(seen, 0, np.nan).astype(np.float32), (count, 1))
        for k in range(int(rows.min()), int(np.ceil(rows.max())) + 1):
            near = np.flatnonzero(abs(rows - k) < 1)
            values, share = real_row(k), (columns - left)[near]
            along = values[:, left[near]] * (1 - share) + values[:, right[near]] * share
            out[:, near] += along * (1 - abs(rows[near] - k))
        return out
