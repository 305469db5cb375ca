"""The symbolic plan of nested dissection for a seven-diagonal matrix on a grid.

One-pixel separators cut the grid into boxes, down to leaves. A box's front holds its pivots (its
separator, or all of a leaf) and then the pixels that border it. The boxes of one level that share
a size and touch the same edges of the grid have fronts of one pattern, and form one batch.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array

LEAF = 16  # pixels at most; a leaf is factored as if it were dense

# A pixel's neighbours, and where `huber.bands` keeps each link: in which row, at which pixel.
LINKS = np.array(
    [  # down, right, band, owner's down, owner's right
        [0, 0, 0, 0, 0],
        [1, 0, 1, 0, 0],
        [-1, 0, 1, -1, 0],
        [0, 1, 2, 0, 0],
        [0, -1, 2, 0, -1],
        [1, -1, 3, 0, -1],
        [-1, 1, 3, -1, 0],
    ]
)


class Box(NamedTuple):
    """A size, and on which sides other pixels lie."""

    height: int
    width: int
    top: bool
    bottom: bool
    left: bool
    right: bool


@dataclass(frozen=True)
class Group:
    """Fronts of one pattern. Positions are flat, and relative to a box's top left pixel."""

    boxes: int
    pivots: int
    size: int
    origins: Array  # (boxes,)
    pixels: Array  # (size,)
    link_rows: Array  # (pivots, 7): the front's row for each link in the lower triangle, or -1
    link_bands: Array  # (pivots, 7): where the bands hold that link
    sources: Array  # (2, size): each row's place in each child's border, or -1
    children: tuple[tuple[int, int], ...]  # a group of the next level, and our first box in it


@lru_cache(maxsize=2)
def plan(height: int, width: int) -> list[list[Group]]:
    """The groups of each level, from the whole grid down to the leaves."""
    levels = []
    level = {Box(height, width, False, False, False, False): [np.zeros(1, np.int64)]}
    while level:
        below: dict[Box, list[Array]] = {}
        levels.append(
            [_group(box, np.concatenate(at), (height, width), below) for box, at in level.items()]
        )
        level = below
    return levels


def _cut(box: Box) -> tuple[Array, list[tuple[Box, tuple[int, int]]]]:
    """A box's pivots as (row, column) pairs, and its halves with their corners."""
    height, width = box.height, box.width
    if height * width <= LEAF:
        return np.argwhere(np.ones((height, width))), []
    if height >= width:
        cut = height // 2
        return np.stack([np.full(width, cut), np.arange(width)], axis=1), [
            (box._replace(height=cut, bottom=True), (0, 0)),
            (box._replace(height=height - cut - 1, top=True), (cut + 1, 0)),
        ]
    cut = width // 2
    return np.stack([np.arange(height), np.full(height, cut)], axis=1), [
        (box._replace(width=cut, right=True), (0, 0)),
        (box._replace(width=width - cut - 1, left=True), (0, cut + 1)),
    ]


def _border(box: Box) -> Array:
    """The pixels linked to a box. The antidiagonal link reaches two of its four corners."""
    ring = []
    if box.top:
        ring += [(-1, column) for column in range(box.width + box.right)]
    if box.bottom:
        ring += [(box.height, column) for column in range(-box.left, box.width)]
    if box.left:
        ring += [(row, -1) for row in range(box.height)]
    if box.right:
        ring += [(row, box.width) for row in range(box.height)]
    return np.array(ring, dtype=np.int64).reshape(-1, 2)


def _group(box: Box, origins: Array, grid: tuple[int, int], below: dict[Box, list[Array]]) -> Group:
    """Describe the fronts of these boxes, and add their halves to the level `below`."""
    pivots, halves = _cut(box)
    front, flat = np.concatenate([pivots, _border(box)]), np.array([grid[1], 1])
    padded = np.array([box.width + 2, 1])  # numbers the box and its border without collisions
    keys = front @ padded
    order = np.argsort(keys)

    def rows_of(places: Array) -> Array:
        found = order[np.searchsorted(keys, places @ padded, sorter=order) % len(keys)]
        return np.where(keys[found] == places @ padded, found, -1)

    link_rows = rows_of(pivots[:, None] + LINKS[:, :2])
    link_rows[link_rows < np.arange(len(pivots))[:, None]] = -1
    link_bands = LINKS[:, 2] * grid[0] * grid[1] + (pivots[:, None] + LINKS[:, 3:]) @ flat

    sources, children = np.full((2, len(front)), -1), []
    for side, (half, corner) in enumerate(halves):
        rows = rows_of(_border(half) + corner)
        sources[side, rows] = np.arange(len(rows))
        earlier = below.setdefault(half, [])
        children.append((list(below).index(half), sum(map(len, earlier))))
        earlier.append(origins + corner @ flat)

    tables = (origins, front @ flat, link_rows, link_bands, sources)
    origins, pixels, link_rows, link_bands, places = (t.astype(np.int64) for t in tables)
    sizes = origins.size, len(pivots), len(front)
    return Group(*sizes, origins, pixels, link_rows, link_bands, places, tuple(children))
