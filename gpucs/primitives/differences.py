"""∇ and ∇ᴴ on their own."""

from gpucs.backend import Array, empty
from gpucs.primitives import stencil as st
from gpucs.primitives.jit import compiled, scratch


def gradient(stencil: st.Stencil, x: Array) -> Array:
    out = empty(x, stencil.field_shape)
    stencil.sweep(_gradient, "differences:gradient", x, out)
    return out


def gradient_adjoint(stencil: st.Stencil, field: Array) -> Array:
    out = empty(field, stencil.shape)
    stencil.sweep(_adjoint, "differences:gradient_adjoint", field, out)
    return out


@compiled
def _gradient(start: int, stop: int, grid: st.Grid, x: Array, out: Array) -> None:
    rows = st.components(grid)
    d = scratch(x, rows)
    i, high = st.span(grid, start, stop)
    while i < high:
        at, n, last = st.next_run(grid, i, i, high, d)
        st.differences(grid, x, at, n, last, d)
        st.store(grid, d, at, n, out)
        i += n


@compiled
def _adjoint(start: int, stop: int, grid: st.Grid, field: Array, out: Array) -> None:
    rows = st.components(grid)
    f = scratch(field, rows)
    low, high = st.span(grid, start, stop)
    i = st.begin(grid, low, high, out)
    while i < high:
        at, n, last = st.next_run(grid, i, low, high, f)
        st.fetch(grid, field, at, n, f)
        st.scatter(grid, f, at, n, last, i >= low, high, out)
        i += n
