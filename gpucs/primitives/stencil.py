"""Forward differences ∇ and their adjoint, as parts from which fused passes are built.

A pass takes differences, applies a pointwise map, and applies ∇ᴴ, all in one sweep. The host
sweeps in short runs of pixels whose neighbours lie at one offset, so each inner loop vectorises.
A field has shape (components, pixels). kernels/stencil.cuh is the twin of this file.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from gpucs.backend import Array, Shape, kernels, on_host, real_type, threads
from gpucs.primitives.jit import RUN, compiled, inner, times

# What the difference in the last place of an axis is.
NEUMANN = 0  # zero
FREE = 1  # it wraps round but the prior ignores it: the same prior, with a circulant ∇ᴴ∇
PERIODIC = 2  # it wraps round

Grid: TypeAlias = tuple[int, int, int, int, int, int]  # n0, n1, n2, axes, joint, boundary


@dataclass(frozen=True)
class Stencil:
    """The differences of an image of `shape`, and how they are grouped under one norm.

    With `differenced` false ∇ is the identity, so that the same passes serve any transform's
    coefficients.
    """

    shape: Shape
    isotropic: bool = False
    boundary: int = NEUMANN
    differenced: bool = True

    @property
    def field_shape(self) -> Shape:
        return (len(self.shape), *self.shape) if self.differenced else self.shape

    @cached_property
    def grid(self) -> Grid:
        if not self.differenced:
            return math.prod(self.shape), 1, 1, 0, 0, NEUMANN
        n0, n1, n2 = (*self.shape, 1, 1)[:3]
        return n0, n1, n2, len(self.shape), int(self.isotropic), self.boundary

    def sweep(
        self, loop: Callable[..., Any], kernel: str, *arguments: Any, finish: str | None = None
    ) -> Any:
        """Run a pass as `loop` or `kernel`, and "sum" or "max" its partial results if asked."""
        like, size = arguments[0], math.prod(self.shape)
        if not on_host(like):
            if finish is None:
                return kernels.launch_over(kernel, like, size, *self.grid, *arguments)
            return kernels.reduce_over(kernel, like, size, *self.grid, *arguments, finish=finish)
        real = real_type(like.dtype).type
        flat = [a.reshape(-1) if isinstance(a, np.ndarray) else real(a) for a in arguments]
        parts = threads.share(loop, self.grid[0], size, self.grid, *flat)
        return None if finish is None else getattr(np, finish)(parts)


@compiled
def components(grid: Grid) -> int:
    return max(grid[3], 1)


@compiled
def _stride(grid: Grid, axis: int) -> int:
    return grid[1] * grid[2] if axis == 0 else grid[2] if axis == 1 else 1


@compiled
def span(grid: Grid, start: int, stop: int) -> tuple[int, int]:
    """The pixels of slices start to stop along the first axis."""
    return start * _stride(grid, 0), stop * _stride(grid, 0)


@compiled
def begin(grid: Grid, low: int, high: int, out: Array) -> int:
    """Clear out[low:high] for `scatter`, and say where to start: a slice early, if one is there."""
    mine = out[low:high]
    for j in range(mine.size):
        mine[j] = 0
    if grid[3] == 0 or (low == 0 and grid[5] == NEUMANN):
        return low
    return low - _stride(grid, 0)


@compiled
def next_run(grid: Grid, i: int, low: int, high: int) -> tuple[int, int, int]:
    """The run from pixel i: its start, its length, and a bit for each axis on which it is last."""
    at = i if i >= 0 else i + grid[0] * grid[1] * grid[2]
    length, last = min(RUN, (low if i < low else high) - i), 0
    rest = at
    for axis in range(grid[3] - 1, -1, -1):
        rest, place = divmod(rest, grid[axis])
        if place == grid[axis] - 1:
            last |= 1 << axis
        if axis == grid[3] - 1:
            length = min(length, max(1, grid[axis] - 1 - place))
    return at, length, last


@compiled
def counts(grid: Grid, last: int, axis: int) -> bool:
    """Whether this component of a run is part of the prior."""
    return grid[5] == PERIODIC or not last >> axis & 1


@compiled
def _neighbour(grid: Grid, last: int, axis: int) -> int:
    if not last >> axis & 1:
        return _stride(grid, axis)
    return 0 if grid[5] == NEUMANN else (1 - grid[axis]) * _stride(grid, axis)


@compiled
def in_field(grid: Grid, axis: int, at: int) -> int:
    """Where a field holds one component of a pixel."""
    return axis * grid[0] * grid[1] * grid[2] + at


@compiled
def differences(grid: Grid, x: Array, at: int, n: int, last: int, out: Array) -> None:
    here = x[at : at + n]
    if grid[3] == 0:
        for j in range(n):
            out[0, j] = here[j]
    for axis in range(grid[3]):
        there = x[at + _neighbour(grid, last, axis) :]
        for j in range(n):
            out[axis, j] = there[j] - here[j]


@compiled
def fetch(grid: Grid, field: Array, at: int, n: int, out: Array) -> None:
    for axis in range(components(grid)):
        values = field[in_field(grid, axis, at) :]
        for j in range(n):
            out[axis, j] = values[j]


@compiled
def store(grid: Grid, values: Array, at: int, n: int, field: Array) -> None:
    for axis in range(components(grid)):
        out = field[in_field(grid, axis, at) :]
        for j in range(n):
            out[j] = values[axis, j]


@compiled
def groups(grid: Grid) -> int:
    return 1 if grid[4] else components(grid)


@compiled
def group_of(grid: Grid, axis: int) -> int:
    return 0 if grid[4] else axis


@compiled
def group_inner(grid: Grid, f: Array, g: Array, n: int, last: int, out: Array) -> None:
    """out[k] ← the inner products of f and g over group k."""
    for group in range(groups(grid)):
        for j in range(n):
            out[group, j] = 0
    for axis in range(components(grid)):
        if counts(grid, last, axis):
            sums = out[group_of(grid, axis)]
            for j in range(n):
                sums[j] += inner(f[axis, j], g[axis, j])


@compiled
def ball_factor(square: float) -> float:
    one = np.float32(1)
    return one / np.sqrt(one if square < one else square)


@compiled
def ball_factors(grid: Grid, f: Array, n: int, last: int, out: Array) -> None:
    """out[k] ← the factors that take group k of f into the unit ball."""
    group_inner(grid, f, f, n, last, out)
    for group in range(groups(grid)):
        for j in range(n):
            out[group, j] = ball_factor(out[group, j])


@compiled
def project(grid: Grid, f: Array, n: int, last: int, factors: Array) -> None:
    """Project each group of f onto the unit ball. `factors` is scratch."""
    ball_factors(grid, f, n, last, factors)
    for axis in range(components(grid)):
        keep, s = np.float32(counts(grid, last, axis)), factors[group_of(grid, axis)]
        for j in range(n):
            f[axis, j] = times(f[axis, j], keep * s[j])


@compiled
def scatter(
    grid: Grid, f: Array, at: int, n: int, last: int, own: bool, high: int, out: Array
) -> None:
    """Add a run's part of ∇ᴴf to the pixels below `high`. The early slice is not `own`."""
    here = out[at : at + n]
    if grid[3] == 0:
        for j in range(n):
            here[j] = f[0, j]
    for axis in range(grid[3] if own else 1):
        is_last = last >> axis & 1
        if is_last and grid[5] == NEUMANN:
            continue
        if own:
            for j in range(n):
                here[j] -= f[axis, j]
        if own and is_last and axis == 0:
            continue  # the thread that owns the first slice adds this
        to = at + _neighbour(grid, last, axis)
        there = out[to : max(to, min(to + n, high))]
        for j in range(there.size):
            there[j] += f[axis, j]
