"""Exact solves with the block-tridiagonal preconditioner, by batched nested dissection.

Each front [[F11, F21ᵀ], [F21, F22]] with F11 = L Lᵀ is stored as the panel M = [L⁻¹; −F21 F11⁻¹],
transposed. Both triangular solves are then products with M, which have no serial part.
"""

from typing import Any

import numpy as np

from gpucs.backend import Array, Shape, linalg, on_host, threads
from gpucs.primitives.device_fronts import DeviceFactor
from gpucs.primitives.dissection import Group, plan
from gpucs.primitives.jit import compiled, helper, inlined

SMALL = 96  # rows; above this, LAPACK and BLAS beat our own loop
BATCH_ENTRIES = 2**23  # of large fronts assembled at a time, which bounds the scratch memory


def factor(bands: Array, shape: Shape, stored: Any = None) -> "HostFactor | DeviceFactor":
    """The Cholesky factor of the matrix that `huber.bands` describes, on a grid of `shape`.

    It factors in the type of the bands, keeps its panels in that or in `stored`, and solves in
    double precision.
    """
    kind = HostFactor if on_host(bands) else DeviceFactor
    return kind(bands, shape, np.dtype(stored or bands.dtype))


class HostFactor:
    def __init__(self, bands: Array, shape: Shape, stored: np.dtype) -> None:
        self.levels = plan(*(*shape, 1)[:2])[::-1]
        self.panels: list[list[Array]] = []
        self.work = [
            [np.empty((group.boxes, group.size)) for group in level] for level in self.levels
        ]
        updates: list[Array] = []
        for level in self.levels:
            done = [_factor(group, bands.reshape(-1), updates, stored) for group in level]
            self.panels.append([panel for panel, _ in done])
            updates = [update for _, update in done]
        self.nbytes = sum(panel.nbytes for level in self.panels for panel in level)

    def solve(self, rhs: Array) -> Array:
        """N⁻¹rhs, for a rhs of doubles."""
        x, flat = np.empty_like(rhs), rhs.reshape(-1)
        for depth, level in enumerate(self.levels):
            below = self.levels[depth - 1]
            for group, panel, work in zip(level, self.panels[depth], self.work[depth], strict=True):
                children = _children(group, self.work[depth - 1], work)
                skips = [below[index].pivots for index, _ in group.children] or [0, 0]
                inputs = group.origins, group.pixels, panel, flat, group.sources, *children, *skips
                threads.share(_solve_forward, group.boxes, panel.size // 2, *inputs, work)
        for parts in zip(self.levels[::-1], self.panels[::-1], self.work[::-1], strict=True):
            for group, panel, work in zip(*parts, strict=True):
                inputs = group.origins, group.pixels, panel, work
                threads.share(_solve_backward, group.boxes, panel.size // 2, *inputs, x.reshape(-1))
        return x


def _children(group: Group, below: list[Array], unused: Array) -> list[Array]:
    """What each child left for this group. A leaf reads neither, so any array will do."""
    return [below[k][first : first + group.boxes] for k, first in group.children] or [unused] * 2


def _factor(
    group: Group, bands: Array, below: list[Array], stored: np.dtype
) -> tuple[Array, Array]:
    """A group's panels, and the Schur complements for its parents (their lower triangles)."""
    boxes, p, f = group.boxes, group.pivots, group.size
    panels, updates = np.empty((boxes, p, f), stored), np.empty((boxes, f - p, f - p), bands.dtype)
    children = _children(group, below, updates)
    tables = group.link_rows, group.link_bands, bands, group.sources

    def small(start: int, stop: int) -> None:
        front = np.empty((f + 1, f), bands.dtype)
        _factor_small(start, stop, *[group.origins, *tables, *children, panels, updates, front])

    if f <= SMALL:
        threads.share(small, boxes, boxes * f * f)
        return panels, updates
    batch = max(1, BATCH_ENTRIES // f**2)
    for part in (slice(start, start + batch) for start in range(0, boxes, batch)):
        fronts = np.empty((len(panels[part]), f, f), bands.dtype)
        inputs = group.origins[part], *tables, *(child[part] for child in children)
        threads.share(_assemble_large, len(fronts), fronts.size, *inputs, fronts)
        _eliminate(fronts, panels[part], updates[part])
    return panels, updates


def _eliminate(fronts: Array, panels: Array, updates: Array) -> None:
    """Only lower triangles are read."""
    p = panels.shape[1]
    inverse = linalg.inverse_cholesky(fronts[:, :p, :p]).swapaxes(1, 2)
    panels[:, :, :p] = inverse
    if updates.size:
        below = fronts[:, p:, :p] @ inverse
        panels[:, :, p:] = -inverse @ below.swapaxes(1, 2)
        np.subtract(fronts[:, p:, p:], below @ below.swapaxes(1, 2), out=updates)


@helper
def _fill(
    origin: int,
    link_rows: Array,
    link_bands: Array,
    bands: Array,
    sources: Array,
    left: Array,
    right: Array,
    front: Array,
) -> None:
    """Assemble the lower triangle of one front: extend-add, then the matrix's own entries."""
    for i in range(front.shape[1]):
        row = front[i]
        for j in range(row.size):
            row[j] = 0
        for side in range(2):
            child, places, a = (left if side == 0 else right), sources[side], sources[side, i]
            if a >= 0:
                for j in range(i + 1):
                    if places[j] >= 0:
                        row[j] += child[max(a, places[j]), min(a, places[j])]
    for k in range(link_rows.shape[0]):
        for link in range(link_rows.shape[1]):
            if link_rows[k, link] >= 0:
                front[link_rows[k, link], k] += bands[origin + link_bands[k, link]]


@compiled
def _assemble_large(
    start: int,
    stop: int,
    origins: Array,
    link_rows: Array,
    link_bands: Array,
    bands: Array,
    sources: Array,
    left: Array,
    right: Array,
    fronts: Array,
) -> None:
    for k in range(start, stop):
        _fill(origins[k], link_rows, link_bands, bands, sources, left[k], right[k], fronts[k])


@compiled
def _factor_small(
    start: int,
    stop: int,
    origins: Array,
    link_rows: Array,
    link_bands: Array,
    bands: Array,
    sources: Array,
    left: Array,
    right: Array,
    panels: Array,
    updates: Array,
    front: Array,
) -> None:
    """Eliminating pivot k also turns column k of the front into that of the panel."""
    _, p, f = panels.shape
    column = front[f]
    for box in range(start, stop):
        _fill(origins[box], link_rows, link_bands, bands, sources, left[box], right[box], front)
        for k in range(p):
            d = 1 / np.sqrt(front[k, k])
            front[k, k] = 1
            for j in range(k + 1):
                front[k, j] = column[j] = d * front[k, j]
            for i in range(k + 1, f):
                column[i], front[i, k] = d * front[i, k], 0
            for i in range(k + 1, f):
                row, factor = front[i], column[i]
                if factor != 0:
                    for j in range(i + 1):
                        row[j] -= factor * column[j]
        for k in range(p):
            for i in range(f):
                panels[box, k, i] = front[i, k]
        for i in range(f - p):
            for j in range(i + 1):
                updates[box, i, j] = front[p + i, p + j]


@inlined
def _four_rows(panel: Array, k: int) -> tuple[Array, Array, Array, Array]:
    """From column k on. Each is zero before its own diagonal."""
    return panel[k, k:], panel[k + 1, k:], panel[k + 2, k:], panel[k + 3, k:]


@compiled
def _solve_forward(
    start: int,
    stop: int,
    origins: Array,
    pixels: Array,
    panels: Array,
    rhs: Array,
    sources: Array,
    left: Array,
    right: Array,
    left_pivots: int,
    right_pivots: int,
    work: Array,
) -> None:
    _, p, f = panels.shape
    for box in range(start, stop):
        out = work[box]
        for i in range(f):
            out[i] = rhs[origins[box] + pixels[i]] if i < p else 0
            if sources[0, i] >= 0:
                out[i] += left[box, left_pivots + sources[0, i]]
            if sources[1, i] >= 0:
                out[i] += right[box, right_pivots + sources[1, i]]
        # Backwards, so that out[k] is still the right-hand side. Four pivots share a pass over it.
        for k in range(p - 4, -1, -4):
            rest, (a, b, c, d) = out[k:], _four_rows(panels[box], k)
            u, v, w, z = rest[0], rest[1], rest[2], rest[3]
            rest[0] = rest[1] = rest[2] = rest[3] = 0
            for i in range(rest.size):
                rest[i] += u * a[i] + v * b[i] + w * c[i] + z * d[i]
        for k in range(p % 4 - 1, -1, -1):
            value, out[k] = out[k], 0
            rest, panel = out[k:], panels[box, k, k:]
            for i in range(rest.size):
                rest[i] += value * panel[i]


@compiled
def _solve_backward(
    start: int, stop: int, origins: Array, pixels: Array, panels: Array, work: Array, x: Array
) -> None:
    _, p, f = panels.shape
    for box in range(start, stop):
        known = work[box]
        for i in range(p, f):
            known[i] = x[origins[box] + pixels[i]]
        for k in range(p % 4, p, 4):
            rest, (a, b, c, d) = known[k:], _four_rows(panels[box], k)
            u = v = w = z = 0.0
            for i in range(rest.size):
                u, v = u + a[i] * rest[i], v + b[i] * rest[i]
                w, z = w + c[i] * rest[i], z + d[i] * rest[i]
            for j, total in enumerate((u, v, w, z)):
                x[origins[box] + pixels[k + j]] = total
        for k in range(p % 4):
            rest, panel, total = known[k:], panels[box, k, k:], 0.0
            for i in range(rest.size):
                total += panel[i] * rest[i]
            x[origins[box] + pixels[k]] = total
