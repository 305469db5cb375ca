"""The pseudo-Huber prior ψ(x) = Σ √(μ² + |∇x|²) − μ and its derivatives, one pass each.

Below D = (μ² + |∇x|²)^-½ and v = D∇x, for each group, and g is pdNCG's dual field. The
symmetrised curvature of a group is D(I − (g vᵀ + v gᵀ)/2). Dassios, Fountoulakis and Gondzio
print its cross terms with the opposite sign; finite differences side with this one.
"""

import numpy as np

from gpucs.backend import Array, Scalar, namespace, real_type
from gpucs.primitives import stencil as st
from gpucs.primitives.jit import compiled, inlined, inner, real_scratch, scratch, times


def value(stencil: st.Stencil, x: Array, mu: float) -> Scalar:
    """ψ(x); at μ = 0 the prior itself."""
    return stencil.sweep(_value, "huber:huber_value", x, mu, finish="sum")


def gradient(stencil: st.Stencil, x: Array, mu: float, out: Array) -> None:
    """out ← ∇ᴴv."""
    stencil.sweep(_gradient, "huber:huber_gradient", x, mu, out)


def product(stencil: st.Stencil, x: Array, g: Array, mu: float, step: Array, out: Array) -> None:
    """out ← ∇ᴴ (curvature) ∇ step."""
    stencil.sweep(_product, "huber:huber_product", x, g, mu, step, out)


def update_dual(stencil: st.Stencil, x: Array, g: Array, mu: float, step: Array) -> None:
    """g ← the projection of v + D(I − g vᵀ)∇step onto the unit ball."""
    stencil.sweep(_dual, "huber:huber_dual", x, g, mu, step)


def bands(stencil: st.Stencil, x: Array, g: Array, mu: float, ridge: float) -> Array:
    """The seven-diagonal matrix ∇ᴴ (curvature) ∇ + ridge·I of a signal or a plane.

    Its four rows hold, for each pixel: the diagonal; its link to the pixel below; its link to the
    pixel on the right; the link between those two. For a complex image it is the mean of the
    blocks for the real and the imaginary part, without their coupling.
    """
    out = namespace(x).empty((4, x.size), dtype=real_type(x.dtype))
    stencil.sweep(_bands, "huber:huber_bands", x, g, mu, ridge, out)
    return out


@inlined
def _normalised(
    grid: st.Grid, x: Array, mu: float, at: int, n: int, last: int, v: Array, d: Array
) -> None:
    st.differences(grid, x, at, n, last, v)
    st.group_inner(grid, v, v, n, last, d)
    for group in range(st.groups(grid)):
        for j in range(n):
            d[group, j] = np.float32(1) / np.sqrt(mu * mu + d[group, j])
    for a in range(st.components(grid)):
        k = st.group_of(grid, a)
        for j in range(n):
            v[a, j] = times(v[a, j], d[k, j])


@compiled
def _value(start: int, stop: int, grid: st.Grid, x: Array, mu: float) -> float:
    rows = st.components(grid)
    v, squares, total, smoothing = scratch(x, rows), real_scratch(x, rows), 0.0, np.float64(mu)
    i, high = st.span(grid, start, stop)
    while i < high:
        at, n, last = st.next_run(grid, i, i, high, v)
        st.differences(grid, x, at, n, last, v)
        st.group_inner(grid, v, v, n, last, squares)
        for group in range(st.groups(grid)):
            part = 0.0
            for j in range(n):
                part += np.sqrt(smoothing * smoothing + squares[group, j]) - smoothing
            total += part
        i += n
    return total


@compiled
def _gradient(start: int, stop: int, grid: st.Grid, x: Array, mu: float, out: Array) -> None:
    rows = st.components(grid)
    v, d = scratch(x, rows), real_scratch(x, rows)
    low, high = st.span(grid, start, stop)
    i = st.begin(grid, low, high, out)
    while i < high:
        at, n, last = st.next_run(grid, i, low, high, v)
        _normalised(grid, x, mu, at, n, last, v, d)
        st.scatter(grid, v, at, n, last, i >= low, high, out)
        i += n


