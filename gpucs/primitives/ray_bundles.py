"""The host's projector for many slices: one ray's arithmetic serves a bundle of them in SIMD lanes.

The rays and their crossings are those of radon.py. Lines are (line, entry, slice), with one zero
entry before each line and two after it. Sinograms are (ray, slice).
"""

from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.primitives.jit import compiled, inlined, scratch
from gpucs.primitives.transforms.lanes import HALF_BYTES, load, scale, store

BYTES = 2 * HALF_BYTES  # of one entry of a bundle
RAYS = 128  # whose sums stay in the first-level cache while they cross the lines
APART = 4
LINES = 16  # that stay in the second-level cache while every ray adds to them


@inlined
def crossing(offset: Any, slope: Any, step: Any, top: Any) -> tuple[Any, Any]:
    """The entry of a padded line before a ray, and the share of the next."""
    at = min(max(offset + slope * step, np.float32(0)), top)
    left = np.floor(at)
    return np.uint32(np.int32(left)), at - left


@inlined
def _cross(rays: Array, first: int, count: int, lines: Array, i: int, room: Array) -> None:
    """Where so many rays cross line i: the start of the entry before each, and the next's share.

    Apart from the loops that use them, these vectorise.
    """
    real, width = lines.dtype.type, BYTES // lines.itemsize
    top, step = real(lines.shape[1] // width - 2), real(i - (len(lines) - 1) / 2)
    offsets, slopes, starts, shares = (
        rays[0, first:],
        rays[1, first:],
        room[0].view(np.uint32),
        room[1],
    )
    for j in range(count):
        k, shares[j] = crossing(offsets[j], slopes[j], step, top)
        starts[j] = k * np.uint32(width)


@inlined
def _between(line: Array, room: Array, j: int) -> Any:
    at = np.intp(room[0].view(np.uint32)[j])
    left = load(line, at)
    return left + scale(load(line, at + BYTES // line.itemsize) - left, room[1, j])


@inlined
def _spread(line: Array, room: Array, j: int, value: Any) -> None:
    at, passed = np.intp(room[0].view(np.uint32)[j]), scale(value, room[1, j])
    store(line, at, load(line, at) + (value - passed))
    at += BYTES // line.itemsize
    store(line, at, load(line, at) + passed)


@compiled
def project(start: int, stop: int, rays: Array, lines: Array, sums: Array) -> None:
    """Add to the sums of these rays. The last axis of both arrays is flattened with the slices.

    Lines go in pairs. If their count is odd, the last one is taken twice, at half its weight.
    """
    room, width = scratch(lines, 4), BYTES // lines.itemsize
    for first in range(start, stop, RAYS):
        count, out = min(RAYS, stop - first), sums[first * width :]
        for i in range(0, len(lines), 2):
            other = min(i + 1, len(lines) - 1)
            weight = lines.dtype.type(1 if other > i else 0.5)
            _cross(rays, first, count, lines, i, room)
            _cross(rays, first, count, lines, other, room[2:])
            upper, lower, lower_room = lines[i], lines[other], room[2:]
            for j in range(count):
                both = _between(upper, room, j) + _between(lower, lower_room, j)
                store(out, j * width, load(out, j * width) + scale(both, weight))


@compiled
def back_project(start: int, stop: int, rays: Array, values: Array, lines: Array) -> None:
    """Add every ray's values to these lines."""
    room, width = scratch(lines, 2), BYTES // lines.itemsize
    for low in range(start, stop, LINES):
        for first in range(0, rays.shape[1], RAYS):
            count, given = min(RAYS, rays.shape[1] - first), values[first * width :]
            for i in range(low, min(low + LINES, stop)):
                _cross(rays, first, count, lines, i, room)
                line = lines[i]
                for phase in range(APART):  # neighbouring rays would wait for each other's sums
                    j = phase
                    while j < count:
                        _spread(line, room, j, load(given, j * width))
                        j += APART
