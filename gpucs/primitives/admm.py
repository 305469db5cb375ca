"""All of an ADMM step but its linear solve, for the norms of a stencil and for a box."""

from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.primitives import stencil as st
from gpucs.primitives.jit import RUN, compiled, inlined, inner, real_scratch, scratch, times
from gpucs.primitives.vectors import elementwise


def admm_pass(
    stencil: st.Stencil, x: Array, w: Array, relax: float, rescale: float, w_next: Array, rhs: Array
) -> None:
    """Update w = z + g, whose part within the unit ball is the dual g and whose rest is z.

    z + g ← w + relax·(∇x − z);   w_next ← rescale·z + g;   rhs ← ∇ᴴ(rescale·z − g)
    """
    stencil.sweep(_admm, "admm:admm_pass", x, w, relax, rescale, w_next, rhs)


def box_pass(
    x: Array, w: Array, rho: float, low: float, high: float, relax: float, rescale: float,
    w_next: Array, rhs: Array,
) -> None:  # fmt: skip
    """The same for a box, where z is the part of w between `low` and `high`.

    z + g ← w + relax·(ρx − z);   w_next ← rescale·z + g;   rhs += rescale·z − g
    """
    elementwise(_box, "admm:box_pass", x, w, rho, low, high, relax, rescale, w_next, rhs)


def average_box(w: Array, low: float, high: float, share: float, mean: Array) -> None:
    """Move `mean` this share of the way to that g. With a share of 1 it is only written."""
    elementwise(_average_box, "admm:average_box", w, low, high, share, mean)


@compiled
def _admm(
    start: int,
    stop: int,
    grid: st.Grid,
    x: Array,
    w: Array,
    relax: float,
    rescale: float,
    w_next: Array,
    rhs: Array,
) -> None:
    rows = st.components(grid)
    d, v, factors, one = scratch(x, rows), scratch(x, rows), real_scratch(x, rows), np.float32(1)
    square = grid[st.AXES] == rows == 2 and grid[st.SCALES][0] == grid[st.SCALES][1] == 1
    plane = square and grid[st.JOINT] and x.itemsize == factors.itemsize
    low, high = st.span(grid, start, stop)
    i = st.begin(grid, low, high, rhs)
    while i < high:
        at, n, last = st.next_run(grid, i, low, high, v)
        if plane and not last and i >= low:
            edge = n < RUN and (at + n + 1) % grid[st.EXTENTS][1] == 0
            edge &= grid[st.BOUNDARY] == st.NEUMANN
            _plane_run(grid, x, w, relax, rescale, at, n, edge, w_next, v)
            n += edge
        else:
            st.differences(grid, x, at, n, last, d)
            st.fetch(grid, w, at, n, v)
            st.ball_factors(grid, v, n, last, factors)
            for a in range(st.components(grid)):
                keep, s = np.float32(st.counts(grid, last, a)), factors[st.group_of(grid, a)]
                for j in range(n):
                    v[a, j] += times(d[a, j] - times(v[a, j], one - keep * s[j]), relax)
            st.ball_factors(grid, v, n, last, factors)
            for a in range(st.components(grid)):
                keep, s = np.float32(st.counts(grid, last, a)), factors[st.group_of(grid, a)]
                out = w_next[st.in_field(grid, a, at) :] if i >= low else d[a]
                for j in range(n):
                    shrunk = rescale * (one - keep * s[j])
                    out[j] = times(v[a, j], shrunk + keep * s[j])
                    v[a, j] = times(v[a, j], shrunk - keep * s[j])
        st.scatter(grid, v, at, n, last, i >= low, high, rhs)
        i += n


@inlined
def _plane_run(
    grid: st.Grid,
    x: Array,
    w: Array,
    relax: float,
    rescale: float,
    at: int,
    n: int,
    edge: bool,
    w_next: Array,
    v: Array,
) -> None:
    """The commonest run, inside a real isotropic picture, as one loop: 1.5 times as fast.

    With `edge` it takes in the row's last pixel too, and then mends it: nothing lies to its right.
    """
    here, below, one, zero = x[at:], x[at + grid[st.EXTENTS][1] :], np.float32(1), np.float32(0)
    down, right, new_down, new_right = w[at:], w[x.size + at :], w_next[at:], w_next[x.size + at :]
    for j in range(n + edge):
        new_down[j], new_right[j], v[0, j], v[1, j] = _plane_pixel(
            down[j], right[j], below[j] - here[j], here[j + 1] - here[j], relax, rescale
        )
    if edge:
        none = times(right[n], zero)
        new_down[n], _, v[0, n], v[1, n] = _plane_pixel(
            down[n], none, below[n] - here[n], none, relax, rescale
        )
        new_right[n] = times(right[n], rescale * (one - relax))


@inlined
def _plane_pixel(p: Any, q: Any, dp: Any, dq: Any, relax: float, rescale: float) -> tuple[Any, ...]:
    """From w = (p, q) and ∇x = (dp, dq), the next w and then the field whose ∇ᴴ is rhs."""
    one = np.float32(1)
    kept = one - relax * (one - st.ball_factor(inner(p, p) + inner(q, q)))
    p, q = times(p, kept) + times(dp, relax), times(q, kept) + times(dq, relax)
    s = st.ball_factor(inner(p, p) + inner(q, q))
    plus, minus = rescale * (one - s) + s, rescale * (one - s) - s
    return times(p, plus), times(q, plus), times(p, minus), times(q, minus)


@compiled
def _box(
    start: int, stop: int, x: Array, w: Array, rho: float, low: float, high: float, relax: float,
    rescale: float, w_next: Array, rhs: Array,
) -> None:  # fmt: skip
    x, w, w_next, rhs = x[start:stop], w[start:stop], w_next[start:stop], rhs[start:stop]
    for i in range(x.size):
        value = w[i] + relax * (rho * x[i] - _clip(w[i], low, high))
        z = _clip(value, low, high)
        g = value - z
        w_next[i] = rescale * z + g
        rhs[i] += rescale * z - g


@compiled
def _average_box(
    start: int, stop: int, w: Array, low: float, high: float, share: float, mean: Array
) -> None:
    w, mean = w[start:stop], mean[start:stop]
    if share != 1:
        for i in range(w.size):
            mean[i] += share * (w[i] - _clip(w[i], low, high) - mean[i])
    elif mean.ctypes.data == w.ctypes.data:  # it vectorises only if it knows that they coincide
        for i in range(w.size):
            mean[i] -= _clip(mean[i], low, high)
    else:
        for i in range(w.size):
            mean[i] = w[i] - _clip(w[i], low, high)


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
