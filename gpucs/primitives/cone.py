"""Line integrals of a cone beam through a real volume, their adjoint, and Feldkamp's smearing.

Seen from above, the rays of one detector column are one ray of a fan, as in radon.py. Where that
ray crosses a line of the slices, it interpolates a whole pillar of voxels, and each detector row
then interpolates the pillar at its own height. The host keeps a pillar's voxels side by side.
"""

import copy
from typing import Any, Self

import numpy as np

from gpucs.backend import Array, Constant, Shape, device_of, empty, kernels, on_host, threads
from gpucs.primitives.jit import add_pair, compiled, inlined
from gpucs.primitives.radon import Projector
from gpucs.primitives.ray_bundles import crossing

VIEWS = 4  # that cross a line's pillars while those are in cache


class ConeProjector:
    """From a volume (slice, row, column) to projections (view, detector row, detector column).

    `heights` are those of the detector's rows above the source, scaled to the axis, and evenly
    spaced. `level` is the number of the slice, perhaps a fraction, that the source circles in.
    """

    def __init__(self, fan: Projector, slices: int, heights: Array, level: float) -> None:
        self.fan, self.shape = fan, (slices, *fan.shape)
        self.oshape = fan.views, len(heights), fan.detectors
        self.heights, self.level = Constant(heights), float(level)
        offsets, slopes, lengths = fan.rays.array
        cos, sin = (turn.repeat(fan.detectors) for turn in fan.turns.array.reshape(2, -1))
        steep, nearness = lengths > 0, fan.geometry[2]
        along = offsets - (np.where(steep, fan.shape[1], fan.shape[0]) + 1) / 2
        # A ray's height is that of its row times the depth, which is one at the axis.
        by_line, by_entry = -nearness * np.where(steep, [cos, sin], [sin, cos])
        depths = 1 + by_entry * along, by_line + by_entry * slopes
        self.rays = Constant(np.stack([offsets, slopes, lengths, *depths]))

    def block(self, slices: int, heights: Array, level: float) -> Self:
        """The same fan, whose tables it shares, for other slices and rows."""
        part = copy.copy(self)
        part.shape = slices, *self.fan.shape
        part.oshape = self.fan.views, len(heights), self.fan.detectors
        part.heights, part.level = Constant(heights), float(level)
        return part

    def forward(self, x: Array) -> Array:
        out = empty(x, self.oshape)
        if not on_host(x):
            kernels.launch_over("cone:cone_project", out, out.size, x, *self._scan(x), out)
            return out
        pillars = self._pillars(x)
        pillars[1:-2, 1:-2, 1:-2] = x.transpose(1, 2, 0)
        threads.share(self._project, len(out), out.size * max(self.fan.shape), pillars, out)
        return out

    def adjoint(self, y: Array) -> Array:
        out = empty(y, self.shape)
        if not on_host(y):
            fan = self.fan.turns.like(y), *self.fan.geometry
            kernels.launch_over(
                "cone:cone_back_project", out, out.size, y, *self._scan(y), *fan, out
            )
            return out
        pillars = self._pillars(y)
        for steep, lines in zip((True, False), self.fan.shape, strict=True):
            threads.share(self._back_project, lines, y.size * lines // 2, steep, y, pillars)
        out[...] = pillars[1:-2, 1:-2, 1:-2].transpose(2, 0, 1)
        return out

    def _scan(self, like: Array) -> tuple[Any, ...]:
        return *self.shape, *self.oshape, self.rays.like(like), self.heights.like(like), self.level

    def _pillars(self, like: Array) -> Array:
        """Zeros for (row, column, slice), with one more before each axis and two after it."""
        slices, rows, columns = self.shape
        return np.zeros((rows + 3, columns + 3, slices + 3), like.dtype)

    def _room(self, like: Array) -> tuple[Array, Array, Any, Array, Array]:
        """What both loops take: the rays, and one thread's scratch arrays."""
        _, rows, detectors = self.oshape
        return (
            self.rays.like(like),
            self.heights.like(like),
            like.dtype.type(self.level + 1),
            np.empty((VIEWS * detectors, rows), like.dtype),
            np.zeros(2 * self.shape[0] + 6, like.dtype),
        )

    def _project(self, start: int, stop: int, pillars: Array, out: Array) -> None:
        _project(start, stop, *self._room(out), pillars, out)

    def _back_project(self, start: int, stop: int, steep: bool, y: Array, pillars: Array) -> None:
        places, parts = np.empty(y.shape[1], np.uint32), np.empty(2 * y.shape[1], y.dtype)
        _back_project(start, stop, *self._room(y), places, parts, steep, y, pillars)


@inlined
def _meeting(rays: Array, ray: int, line: int, pillars: Array) -> tuple[Any, ...]:
    """The row and column of the two pillars that a ray passes between on a line, the share of the
    second, and the depth. The share is negative if the ray misses the line.
    """
    real, steep = pillars.dtype.type, rays[2, ray] > 0
    lines = (pillars.shape[0] if steep else pillars.shape[1]) - 3
    width = (pillars.shape[1] if steep else pillars.shape[0]) - 3
    step = real(line - (lines - 1) / 2)
    at = rays[0, ray] + rays[1, ray] * step
    if not (line < lines and 0 < at < width + 1):
        return 0, 0, 0, 0, real(-1), real(1)
    left, depth = int(at), rays[3, ray] + rays[4, ray] * step
    if steep:
        return line + 1, left, line + 1, left + 1, at - real(left), depth
    return left, line + 1, left + 1, line + 1, at - real(left), depth


@inlined
def _length(rays: Array, ray: int, height: Any) -> Any:
    """Of a ray from one line to the next."""
    rise = height * rays[4, ray]
    return np.sqrt(rays[2, ray] * rays[2, ray] + rise * rise)


@compiled
def _project(
    start: int, stop: int, rays: Array, heights: Array, level: Any, sums: Array, pillar: Array,
    pillars: Array, out: Array,
) -> None:  # fmt: skip
    (_, rows, detectors), size = out.shape, pillars.shape[2]
    top, above = out.dtype.type(size - 2), pillar[1:]
    for view in range(start, stop, VIEWS):
        first, count = view * detectors, min(VIEWS, stop - view) * detectors
        for j in range(count):
            for r in range(rows):
                sums[j, r] = 0
        for line in range(max(pillars.shape[0], pillars.shape[1]) - 3):
            for j in range(count):
                a, b, c, d, share, depth = _meeting(rays, first + j, line, pillars)
                if share < 0:
                    continue
                left, right, own = pillars[a, b], pillars[c, d], sums[j]
                for z in range(size):
                    pillar[z] = left[z] + share * (right[z] - left[z])
                for r in range(rows):
                    k, part = crossing(level, heights[r], depth, top)
                    own[r] += pillar[k] + part * (above[k] - pillar[k])
        for j in range(count):
            later, column = divmod(j, detectors)
            for r in range(rows):
                out[view + later, r, column] = sums[j, r] * _length(rays, first + j, heights[r])


@compiled
def _back_project(
    start: int, stop: int, rays: Array, heights: Array, level: Any, values: Array, pairs: Array,
    places: Array, parts: Array, steep: bool, y: Array, pillars: Array,
) -> None:  # fmt: skip
    """Add the steep rays, or the others, to these lines.

    `pairs` holds, side by side, what the rows give to each voxel and pass on to the next.
    """
    (views, rows, detectors), size = y.shape, pillars.shape[2]
    top = y.dtype.type(size - 2)
    for view in range(0, views, VIEWS):
        first, count = view * detectors, min(VIEWS, views - view) * detectors
        for j in range(count):
            later, column = divmod(j, detectors)
            for r in range(rows if (rays[2, first + j] > 0) == steep else 0):
                values[j, r] = y[view + later, r, column] * _length(rays, first + j, heights[r])
        for line in range(start, stop):
            for j in range(count):
                if (rays[2, first + j] > 0) != steep:
                    continue
                a, b, c, d, share, depth = _meeting(rays, first + j, line, pillars)
                if share < 0:
                    continue
                left, right, own = pillars[a, b, 1:], pillars[c, d, 1:], values[j]
                for r in range(rows):
                    k, part = crossing(level, heights[r], depth, top)
                    places[r], passed = 2 * k, part * own[r]
                    parts[2 * r], parts[2 * r + 1] = own[r] - passed, passed
                for z in range(pairs.size):
                    pairs[z] = 0
                for r in range(rows):
                    add_pair(pairs, places[r], parts, 2 * r)
                for z in range(size - 3):
                    total = pairs[2 * z + 1] + pairs[2 * z + 2]
                    left[z] += total - share * total
                    right[z] += share * total


def smear(
    views: Array, shape: Shape, angles: Array, center: tuple[float, float], pitch: float,
    nearness: float, level: float,
) -> Array:  # fmt: skip
    """Each voxel interpolates each view, weighted by the square of its magnification.

    A view's first column and its last two are zero. Its first and last rows go on for ever.
    """
    out = empty(views, shape)
    turns = device_of(views).put(np.stack([np.cos(angles), np.sin(angles)]).astype(views.dtype))
    geometry = *center, 1 / pitch, nearness, level
    if on_host(views):
        numbers = np.array(geometry, views.dtype)
        lines, work = shape[0] * shape[1], out.size * len(views)
        threads.share(_smear, lines, work, views, turns, numbers, out)
    else:
        arguments = *shape, *views.shape, turns, *map(float, geometry)
        kernels.launch_over("cone:cone_smear", out, out.size, views, *arguments, out)
    return out


@compiled
def _smear(start: int, stop: int, views: Array, turns: Array, numbers: Array, out: Array) -> None:
    real, (_, rows, columns) = out.dtype.type, out.shape
    middle_row, middle, density, nearness = numbers[0], numbers[1], numbers[2], numbers[3]
    one, last_row, top = real(1), views.shape[1] - 1, real(views.shape[2] - 2)
    for line in range(start, stop):
        layer, row = divmod(line, rows)
        sums, up, height = out[layer, row], real((rows - 1) / 2 - row), real(layer) - numbers[4]
        for j in range(columns):
            sums[j] = 0
        for view in range(len(views)):
            cos, sin, values = turns[0, view], turns[1, view], views[view]
            for j in range(columns):
                right = real(j - (columns - 1) / 2)
                zoom = one / (one + nearness * (up * cos - right * sin))
                k, share = crossing(middle, density, (right * cos + up * sin) * zoom, top)
                r, part = crossing(middle_row, density, height * zoom, real(last_row))
                below, above = values[r], values[min(np.intp(r) + 1, last_row)]
                lower = below[k] + share * (below[np.intp(k) + 1] - below[k])
                upper = above[k] + share * (above[np.intp(k) + 1] - above[k])
                sums[j] += zoom * zoom * (lower + part * (upper - lower))
