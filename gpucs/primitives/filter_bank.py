"""The adaptive prior's pass: 5×5 cosine filters T, a pointwise map, and Tᴴ, with no stored field.

For each filter and pixel the pass forms, from images alone,

    W = FLOOR + (1 − FLOOR)/(1 + |T·pilot|²)
    g = W·t/max(|t|, 1),  where t = T(scale·x)
    g ← the projection of g + Tv onto |g| ≤ radius·W,  if there is a v
    g ← g + Tu,  if there is a u

Images are mirrored at their edges. Each filter is even or odd, so g beyond an edge is the mirror
image that Tᴴ needs, and no edge is special. kernels/filter_bank.cu is the twin of this file.
"""

from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, empty, is_complex, kernels, on_host, real_type, threads
from gpucs.primitives.jit import compiled, helper, inlined, scratch

TAPS = 5
REACH = TAPS // 2
FILTERS = np.cos(np.pi / TAPS * np.outer(np.arange(TAPS), np.arange(TAPS) + 0.5)) / TAPS
FILTERS[1:] *= 2**0.5
FLOOR = 0.05  # without one, the duality gap closes very slowly
LANES = 16  # loops run on to a multiple of this, which spares them a slow remainder
STRIP = 312  # real numbers of a row that the host takes at a time, so as to stay in the cache
WORK = 8  # of a pixel, in the units of threads.GRAIN


class Images(NamedTuple):
    """Stacks of planes. Planes of one row are signals, and have the filters of that row alone."""

    pilot: Array
    x: Array
    v: Array = None
    u: Array = None


class Sums(NamedTuple):
    value: float  # Σ W·ψ(|t|), where ψ(t) is t²/2 up to one and t − ½ beyond
    energy: float  # Σ |g|²/W
    peak: float  # max |g|²/W², or NaN if g holds one


