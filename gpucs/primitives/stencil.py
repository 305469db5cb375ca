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
from gpucs.primitives.jit import inlined, inner, times

# What the difference in the last place of an axis is.
NEUMANN = 0  # zero
FREE = 1  # it wraps round but the prior ignores it: the same prior, with a circulant ∇ᴴ∇
PERIODIC = 2  # it wraps round

REALS = np.float32, np.float64
MOST_AXES = 4
MOST_CHANNELS = 256  # a pixel's components share a scratch array, or the memory of a GPU's thread

# A stencil as the compiled loops take it, and the places in that tuple.
Grid: TypeAlias = tuple[Any, ...]
EXTENTS, AXES, JOINT, BOUNDARY, CHANNELS, SCALES = range(6)


@dataclass(frozen=True)
class Stencil:
    """The differences of an image of `shape`, and how they are grouped under one norm.

    With `differenced` false ∇ is the identity, so that the same passes serve any transform's
    coefficients. If `channelled`, the first axis has no differences, and each norm spans it.
    """

    shape: Shape
    isotropic: bool = False
    boundary: int = NEUMANN
    differenced: bool = True
    channelled: bool = False
    spacing: tuple[float, ...] | None = None  # that divides the differences along each axis
    folded: bool = False  # whether a GPU's images lie as `dct.fold` leaves them

    @property
    def extents(self) -> Shape:
        """Those of one channel."""
        extents = self.shape[self.channelled :]
        return extents if self.differenced else (math.prod(extents),)

    @property
    def scales(self) -> tuple[float, ...]:
        return tuple(1 / h for h in self.spacing or [1.0] * len(self.extents))

    @property
    def field_shape(self) -> Shape:
        return (len(self.extents), *self.shape) if self.differenced else self.shape

    @property
    def differenced_axes(self) -> tuple[int, ...]:
        """The axes of an image along which ∇x = 0 makes it constant."""
        return tuple(k + self.channelled for k, scale in enumerate(self.scales) if scale)

    @property
    def is_connected(self) -> bool:
        """Whether ∇ ignores one constant only, and not one for each channel or free frame."""
        return math.prod(self.shape[k] for k in self.differenced_axes) == math.prod(self.shape)

    @property
    def inverse_norm(self) -> float:
        """A bound on ‖∇⁺‖₂."""
        along = zip(self.extents, self.scales, strict=True)
        return max((n / (2 * scale) for n, scale in along if scale), default=0.0)

    @property
    def planar(self) -> bool:
        """Whether `huber.bands` can describe its curvature."""
        plain = self.differenced and self.boundary == NEUMANN and not self.channelled
        return plain and len(self.shape) <= 2

    @cached_property
    def _grids(self) -> dict[np.dtype, Grid]:
        axes, spare = len(self.extents) * self.differenced, (1,) * (MOST_AXES - len(self.extents))
        joint, channels = int(self.isotropic and axes > 0), self.shape[0] if self.channelled else 1
        sizes = (self.extents + spare, axes, joint, self.boundary, channels)
        return {np.dtype(t): (*sizes, tuple(map(t, self.scales + spare))) for t in REALS}

    @cached_property
    def _launch(self) -> tuple[str, tuple[Any, ...]]:
        """The macros and the first arguments of each kernel."""
        extents, axes, joint, boundary, channels, scales = self._grids[np.dtype(np.float64)]
        form = f"AXES={axes} CHANNELS={channels}" + f" FOLDED=1 JOINT={joint}" * self.folded
        sizes = extents[0], *(value for n in extents[1:] for value in kernels.divisor(n))
        room = max(4, axes) * math.prod(self.shape)  # a field, or the bands of its curvature
        return kernels.indexing(form, room), (*sizes, *scales, joint, boundary)

    def sweep(
        self, loop: Callable[..., Any], kernel: str, *arguments: Any, finish: str | None = None
    ) -> Any:
        """Run a pass as `loop` or `kernel`. A "sum" stays on its device, and a "max" is a float."""
        like, real = arguments[0], real_type(arguments[0].dtype)
        if not on_host(like):
            form, first = self._launch
            kernel, count = f"{kernel} {form}", math.prod(self.extents)
            if finish is None:
                return kernels.launch_over(kernel, like, count, *first, *arguments)
            found = kernels.partials(kernel, like, count, *first, *arguments)
            return kernels.sum_there(found) if finish == "sum" else kernels.join_here(np.max, found)
        flat = [a.reshape(-1) if isinstance(a, np.ndarray) else real.type(a) for a in arguments]
        grid = self._grids[real]
        parts = threads.share(loop, grid[EXTENTS][0], math.prod(self.shape), grid, *flat)
        return None if finish is None else getattr(np, finish)(parts)