@compiled
def _product(
    start: int, stop: int, grid: st.Grid, x: Array, dual: Array, mu: float, step: Array, out: Array
) -> None:
    rows = st.components(grid)
    v, u, g = scratch(x, rows), scratch(x, rows), scratch(x, rows)
    d, vu, gu = real_scratch(x, rows), real_scratch(x, rows), real_scratch(x, rows)
    low, high = st.span(grid, start, stop)
    i = st.begin(grid, low, high, out)
    while i < high:
        at, n, last = st.next_run(grid, i, low, high, v)
        _normalised(grid, x, mu, at, n, last, v, d)
        st.differences(grid, step, at, n, last, u)
        st.fetch(grid, dual, at, n, g)
        st.group_inner(grid, v, u, n, last, vu)
        st.group_inner(grid, g, u, n, last, gu)
        for a in range(st.components(grid)):
            k = st.group_of(grid, a)
            for j in range(n):
                along = times(g[a, j], vu[k, j]) + times(v[a, j], gu[k, j])
                u[a, j] = times(u[a, j] - times(along, np.float32(0.5)), d[k, j])
        st.scatter(grid, u, at, n, last, i >= low, high, out)
        i += n


@compiled
def _dual(
    start: int, stop: int, grid: st.Grid, x: Array, dual: Array, mu: float, step: Array
) -> None:
    rows = st.components(grid)
    v, u, g, d, vu = (
        scratch(x, rows),
        scratch(x, rows),
        scratch(x, rows),
        real_scratch(x, rows),
        real_scratch(x, rows),
    )
    i, high = st.span(grid, start, stop)
    while i < high:
        at, n, last = st.next_run(grid, i, i, high, v)
        _normalised(grid, x, mu, at, n, last, v, d)
        st.differences(grid, step, at, n, last, u)
        st.fetch(grid, dual, at, n, g)
        st.group_inner(grid, v, u, n, last, vu)
        for a in range(st.components(grid)):
            k = st.group_of(grid, a)
            for j in range(n):
                g[a, j] = v[a, j] + times(u[a, j] - times(g[a, j], vu[k, j]), d[k, j])
        st.project(grid, g, n, last, d)
        st.store(grid, g, at, n, dual)
        i += n


@compiled
def _bands(
    start: int, stop: int, grid: st.Grid, x: Array, dual: Array, mu: float, ridge: float, out: Array
) -> None:
    rows = st.components(grid)
    v, g, d = scratch(x, rows), scratch(x, rows), real_scratch(x, rows)
    size, width, share = x.size, grid[st.EXTENTS][1], out.itemsize / x.itemsize
    s0, s1 = grid[st.SCALES][0], grid[st.SCALES][1]
    low, high = st.span(grid, start, stop)
    i = st.begin(grid, low, high, out)
    while i < high:
        at, n, last = st.next_run(grid, i, low, high, v)
        _normalised(grid, x, mu, at, n, last, v, d)
        st.fetch(grid, dual, at, n, g)
        has_down, has_right = st.counts(grid, last, 0), rows == 2 and st.counts(grid, last, 1)
        for j in range(n):
            pixel, down, right, cross = at + j, 0.0, 0.0, 0.0
            if has_down:
                down = s0 * s0 * d[0, j] * (1 - share * inner(g[0, j], v[0, j]))
                if pixel + width < high:
                    out[pixel + width] += down
            if i < low:
                continue
            if has_right:
                right = d[st.group_of(grid, 1), j] * (1 - share * inner(g[1, j], v[1, j]))
                right *= s1 * s1
                out[pixel + 1] += right
            if has_down and has_right and grid[st.JOINT]:
                cross = -d[0, j] * share * (inner(g[0, j], v[1, j]) + inner(g[1, j], v[0, j])) / 2
                cross *= s0 * s1
            out[pixel] += ridge + down + right + 2 * cross
            out[size + pixel] = -down - cross
            out[2 * size + pixel] = -right - cross
            out[3 * size + pixel] = cross
        i += n
