"""The host's projector for many slices: one ray's arithmetic serves a bundle of them in SIMD lanes.

The rays and their crossings are those of radon.py. Lines are (line, entry, slice), with one zero
entry before each line and two after it. Sinograms are (ray, slice).
"""

from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.primitives.jit import compiled, inlined
from gpucs.primitives.transforms.lanes import HALF_BYTES, load, scale, store

BYTES = 2 * HALF_BYTES  # of one entry of a bundle
RAYS = 128  # whose sums stay in the first-level cache while they cross the lines
LINES = 4  # that stay in the second-level cache while every ray adds to them


@inlined
def crossing(offset: Any, slope: Any, step: Any, top: Any) -> tuple[Any, Any]:
    """The entry of a padded line before a ray, and the share of the next."""
    at = min(max(offset + slope * step, np.float32(0)), top)
    left = np.floor(at)
    return np.uint32(np.int32(left)), at - left


@compiled
def project(start: int, stop: int, rays: Array, lines: Array, sums: Array) -> None:
    """Add to the sums of these rays. The last axis of both arrays is flattened with the slices."""
    real, width = lines.dtype.type, BYTES // lines.itemsize
    top = real(lines.shape[1] // width - 2)
    for first in range(start, stop, RAYS):
        for i in range(len(lines)):
            line, step = lines[i], real(i - (len(lines) - 1) / 2)
            for j in range(np.uintp(first), np.uintp(min(first + RAYS, stop))):
                k, share = crossing(rays[0, j], rays[1, j], step, top)
                left, at = load(line, np.intp(k) * width), np.intp(j) * width
                value = left + scale(load(line, (np.intp(k) + 1) * width) - left, share)
                store(sums, at, load(sums, at) + value)


@compiled
def back_project(start: int, stop: int, rays: Array, values: Array, lines: Array) -> None:
    """Add every ray's values to these lines."""
    real, width = lines.dtype.type, BYTES // lines.itemsize
    top = real(lines.shape[1] // width - 2)
    for low in range(start, stop, LINES):
        for j in range(np.uintp(rays.shape[1])):
            value, offset, slope = load(values, np.intp(j) * width), rays[0, j], rays[1, j]
            for i in range(low, min(low + LINES, stop)):  # so that no sum waits for the one before
                k, share = crossing(offset, slope, real(i - (len(lines) - 1) / 2), top)
                line, at, passed = lines[i], np.intp(k) * width, scale(value, share)
                store(line, at, load(line, at) + (value - passed))
                store(line, at + width, load(line, at + width) + passed)