@inlined
def components(grid: Grid) -> int:
    """One for each axis and channel, with the channels of an axis together."""
    return max(grid[AXES], 1) * grid[CHANNELS]


@inlined
def _axis(grid: Grid, component: int) -> int:
    return component if grid[CHANNELS] == 1 else component // grid[CHANNELS]


@inlined
def _stride(grid: Grid, axis: int) -> int:
    _, n1, n2, n3 = grid[EXTENTS]
    return n1 * n2 * n3 if axis == 0 else n2 * n3 if axis == 1 else n3 if axis == 2 else 1


@inlined
def pixels(grid: Grid) -> int:
    return grid[EXTENTS][0] * _stride(grid, 0)


@inlined
def span(grid: Grid, start: int, stop: int) -> tuple[int, int]:
    """The pixels of slices start to stop along the first axis."""
    return start * _stride(grid, 0), stop * _stride(grid, 0)


@inlined
def begin(grid: Grid, low: int, high: int, out: Array) -> int:
    """Clear out[low:high] for `scatter`, and say where to start: a slice early, if one is there."""
    for channel in range(grid[CHANNELS]):
        mine = out[in_field(grid, channel, low) : in_field(grid, channel, high)]
        for j in range(mine.size):
            mine[j] = 0
    if grid[AXES] == 0 or (low == 0 and grid[BOUNDARY] == NEUMANN):
        return low
    return low - _stride(grid, 0)


@inlined
def next_run(grid: Grid, i: int, low: int, high: int, room: Array) -> tuple[int, int, int]:
    """The run from pixel i that fits the scratch array `room`: its start, its length, and a bit
    for each axis on which it is last.
    """
    at, extents = i if i >= 0 else i + pixels(grid), grid[EXTENTS]
    length, last = min(room.shape[1], (low if i < low else high) - i), 0
    rest = at
    for axis in range(grid[AXES] - 1, -1, -1):
        rest, place = divmod(rest, extents[axis])
        if place == extents[axis] - 1:
            last |= 1 << axis
        if axis == grid[AXES] - 1:
            length = min(length, max(1, extents[axis] - 1 - place))
    return at, length, last


@inlined
def counts(grid: Grid, last: int, component: int) -> bool:
    """Whether this component of a run is part of the prior."""
    return grid[BOUNDARY] == PERIODIC or not last >> _axis(grid, component) & 1


@inlined
def _neighbour(grid: Grid, last: int, axis: int) -> int:
    if not last >> axis & 1:
        return _stride(grid, axis)
    return 0 if grid[BOUNDARY] == NEUMANN else (1 - grid[EXTENTS][axis]) * _stride(grid, axis)


@inlined
def in_field(grid: Grid, component: int, at: int) -> int:
    """Where a field holds one component of a pixel, or an image one channel."""
    return component * pixels(grid) + at


