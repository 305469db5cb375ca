"""IMRO's step: the proximal map of a weighted ℓ1 norm in the metric I − uuᵀ, in linear time.

The answer is y(ν) = shrink(c + νu) at the root of φ(ν) = ν − uᵀ(y(ν) − x). For real data φ is
piecewise linear with up to 2n kinks, and its slope lies between 1 − ‖u‖² and 1, which brackets the
root. The host halves the kinks inside that bracket at their median until none is left. A GPU
selects by radix instead, which takes a count of rounds that is known beforehand.
"""

from collections.abc import Callable

import numpy as np

from gpucs.backend import Array, Scalar, is_complex, kernels, namespace, on_host
from gpucs.primitives.jit import compiled, helper
from gpucs.primitives.vectors import combine, dot, ratio, shrink

SAMPLES = 15  # whose median stands in for the exact one, for as long as that works
DEVICE_BLOCKS = 512  # at most, since each reads what all the others report


def rank_one_prox(
    x: Array, c: Array, u: Array, scale: float, weights: Array, nonneg: bool = False
) -> Array:
    """The y that minimises ½‖y − c‖² − ½⟨u, y − x⟩² + scale·Σ weights·|y|, for ‖u‖ < 1."""
    if not (on_host(x) or is_complex(x)):
        return _by_radix(x, c, u, float(scale), weights, nonneg)

    def at(nu: Scalar) -> Array:
        return shrink(combine(1.0, c, nu, u), scale, weights, nonneg)

    def phi(nu: Scalar, y: Array) -> Scalar:
        return nu - dot(u, combine(1.0, y, -1.0, x, out=y))

    pull, length = -phi(0.0, shrink(c, scale, weights, nonneg)), dot(u, u)
    if is_complex(x):
        return at(_smooth_root(lambda nu: phi(nu, at(nu)), pull, length, x.dtype))
    return at(search(c, u, scale, weights, nonneg, pull, length))


def search(
    c: Array, u: Array, scale: float, weights: Array, nonneg: bool, pull: float, length: float
) -> float:
    """The root of φ on the host, from pull = −φ(0) and length = ‖u‖²."""
    arguments = c.ravel(), u.ravel(), float(scale), weights.ravel(), nonneg, float(pull)
    room = np.empty(2 * c.size + 1), np.empty(2 * c.size + 1), np.empty(256)
    return _search(*arguments, float(length), *room)[0]


def _by_radix(x: Array, c: Array, u: Array, scale: float, weights: Array, nonneg: bool) -> Array:
    block, rounds, report, state = (
        kernels.constant(name, "breakpoints.cu") for name in ("BLOCK", "ROUNDS", "REPORT", "STATE")
    )
    xp, blocks = namespace(x), min(kernels.reducing_blocks(x.size), DEVICE_BLOCKS)
    room = 2 * block * -(-x.size // (blocks * block))  # kinks in a block's list
    lists, partials, y = xp.empty((blocks, room, 2)), xp.empty((2, blocks)), xp.empty_like(x)
    last, other = ((xp.empty((blocks, report)), xp.empty(state)) for _ in range(2))
    terms = c, u, scale, weights, nonneg, x.size
    kernels.launch("breakpoints:measure_pull", x, blocks, *terms, x, partials)
    kernels.launch("breakpoints:find_kinks", x, blocks, *terms, partials, room, lists, *last)
    for _ in range(rounds):
        kernels.launch("breakpoints:sum_buckets", lists, blocks, *last, room, lists, *other)
        last, other = other, last
    kernels.launch("breakpoints:step_to_root", x, blocks, *terms, *last, y)
    return y


def _smooth_root(
    phi: Callable[[Scalar], Scalar], pull: Scalar, length: Scalar, dtype: np.dtype
) -> Scalar:
    """Shrinking a modulus leaves φ with no linear pieces, so use the Illinois rule."""
    xp, eps = namespace(pull), float(np.finfo(dtype).eps)
    a, b = pull * 0.0, pull / xp.maximum(1 - length, eps)
    at_a, at_b = -pull, phi(b)
    for _ in range(60):
        if not bool(abs(at_b) > eps**0.5 * abs(pull)) or not bool(abs(b - a) > eps * abs(b)):
            break
        new = b - at_b * ratio(b - a, at_b - at_a)
        at_new = phi(new)
        crossed = at_new * at_b < 0
        a, at_a = xp.where(crossed, b, a), xp.where(crossed, at_b, at_a / 2)
        b, at_b = new, at_new
    return b


@compiled
def _search(
    c: Array,
    u: Array,
    scale: float,
    weights: Array,
    nonneg: bool,
    pull: float,
    length: float,
    places: Array,
    changes: Array,
    spare: Array,
) -> tuple[float, int]:
    """The root, and the count of kinks visited. Signs are turned so that the root is positive."""
    sign = -1.0 if pull < 0 else 1.0
    low = sign * pull
    high = low / max(1 - length, 1e-16)
    offset, slope, live = -low, 1.0, 0  # φ(ν) = offset + slope·ν − Σ live change·(ν − place)₊
    for i in range(c.size):
        v = sign * u[i]
        if v * v > 0:
            for side in (1.0, -1.0):
                if side > 0 or not nonneg:
                    place, change = (side * scale * weights[i] - c[i]) / v, side * v * abs(v)
                    slope -= v * v * ((change > 0) == (place <= 0))  # active at zero
                    places[live], changes[live] = place, change
                    live += (place > 0) & (place < high)
    visited, exact = 0, False
    while live:
        pivot = _median(places[:live], spare) if exact else _sampled_median(places[:live], spare)
        bend = moment = 0.0
        for k in range(live):
            change = changes[k] if places[k] <= pivot else 0.0
            bend, moment = bend + change, moment + change * places[k]
        beyond = offset + moment + (slope - bend) * pivot <= 0
        if beyond:
            offset, slope, low = offset + moment, slope - bend, max(low, pivot)
        else:
            high = pivot
        kept = 0
        for k in range(live):
            place = places[k]
            places[kept], changes[kept] = place, changes[k]
            kept += place > pivot if beyond else place < pivot
        visited, exact, live = visited + live, 4 * kept > 3 * live, kept
    return sign * (min(max(-offset / slope, low), high) if slope > 0 else high), visited


@helper
def _sampled_median(values: Array, spare: Array) -> float:
    count = min(SAMPLES, values.size)
    for k in range(count):
        value, j = values[(2 * k + 1) * values.size // (2 * count)], k
        while j and spare[j - 1] > value:
            spare[j], j = spare[j - 1], j - 1
        spare[j] = value
    return spare[count // 2]


@compiled
def _median(values: Array, counts: Array) -> float:
    """The exact median of positive doubles, from eight passes over their bytes in any order."""
    keys, rank, prefix, known = values.view(np.int64), values.size // 2, 0, 0
    for shift in range(56, -1, -8):
        for byte in range(256):
            counts[byte] = 0
        for key in keys:
            counts[key >> shift & 255] += key & known == prefix
        byte = 0
        while rank >= counts[byte]:
            rank, byte = rank - int(counts[byte]), byte + 1
        prefix, known = prefix | byte << shift, known | 255 << shift
    return np.int64(prefix).view(np.float64)
