"""The passes of primal-dual steps in which each pixel has a step size of its own."""

import numpy as np

from gpucs.backend import Array
from gpucs.primitives import stencil as st
from gpucs.primitives.jit import compiled, real_scratch, scratch
from gpucs.primitives.vectors import elementwise


def field_step(
    stencil: st.Stencil, x: Array, sizes: Array, g: Array, relax: float, share: float,
    g_next: Array, mean: Array, out: Array,
) -> None:  # fmt: skip
    """With p = ball(g + sizes·∇x), for a real image of one channel:

    g_next ← g + relax·(p − g);   mean ← mean + share·(p − mean);   out ← ∇ᴴ(2p − g)
    """
    arguments = x, sizes, g, relax, share, g_next, mean, out
    stencil.sweep(_field, "scaled_steps:field_step", *arguments)


def image_step(
    change: Array, prior: Array, lam: float, sizes: Array, relax: float, x: Array
) -> None:
    """change ← max(sizes·(change − lam·prior), −x);   x += relax·change."""
    elementwise(_image, "scaled_steps:image_step", change, prior, lam, sizes, relax, x)


@compiled
def _field(
    start: int, stop: int, grid: st.Grid, x: Array, sizes: Array, g: Array, relax: float,
    share: float, g_next: Array, mean: Array, out: Array,
) -> None:  # fmt: skip
    rows = st.components(grid)
    p, factors = scratch(x, rows), real_scratch(x, rows)
    low, high = st.span(grid, start, stop)
    i = st.begin(grid, low, high, out)
    while i < high:
        at, n, last = st.next_run(grid, i, low, high, p)
        st.differences(grid, x, at, n, last, p)
        for k in range(rows):
            old, size = g[st.in_field(grid, k, at) :], sizes[at:]
            for j in range(n):
                p[k, j] = old[j] + size[j] * p[k, j]
        st.project(grid, p, n, last, factors)
        for k in range(rows):
            old, place = g[st.in_field(grid, k, at) :], st.in_field(grid, k, at)
            if i >= low:
                new, average = g_next[place:], mean[place:]
                for j in range(n):
                    new[j] = old[j] + relax * (p[k, j] - old[j])
                for j in range(n):
                    average[j] += share * (p[k, j] - average[j])
            for j in range(n):
                p[k, j] += p[k, j] - old[j]
        st.scatter(grid, p, at, n, last, i >= low, high, out)
        i += n


@compiled
def _image(
    start: int, stop: int, change: Array, prior: Array, lam: float, sizes: Array, relax: float,
    x: Array,
) -> None:  # fmt: skip
    change, prior, sizes, x = (
        change[start:stop],
        prior[start:stop],
        sizes[start:stop],
        x[start:stop],
    )
    for i in range(x.size):
        change[i] = np.maximum(sizes[i] * (change[i] - lam * prior[i]), -x[i])
        x[i] += relax * change[i]