@inlined
def differences(grid: Grid, x: Array, at: int, n: int, last: int, out: Array) -> None:
    for channel in range(grid[CHANNELS]):
        image = x[in_field(grid, channel, 0) :]
        here = image[at : at + n]
        if grid[AXES] == 0:
            for j in range(n):
                out[channel, j] = here[j]
        for axis in range(grid[AXES]):
            there, scale = image[at + _neighbour(grid, last, axis) :], grid[SCALES][axis]
            row = out[axis * grid[CHANNELS] + channel]
            for j in range(n):
                row[j] = times(there[j] - here[j], scale)


@inlined
def fetch(grid: Grid, field: Array, at: int, n: int, out: Array) -> None:
    for k in range(components(grid)):
        values = field[in_field(grid, k, at) :]
        for j in range(n):
            out[k, j] = values[j]


@inlined
def store(grid: Grid, values: Array, at: int, n: int, field: Array) -> None:
    for k in range(components(grid)):
        out = field[in_field(grid, k, at) :]
        for j in range(n):
            out[j] = values[k, j]


@inlined
def groups(grid: Grid) -> int:
    return 1 if grid[JOINT] else max(grid[AXES], 1)


@inlined
def group_of(grid: Grid, component: int) -> int:
    return 0 if grid[JOINT] else _axis(grid, component)


@inlined
def group_inner(grid: Grid, f: Array, g: Array, n: int, last: int, out: Array) -> None:
    """out[k] ← the inner products of f and g over group k."""
    for group in range(groups(grid)):
        for j in range(n):
            out[group, j] = 0
    for k in range(components(grid)):
        if counts(grid, last, k):
            sums = out[group_of(grid, k)]
            for j in range(n):
                sums[j] += inner(f[k, j], g[k, j])


@inlined
def ball_factor(square: float) -> float:
    one = np.float32(1)
    return one / np.sqrt(one if square < one else square)


@inlined
def ball_factors(grid: Grid, f: Array, n: int, last: int, out: Array) -> None:
    """out[k] ← the factors that take group k of f into the unit ball."""
    group_inner(grid, f, f, n, last, out)
    for group in range(groups(grid)):
        for j in range(n):
            out[group, j] = ball_factor(out[group, j])


@inlined
def project(grid: Grid, f: Array, n: int, last: int, factors: Array) -> None:
    """Project each group of f onto the unit ball. `factors` is scratch."""
    ball_factors(grid, f, n, last, factors)
    for k in range(components(grid)):
        keep, s = np.float32(counts(grid, last, k)), factors[group_of(grid, k)]
        for j in range(n):
            f[k, j] = times(f[k, j], keep * s[j])


@inlined
def scatter(
    grid: Grid, f: Array, at: int, n: int, last: int, own: bool, high: int, out: Array
) -> None:
    """Add a run's part of ∇ᴴf to the pixels below `high`. The early slice is not `own`."""
    for channel in range(grid[CHANNELS]):
        image = out[in_field(grid, channel, 0) :]
        here = image[at : at + n]
        if grid[AXES] == 0:
            for j in range(n):
                here[j] = f[channel, j]
        for axis in range(grid[AXES] if own else 1):
            is_last, scale = last >> axis & 1, grid[SCALES][axis]
            if is_last and grid[BOUNDARY] == NEUMANN:
                continue
            row = f[axis * grid[CHANNELS] + channel]
            if own and not is_last and _stride(grid, axis) == 1:  # one loop, as the stores overlap
                here[0] -= times(row[0], scale)
                there, following = image[at + 1 : at + n], row[1:]
                for j in range(n - 1):
                    there[j] += times(row[j] - following[j], scale)
                if at + n < high:
                    image[at + n] += times(row[n - 1], scale)
                continue
            if own:
                for j in range(n):
                    here[j] -= times(row[j], scale)
            if own and is_last and axis == 0:
                continue  # the thread that owns the first slice adds this
            to = at + _neighbour(grid, last, axis)
            there = image[to : max(to, min(to + n, high))]
            for j in range(there.size):
                there[j] += times(row[j], scale)
