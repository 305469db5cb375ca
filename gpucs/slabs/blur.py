"""A blur in blocks.

In every mode, output p reads the places from p − before to p + after of an extended image. That
holds the image itself, and around it mirrored copies, shifted copies or nothing.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, Constant, cast, copied, fft, is_complex, namespace, to_host
from gpucs.operators import Convolution, Operator
from gpucs.primitives.transforms.fourier import quick_size
from gpucs.slabs.cuts import Cut, Reader


class Copy(NamedTuple):
    """Along one axis: some places of the extended image, and the entries that lie there."""

    places: range
    entries: range
    is_mirrored: bool


class Blur(Cut):
    scratch = 5

    def __init__(self, A: Convolution) -> None:
        super().__init__(A)
        self.mode, self.kernel = A.mode, Constant(to_host(A.kernel))
        self.sizes = A.kernel.shape
        self.before = [0 if A.mode == "valid" else (k - 1) // 2 for k in self.sizes]
        self.reach = self.sizes[0] - 1

    def first_row(self, first_slice: int) -> int:
        return min(max(first_slice + self.before[0] - self.reach // 2, 0), self.rows)

    def rows_seeing(self, slices: range) -> range:
        start, stop = slices.start + self.before[0] - self.reach, slices.stop + self.before[0]
        if self.mode == "wrap":
            return range(start, stop) if stop - start < self.rows else range(self.rows)
        if self.mode == "reflect":  # a row at the edge reads as far in as it does out
            stop = self.rows if slices.stop > self.rows - self.sizes[0] // 2 else stop
            start = 0 if slices.start < self.before[0] else start
        return range(max(start, 0), min(stop, self.rows))

    def slices_seen(self, rows: range) -> list[range]:
        is_seen = np.zeros(self.ishape[0] + 2, bool)
        for each in self.copies(0, rows, range(self.ishape[0])):
            is_seen[each.entries.start + 1 : each.entries.stop + 1] = True
        return [range(*ends) for ends in np.flatnonzero(np.diff(is_seen)).reshape(-1, 2).tolist()]

    def copies(self, axis: int, outputs: range, entries: range) -> Iterator[Copy]:
        """Where these outputs read these entries. Places count from the first that they read."""
        n, first = self.ishape[axis], outputs.start - self.before[axis]
        stop = first + len(outputs) + self.sizes[axis] - 1
        starts = [(entries.start, False)]
        if self.mode == "wrap":
            starts += [(entries.start + turns * n, False) for turns in (-1, 1)]
        elif self.mode == "reflect":
            starts += [(-entries.stop, True), (2 * n - entries.stop, True)]
        for start, is_mirrored in starts:
            low, high = max(start, first), min(start + len(entries), stop)
            if low < high:
                skipped = start + len(entries) - high if is_mirrored else low - start
                taken = entries[skipped : skipped + high - low]
                yield Copy(range(low - first, high - first), taken, is_mirrored)

    def block(self, rows: range, slices: range, read: Reader) -> Operator:
        return _Block(self, rows, slices)


class _Block(Operator):
    """A circular convolution, on a grid that is just too large for anything to wrap round."""

    vetted = True

    def __init__(self, blur: Blur, rows: range, slices: range) -> None:
        self.ishape, self.oshape = (len(slices), *blur.ishape[1:]), blur.shape_of(rows)
        self.kernel, self.is_complex = blur.kernel, blur.is_complex
        self.centres = [
            entries.start - outputs.start + before - (size - 1) // 2
            for entries, outputs, before, size in zip(
                (slices, range(1), range(1)), (rows, range(1), range(1)), blur.before, blur.sizes,
                strict=True,
            )
        ]  # fmt: skip
        grid, seen, copies = [], [], []
        for axis, size in enumerate(blur.sizes):
            outputs = rows if axis == 0 else range(self.oshape[axis])
            entries = slices if axis == 0 else range(self.ishape[axis])
            found = list(blur.copies(axis, outputs, entries))
            origin = min([size - 1, *(each.places.start for each in found)])
            end = size - 1 - origin + len(outputs)
            grid.append(quick_size(max([end, size, *(each.places.stop for each in found)])))
            seen.append(slice(end - len(outputs), end))
            copies.append(
                [
                    (_from(places, origin), _from(taken, entries.start), is_mirrored)
                    for places, taken, is_mirrored in found
                ]
            )
        self.grid, self.seen = tuple(grid), tuple(seen)
        self.boxes = [tuple(zip(*box, strict=True)) for box in itertools.product(*copies)]
        self._gains: dict[np.dtype, Array] = {}

    def _zeros(self, like: Array) -> Array:
        dtype = np.result_type(like.dtype, np.complex64) if self.is_complex else like.dtype
        return namespace(like).zeros(self.grid, dtype=dtype)

    def _filtered(self, grid: Array, adjoint: bool) -> Array:
        there, back = ("fftn", "ifftn") if is_complex(grid) else ("rfftn", "irfftn")
        axes, xp = (0, 1, 2), namespace(grid)
        if grid.dtype not in self._gains:
            kernel = self.kernel.of_type(grid)
            self._gains[grid.dtype] = fft.transform(
                there, kernel, axes, norm="backward", s=self.grid
            )
        gains, spectrum = self._gains[grid.dtype], fft.transform(there, grid, axes, True)
        del grid
        spectrum *= xp.conj(gains) if adjoint else gains
        return fft.transform(back, spectrum, axes, True, s=self.grid)

    def _extended(self, x: Array) -> Array:
        grid = self._zeros(x)
        for places, entries, mirrors in self.boxes:
            grid[places] = _mirrored(x[entries], mirrors)
        return grid

    def _padded(self, y: Array) -> Array:
        grid = self._zeros(y)
        grid[self.seen] = y
        return grid

    def forward(self, x: Array) -> Array:
        return copied(self._filtered(self._extended(x), False)[self.seen])

    def adjoint(self, y: Array) -> Array:
        grid = self._filtered(self._padded(y), True)
        x = namespace(y).zeros(self.ishape, dtype=grid.dtype)
        for places, entries, mirrors in self.boxes:
            x[entries] += _mirrored(grid[places], mirrors)
        return x

    def direct(self, b: Array) -> Array:
        """The blurred picture itself, with its edges repeated into any margin."""
        xp = namespace(b)
        for axis, (size, shift) in enumerate(zip(self.ishape, self.centres, strict=True)):
            nearest = xp.minimum(xp.maximum(xp.arange(size) + shift, 0), b.shape[axis] - 1)
            b = xp.take(b, nearest, axis=axis)
        kernel = self.kernel.array
        is_low_pass = abs(kernel.sum()) > abs(kernel).sum() / 2
        return cast(b * (1 / kernel.sum().item() if is_low_pass else 0.0), b.dtype)


def _from(places: range, origin: int) -> slice:
    return slice(places.start - origin, places.stop - origin)


def _mirrored(box: Array, mirrors: tuple[bool, ...]) -> Array:
    for axis in np.flatnonzero(mirrors).tolist():
        box = namespace(box).flip(box, axis)
    return box