def sweep(
    images: Images, scale: float, radius: float, keeps_mean: bool, out: Array, measures: bool
) -> Sums | None:
    """Fill any `out` with Tᴴg. T includes the 5×5 mean if `keeps_mean`. Sums wait for a GPU."""
    x = images.x
    planes, rows, columns = x.shape
    if not on_host(x):
        band = min(rows, kernels.constant("BAND", "filter_bank.cu"))
        places = planes * -(-rows // band) * (columns + 4 * REACH)
        blocks = min(kernels.MAX_BLOCKS, -(-places // (kernels.constant("BLOCK") - 4 * REACH)))
        partials = empty(x, (blocks, 3), np.float64) if measures else None
        arguments = *images, *x.shape, band, scale, radius, FLOOR, int(keeps_mean), out, partials
        kernels.launch("filter_bank:adaptive_pass", x, blocks, *arguments)
        found = [] if partials is None else partials.tolist()
    else:
        real, nothing = real_type(x.dtype).type, np.empty((0, rows, columns), x.dtype)
        arrays = ((nothing if each is None else each).view(real) for each in (*images, out))
        taps = tuple(tuple(map(real, f[: REACH + 1])) for f in FILTERS)
        numbers = real(scale), real(radius), real(FLOOR), 1 + is_complex(x), keeps_mean, measures
        found = threads.share(_sweep, planes * rows, WORK * x.size, *arrays, taps, *numbers)
    if not measures:
        return None
    values, energies, peaks = np.transpose(found)
    return Sums(float(values.sum()), float(energies.sum()), float(peaks.max()))


# On the host, the `parts` of a complex number alternate in rows of reals, which vectorise best.


@inlined
def _mirrored(k: int, n: int) -> int:
    k %= 2 * n
    return min(k, 2 * n - 1 - k)


@helper
def _analyse(f: Any, a: Array, b: Array, c: Array, d: Array, e: Array, n: int, out: Array) -> None:
    """Each row of `out` ← a filter times these five rows. `f` has the first three taps of each."""
    for j in range(n):
        outer, inner, middle = a[j] + e[j], b[j] + d[j], c[j]
        outer_step, inner_step = a[j] - e[j], b[j] - d[j]
        out[0, j] = f[0][0] * (outer + inner + middle)
        out[1, j] = f[1][0] * outer_step + f[1][1] * inner_step
        out[2, j] = f[2][0] * outer + f[2][1] * inner + f[2][2] * middle
        out[3, j] = f[3][0] * outer_step + f[3][1] * inner_step
        out[4, j] = f[4][0] * outer + f[4][1] * inner + f[4][2] * middle


@helper
def _down(
    f: Any, plane: Array, row: int, left: int, n: int, parts: int, spare: Array, out: Array
) -> None:
    """The filters down the n columns from `left`, about this row."""
    rows, columns = plane.shape[0], plane.shape[1] // parts
    first, last = max(0, left), min(left + n, columns)
    at, inside, before = first * parts, (last - first) * parts, (first - left) * parts
    a, b = plane[_mirrored(row - 2, rows), at:], plane[_mirrored(row - 1, rows), at:]
    d, e = plane[_mirrored(row + 1, rows), at:], plane[_mirrored(row + 2, rows), at:]
    _analyse(f, a, b, plane[_mirrored(row, rows), at:], d, e, inside, spare if before else out)
    for k in range(TAPS if before else 0):
        shifted = out[k, before:]
        for j in range(inside):
            shifted[j] = spare[k, j]
    for beyond in range(n - last + first):
        column = left + beyond if left + beyond < first else left + beyond - first + last
        target, source = (column - left) * parts, (_mirrored(column, columns) - left) * parts
        for k in range(TAPS):
            for part in range(parts):
                out[k, target + part] = out[k, source + part]


@inlined
def _across(f: Any, line: Array, n: int, parts: int, out: Array) -> None:
    _analyse(f, line, line[parts:], line[2 * parts :], line[3 * parts :], line[4 * parts :], n, out)


@helper
def _back_across(f: Any, g: Array, n: int, parts: int, line: Array) -> None:
    for j in range(n):
        line[j] = 0
    for k in range(TAPS):
        a, b, c = g[k], g[k, parts:], g[k, 2 * parts :]
        d, e = g[k, 3 * parts :], g[k, 4 * parts :]
        (outer, inner, middle), sign = f[k], np.float32(-1 if k % 2 else 1)
        for j in range(n):
            line[j] += outer * (e[j] + sign * a[j]) + inner * (d[j] + sign * b[j]) + middle * c[j]


@helper
def _back_down(f: Any, lines: Array, tap: int, target: Array) -> None:
    """Add what one tap of the filters gives to a row."""
    t, sign = min(tap, TAPS - 1 - tap), np.float32(1 if tap < REACH else -1)
    f0, f1, f2, f3, f4 = f[0][t], sign * f[1][t], f[2][t], sign * f[3][t], f[4][t]
    for j in range(target.size):
        evens = f0 * lines[0, j] + f2 * lines[2, j] + f4 * lines[4, j]
        target[j] += evens + f1 * lines[1, j] + f3 * lines[3, j]


@helper
def _signed_sizes(c: Array, n: int, parts: int, room: Array) -> Array:
    """Real numbers themselves, or the modulus of a complex one in the place of each part."""
    if parts == 1:
        return c
    for b in range(TAPS):
        for j in range(n // 2):
            size = np.sqrt(c[b, 2 * j] * c[b, 2 * j] + c[b, 2 * j + 1] * c[b, 2 * j + 1])
            room[b, 2 * j] = room[b, 2 * j + 1] = size
    return room


@helper
def _weigh(sizes: Array, n: int, floor: float, weights: Array) -> None:
    one = np.float32(1)
    for b in range(TAPS):
        for j in range(n):
            weights[b, j] = floor + (one - floor) / (one + sizes[b, j] * sizes[b, j])


@helper
def _slopes(t: Array, sizes: Array, n: int, weights: Array, g: Array) -> None:
    for b in range(TAPS):
        for j in range(n):
            size = abs(sizes[b, j])
            g[b, j] = t[b, j] * weights[b, j] / (np.float32(1) if size < 1 else size)


@helper
def _project(c: Array, sizes: Array, n: int, radius: float, weights: Array, g: Array) -> None:
    for b in range(TAPS):
        for j in range(n):
            size, most = abs(sizes[b, j]), radius * weights[b, j]
            g[b, j] = c[b, j] * most / (most if size < most else size)


@helper
def _add(source: Array, n: int, target: Array) -> None:
    for b in range(TAPS):
        for j in range(n):
            target[b, j] += source[b, j]


@helper
def _value(sizes: Array, weights: Array) -> float:
    total = 0.0
    for j in range(sizes.size):
        size = abs(sizes[j])
        inside = size if size < 1 else 1.0
        total += weights[j] * inside * (size - inside / 2)
    return total


@helper
def _energy_and_peak(sizes: Array, weights: Array, peak: float) -> tuple[float, float]:
    # Counting vectorises where a running maximum does not, and a new peak is rare.
    total, above = 0.0, 0
    for j in range(sizes.size):
        share = sizes[j] * sizes[j] / weights[j]
        total += share
        above += not share <= peak * weights[j]
    for j in range(sizes.size if above else 0):
        square = (sizes[j] / weights[j]) ** 2
        if square > peak or square != square:
            peak = square
    return total, peak


@compiled
def _sweep(
    start: int,
    stop: int,
    pilot: Array,
    x: Array,
    v: Array,
    u: Array,
    out: Array,
    f: Any,
    scale: float,
    radius: float,
    floor: float,
    parts: int,
    keeps_mean: bool,
    measures: bool,
) -> tuple[float, float, float]:
    """Over these rows of the stack. An array with no planes stands for None."""
    rows, columns = x.shape[1], x.shape[2] // parts
    of_pilot, of_x = scratch(x, TAPS), scratch(x, TAPS)
    of_v, of_u = scratch(x, TAPS), scratch(x, TAPS)
    c, g, room = scratch(x, TAPS), scratch(x, TAPS), scratch(x, TAPS)
    weights, lines = scratch(x, TAPS), scratch(x, TAPS)
    of_pilot[:] = of_x[:] = of_v[:] = of_u[:] = lines[:] = 0
    width = -(-columns // -(-columns * parts // STRIP))
    halo = REACH if out.size else 0
    value = energy = peak = 0.0
    for plane in range(start // rows, -(-stop // rows)):
        low, high = max(0, start - plane * rows), min(rows, stop - plane * rows)
        if out.size:
            out[plane, low:high] = 0
        for left in range(0, columns, width):
            count = min(width, columns - left)
            corner, padded = left - 2 * REACH, count + 4 * REACH
            n, edge = count * parts, REACH * parts
            wide = -(-(n + 2 * edge) // LANES) * LANES
            for row in range(low - halo, high + halo):
                _down(f, pilot[plane], row, corner, padded, parts, c, of_pilot)
                _down(f, x[plane], row, corner, padded, parts, c, of_x)
                if v.size:
                    _down(f, v[plane], row, corner, padded, parts, c, of_v)
                if u.size:
                    _down(f, u[plane], row, corner, padded, parts, c, of_u)
                for a in range(TAPS if rows > 1 else 1):
                    first = 0 if a or keeps_mean else 1  # of the filters across
                    is_summed = measures and low <= row < high
                    _across(f, of_pilot[a], wide, parts, c)
                    _weigh(_signed_sizes(c, wide, parts, room), wide, floor, weights)
                    for j in range(padded * parts):
                        of_x[a, j] *= scale
                    _across(f, of_x[a], wide, parts, c)
                    sizes = _signed_sizes(c, wide, parts, room)
                    for b in range(first, TAPS if is_summed else 0):
                        value += _value(sizes[b, edge : edge + n], weights[b, edge:])
                    _slopes(c, sizes, wide, weights, g)
                    if v.size:
                        _across(f, of_v[a], wide, parts, c)
                        _add(g, wide, c)
                        _project(c, _signed_sizes(c, wide, parts, room), wide, radius, weights, g)
                    if u.size:
                        _across(f, of_u[a], wide, parts, c)
                        _add(c, wide, g)
                    sizes = _signed_sizes(g, wide if is_summed else 0, parts, room)
                    for b in range(first, TAPS if is_summed else 0):
                        own = sizes[b, edge : edge + n]
                        share, peak = _energy_and_peak(own, weights[b, edge:], peak)
                        energy += share
                    g[:first, :wide] = 0
                    if out.size:
                        _back_across(f, g, wide, parts, lines[a])
                for tap in range(TAPS if out.size else 0):
                    if low <= row + tap - REACH < high:
                        target = out[plane, row + tap - REACH, left * parts : left * parts + n]
                        _back_down(f, lines, tap, target)
    return value / parts, energy / parts, peak
