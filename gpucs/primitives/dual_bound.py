"""The passes that make a dual field feasible. Each |·| is the norm of one group of a stencil."""

import numpy as np

from gpucs.backend import Array, namespace
from gpucs.primitives import stencil as st
from gpucs.primitives.jit import compiled, inlined, inner, real_scratch, scratch, times


def project_ball(stencil: st.Stencil, field: Array) -> Array:
    """The nearest field with |g| ≤ 1."""
    out = namespace(field).empty_like(field)
    average_ball(stencil, field, 1.0, out)
    return out


def average_ball(stencil: st.Stencil, field: Array, share: float, mean: Array) -> None:
    """Move `mean` this share of the way to `project_ball(field)`. A share of 1 does not read it."""
    stencil.sweep(_project, "dual_bound:project_ball", field, share, mean)


def repair_pass(stencil: st.Stencil, phi: Array, y: Array, y_next: Array, out: Array) -> float:
    """A Douglas-Rachford round: y_next ← ball(y + 2∇φ) − ∇φ, out ← ∇ᴴy_next; max |y + ∇φ|²."""
    return stencil.sweep(_repair, "dual_bound:repair_pass", phi, y, y_next, out, finish="max")


def add_differences(stencil: st.Stencil, phi: Array, y: Array) -> None:
    """y += ∇φ."""
    stencil.sweep(_add, "dual_bound:add_differences", phi, y)


def largest_square(stencil: st.Stencil, y: Array) -> float:
    """max |y|², or NaN if y holds one."""
    return stencil.sweep(_largest, "dual_bound:field_peak", y, finish="max")


@inlined
def _peak(grid: st.Grid, squares: Array, n: int, peak: float) -> float:
    for group in range(st.groups(grid)):
        # Counting vectorises where a running maximum does not, and a new peak is rare.
        above = 0
        for j in range(n):
            above += not squares[group, j] <= peak
        if above:
            for j in range(n):
                if squares[group, j] > peak or squares[group, j] != squares[group, j]:
                    peak = squares[group, j]
    return peak


@compiled
def _project(start: int, stop: int, grid: st.Grid, field: Array, share: float, out: Array) -> None:
    rows = st.components(grid)
    g, factors = scratch(field, rows), real_scratch(field, rows)
    i, high = st.span(grid, start, stop)
    while i < high:
        at, n, last = st.next_run(grid, i, i, high, g)
        st.fetch(grid, field, at, n, g)
        st.project(grid, g, n, last, factors)
        for k in range(rows if share != 1 else 0):
            mean = out[st.in_field(grid, k, at) :]
            for j in range(n):
                g[k, j] = mean[j] + times(g[k, j] - mean[j], share)
        st.store(grid, g, at, n, out)
        i += n


@compiled
def _repair(
    start: int, stop: int, grid: st.Grid, phi: Array, y: Array, y_next: Array, out: Array
) -> float:
    rows = st.components(grid)
    d, v, peak = scratch(y, rows), scratch(y, rows), 0.0
    squares, factors = real_scratch(y, rows), real_scratch(y, rows)
    low, high = st.span(grid, start, stop)
    i = st.begin(grid, low, high, out)
    while i < high:
        at, n, last = st.next_run(grid, i, low, high, v)
        st.differences(grid, phi, at, n, last, d)
        for group in range(st.groups(grid)):
            for j in range(n):
                squares[group, j] = factors[group, j] = 0
        for k in range(rows):
            old, group = y[st.in_field(grid, k, at) :], st.group_of(grid, k)
            keep = np.float32(st.counts(grid, last, k))
            for j in range(n):
                restored = times(old[j] + d[k, j], keep)
                v[k, j] = reflected = restored + times(d[k, j], keep)
                squares[group, j] += inner(restored, restored)
                factors[group, j] += inner(reflected, reflected)
        peak = _peak(grid, squares, n, peak)
        for group in range(st.groups(grid)):
            for j in range(n):
                factors[group, j] = st.ball_factor(factors[group, j])
        for k in range(rows):
            group = st.group_of(grid, k)
            for j in range(n):
                v[k, j] = times(v[k, j], factors[group, j]) - d[k, j]
        if i >= low:
            st.store(grid, v, at, n, y_next)
        st.scatter(grid, v, at, n, last, i >= low, high, out)
        i += n
    return peak


@compiled
def _add(start: int, stop: int, grid: st.Grid, phi: Array, y: Array) -> None:
    rows = st.components(grid)
    d = scratch(y, rows)
    i, high = st.span(grid, start, stop)
    while i < high:
        at, n, last = st.next_run(grid, i, i, high, d)
        st.differences(grid, phi, at, n, last, d)
        for k in range(rows):
            field = y[st.in_field(grid, k, at) :]
            for j in range(n):
                field[j] += d[k, j]
        i += n


@compiled
def _largest(start: int, stop: int, grid: st.Grid, y: Array) -> float:
    rows = st.components(grid)
    v, squares, peak = scratch(y, rows), real_scratch(y, rows), 0.0
    i, high = st.span(grid, start, stop)
    while i < high:
        at, n, last = st.next_run(grid, i, i, high, v)
        st.fetch(grid, y, at, n, v)
        st.group_inner(grid, v, v, n, last, squares)
        peak = _peak(grid, squares, n, peak)
        i += n
    return peak
