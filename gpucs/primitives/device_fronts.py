"""The twin of fronts.py on a GPU. A launch takes all the fronts of a level, from a table.

A level's fronts are either all factored in shared memory, or all in global memory a tile of pivots
at a time. Either way only lower triangles are formed.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from gpucs.backend import Array, Constant, Shape, empty, kernels
from gpucs.primitives.dissection import Group, plan

# These only share out the work, and were chosen by reasoning: no GPU has timed them.
SERIAL = 16  # products that a thread of a solve should take
NARROW_ROWS = 8  # that still fill a 32-byte sector with single precision


def _size(name: str) -> int:
    return kernels.constant(name, "fronts.cu")


def _triangle(rows: int) -> int:
    return rows * (rows + 1) // 2


class _Level:
    """The tables of fronts.cu, and the lengths of the level's panels, work and triangles."""

    def __init__(self, groups: list[Group], below: "_Level | None") -> None:
        self.pivots, self.size = max(g.pivots for g in groups), max(g.size for g in groups)
        self.large = self.size > _size("SMALL")
        self.groups, self.boxes, self.lengths = groups, 0, np.zeros(3, np.int64)
        self.runs: list[Array] = []  # for each group, a start and a stride in those three arrays
        records: list[Array] = []
        tables: list[Array] = []
        for g in groups:
            strides = np.array([g.pivots * g.size, g.size, _triangle(self.kept_rows(g))])
            self.runs.append(np.stack([self.lengths, strides], axis=1))
            children = [below.as_child(*child) for child in g.children] if below else []
            head = [g.pivots, g.size, self.boxes, sum(table.size for table in tables)]
            records.append(np.concatenate([head, *self.runs[-1], *(children or [[0] * 5] * 2)]))
            tables += [t.ravel() for t in (g.pixels, g.sources, g.link_rows, g.link_bands)]
            self.boxes, self.lengths = self.boxes + g.boxes, self.lengths + g.boxes * strides
        boxes = [np.stack([np.full(g.boxes, k), g.origins], axis=1) for k, g in enumerate(groups)]
        self._tables = [Constant(np.concatenate(parts)) for parts in (records, boxes, tables)]

    def kept_rows(self, group: Group) -> int:
        return group.size if self.large else group.size - group.pivots

    def as_child(self, index: int, first: int) -> list[int]:
        (_, work, triangle), group = self.runs[index], self.groups[index]
        border = [work[0] + first * work[1] + group.pivots, work[1]]
        skip = self.kept_rows(group) - (group.size - group.pivots)
        return [*border, triangle[0] + first * triangle[1], triangle[1], skip]

    def launch(self, kernel: str, like: Array, share: int, *arguments: Any, **sizes: int) -> None:
        """With `share` blocks for each front."""
        tables = (table.like(like) for table in self._tables)
        kernels.launch(kernel, like, self.boxes * share, *tables, share, *arguments, **sizes)


@lru_cache(maxsize=2)
def _levels(height: int, width: int) -> list[_Level]:
    """From the leaves up."""
    levels: list[_Level] = []
    for groups in reversed(plan(height, width)):
        levels.append(_Level(groups, levels[-1] if levels else None))
    return levels


class DeviceFactor:
    def __init__(self, bands: Array, shape: Shape, stored: np.dtype) -> None:
        self.levels = _levels(*(*shape, 1)[:2])
        self._form = f" STORED={kernels.C_TYPES[stored.char]}"
        self.panels = [empty(bands, (int(level.lengths[0]),), stored) for level in self.levels]
        self.work = [empty(bands, (int(level.lengths[1]),), float) for level in self.levels]
        below, self.nbytes = None, sum(panels.nbytes for panels in self.panels)
        for level, panels in zip(self.levels, self.panels, strict=True):
            triangles = empty(bands, (max(1, int(level.lengths[2])),))
            (self._large if level.large else self._small)(level, bands, below, panels, triangles)
            below = triangles

    def _kernel(self, name: str) -> str:
        return f"fronts:{name}{self._form}"

    def _small(self, level: _Level, bands: Array, *arrays: Array) -> None:
        shared = (_triangle(level.size) + level.size) * bands.dtype.itemsize
        block = _threads(_triangle(level.size) // SERIAL)
        kernel = self._kernel("factor_small")
        level.launch(kernel, bands, 1, bands, *arrays, block=block, shared=shared)

    def _large(
        self, level: _Level, bands: Array, below: Array, panels: Array, triangles: Array
    ) -> None:
        block, tile, rows = _size("BLOCK"), _size("TILE"), int(level.lengths[1])
        share = -(-level.size * _size("WARP") // block)
        level.launch(self._kernel("assemble_large"), bands, share, bands, below, triangles)
        columns, tiles = empty(bands, (tile, rows)), -(-level.size // tile)
        for first in range(0, level.pivots, tile):
            share, arguments = -(-level.size // block), (first, triangles, rows, columns)
            level.launch(self._kernel("sweep_columns"), bands, share, *arguments)
            share, arrays = tiles * (tiles - first // tile), (columns, triangles, panels)
            level.launch(self._kernel("sweep_update"), bands, share, first, tiles, rows, *arrays)

    def solve(self, rhs: Array) -> Array:
        x, below, warp = empty(rhs), None, _size("WARP")
        steps = list(zip(self.levels, self.panels, self.work, strict=True))
        for level, panels, work in steps:
            height = warp if level.pivots * warp <= SERIAL * _size("BLOCK") else NARROW_ROWS
            block, share = _threads(height * level.pivots // SERIAL), -(-level.size // height)
            arguments = height, panels, rhs, below, work
            level.launch(self._kernel("solve_forward"), rhs, share, *arguments, block=block)
            below = work
        for level, panels, work in reversed(steps):
            width = NARROW_ROWS if level.size <= SERIAL * NARROW_ROWS else warp
            block = _threads(level.pivots * width)
            share, kernel = -(-level.pivots * width // block), self._kernel("solve_backward")
            level.launch(kernel, rhs, share, width, panels, work, x, block=block)
        return x


def _threads(wanted: int) -> int:
    """Whole warps, up to a block."""
    return min(_size("BLOCK"), _size("WARP") * max(1, -(-wanted // _size("WARP"))))
