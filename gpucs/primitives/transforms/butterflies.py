"""The host's FFT of many lines at once, one line in each SIMD lane.

SciPy's wheels use 128-bit vectors and copy each line in and out by the element. This is 1.3 to
three times as fast on an image. A bundle of lines is gathered into a buffer that stays in cache,
transformed there, and scattered back. Two real lines share one complex lane.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, complex_type, empty, real_type, threads
from gpucs.primitives.jit import compiled, helper
from gpucs.primitives.transforms import lanes
from gpucs.primitives.transforms.lanes import load, store
from gpucs.primitives.transforms.radices import transform_bundle

RADICES = (4, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61)
LONGEST = 2**14  # a longer line's buffer leaves the second-level cache
LEAST_SIZE, LEAST_LINES = 2**12, 16  # less work is not worth compiling for, or leaves lanes idle
GROUP = 4  # bundles of columns gathered together, so that each visit to a row reads 256 bytes


class Plan(NamedTuple):
    """One transform of one length. A slot is an offset into the buffer."""

    enter: Array  # the slot of each input
    leave: Array  # the slot of each output
    radices: Array
    twiddles: Array
    before: Array  # (2, n) weights with which entries k and n − k are mixed first, or empty
    after: Array  # and last


def covers(x: Array, axis: int) -> bool:
    return _covers(x.shape, axis)


@lru_cache(maxsize=256)
def _covers(shape: tuple[int, ...], axis: int) -> bool:
    n, inner, size = shape[axis], math.prod(shape[axis:][1:]), math.prod(shape)
    enough = size >= LEAST_SIZE and (inner if inner > 1 else size // n) >= LEAST_LINES
    return enough and 1 < n <= LONGEST and math.prod(_radices(n)) == n


def transform(x: Array, axis: int, cosine: bool, inverse: bool, out: Array) -> None:
    """The orthonormal DCT-II or DFT along an axis that it `covers`. `out` may be x."""
    real, n, inner = real_type(x.dtype), x.shape[axis], math.prod(x.shape[axis:][1:])
    parts, width = x.itemsize // real.itemsize, lanes.HALF_BYTES // real.itemsize
    plan = tuple(plan_for(n, cosine, inverse, real, parts if inner == 1 else 1))  # quicker to pass
    source, target = (a.ravel().view(real) for a in (x, out))
    if inner == 1:
        _rows(source, target, parts, plan[0], plan[1], plan)
        return
    shape = 1 if cosine else 2, inner * parts

    def part(start: int, stop: int) -> None:
        _down_columns(start, stop, source, target, room_for(n, source, GROUP), *shape, plan)

    count = x.size // (n * inner) * -(-inner * parts // (2 * width * GROUP))
    threads.share(part, count, source.size)


def real_rows(x: Array, c: Array, inverse: bool) -> None:
    """The orthonormal DFT of the rows of a real x into their halves c, or back into x."""
    n = x.shape[-1]
    plan, halves = _real_plan(n, inverse, x.dtype)
    lines, spectra = x.ravel(), c.ravel().view(x.dtype)
    if inverse:
        _rows(spectra, lines, 1, halves, plan.leave, tuple(plan))
    else:
        _rows(lines, spectra, 1, plan.enter, halves, tuple(plan))
        c.imag[..., :: n if n % 2 else n // 2] = 0


def _rows(
    source: Array, target: Array, parts: int, enter: Array, leave: Array, plan: tuple[Array, ...]
) -> None:
    def part(start: int, stop: int) -> None:
        room = room_for(plan[0].size // parts, source, GROUP)
        _along_rows(start, stop, source, target, room, parts, enter, leave, plan)

    height = 2 * lanes.HALF_BYTES // source.itemsize // parts
    threads.share(part, -(-source.size // enter.size // height), source.size)


def room_for(n: int, like: Array, bundles: int) -> Array:
    """Memory for `padding`, then buffers of n + 1 slots, then the spare slots of a butterfly."""
    slots = 1 + bundles * (n + 1) + max(RADICES)
    return empty(like, (slots * 2 * lanes.HALF_BYTES // like.itemsize,))


@lru_cache(maxsize=256)
def _radices(n: int) -> tuple[int, ...]:
    radix = next((r for r in RADICES if n % r == 0), None)
    rest = () if radix is None else (radix, *_radices(n // radix))
    return tuple(sorted(rest, key=lambda r: (r != 2, r == 4)))


@lru_cache(maxsize=64)
def plan_for(n: int, cosine: bool, inverse: bool, real: np.dtype, parts: int) -> Plan:
    """The DCT is Makhoul's: a DFT of the even entries and then the odd ones reversed.

    With two `parts`, `enter` and `leave` hold the slots of the real and imaginary parts in turn.
    """
    k, radices, twiddles, span = np.arange(n), _radices(n), [], 1
    for radix in radices:
        turns = np.outer(np.arange(span), np.arange(radix)).ravel() / (span * radix)
        twiddles.append(np.exp(-2j * np.pi * turns) * (n**-0.5 if span == 1 else 1))
        twiddles.append(np.exp(2j * np.pi * np.arange(radix) / radix))
        span *= radix
    enter = k.reshape(radices).T.ravel().argsort()  # digit reversal
    leave = -k % n if inverse else k
    before = after = np.empty((2, 0))
    if cosine:
        folded, phase = np.where(k % 2, n - 1 - k // 2, k // 2), np.exp(0.5j * np.pi * k / n)
        mix = np.stack([phase, -1j * phase] if inverse else [phase.conj(), phase]) * 0.5**0.5
        mix[:, 0] = 1, 0
        if inverse:
            before, leave = mix, leave[folded]
        else:
            after, enter = mix, enter[folded]
    width = lanes.HALF_BYTES // real.itemsize
    enter, leave = ((2 * s[:, None] + np.arange(parts)).ravel() * width for s in (enter, leave))
    tables = (a.astype(complex_type(real)) for a in (np.concatenate(twiddles), before, after))
    return Plan(enter, leave, np.array(radices), *tables)


@lru_cache(maxsize=64)
def _real_plan(n: int, inverse: bool, real: np.dtype) -> tuple[Plan, Array]:
    """A plan that holds the real part of frequency k as entry k, and the imaginary part as entry
    n − k, and the slots of those parts in turn. An imaginary part that must be 0 has a spare slot.
    """
    plan, k = plan_for(n, False, inverse, real, 1), np.arange(n)
    low, high = ([1, 1j], [-1j, 1]) if inverse else ([0.5, 0.5], [0.5j, -0.5j])
    mix = np.where(2 * k < n, np.array(low)[:, None], np.array(high)[:, None])
    mix[:, 2 * k % n == 0] = [[1], [0]]
    mix, half = mix.astype(complex_type(real)), k[: n // 2 + 1]
    spare = n * 2 * lanes.HALF_BYTES // real.itemsize
    slots = np.append(plan.enter if inverse else plan.leave, spare)
    halves = slots[np.stack([half, np.where(2 * half % n, n - half, n)], axis=1).ravel()]
    return plan._replace(before=mix) if inverse else plan._replace(after=mix), halves


@helper
def padding(room: Array) -> int:
    """The elements before the first whole cache line."""
    return -np.intp(room.ctypes.data) % (2 * lanes.HALF_BYTES) // room.itemsize


@compiled
def _along_rows(
    start: int,
    stop: int,
    source: Array,
    target: Array,
    room: Array,
    parts: int,
    enter: Array,
    leave: Array,
    plan: tuple[Array, ...],
) -> None:
    """Lines along the last axis, which square tiles turn into lanes."""
    work, width = room[padding(room) :], lanes.HALF_BYTES // room.itemsize
    n, height = plan[0].size // parts, 2 * width // parts
    for top in range(start * height, stop * height, height):
        here, length = min(height, source.size // enter.size - top), enter.size
        tiled = length - length % width if here == height else 0
        for lane in range(0, height, width):
            for j in range(0, tiled, width):
                lanes.tile_in(source, (top + lane) * length + j, length, work, lane, enter[j:])
        for j in range(tiled, length):
            for lane in range(height):
                work[enter[j] + lane] = source[(top + lane) * length + j] if lane < here else 0
        transform_bundle(work, work[n * 2 * width :], n, plan)
        length = leave.size
        tiled = length - length % width if here == height else 0
        for lane in range(0, height, width):
            for j in range(0, tiled, width):
                lanes.tile_out(target, (top + lane) * length + j, length, work, lane, leave[j:])
        for j in range(tiled, length):
            for lane in range(here):
                target[(top + lane) * length + j] = work[leave[j] + lane]


@compiled
def _down_columns(
    start: int,
    stop: int,
    source: Array,
    target: Array,
    room: Array,
    parts: int,
    length: int,
    plan: tuple[Array, ...],
) -> None:
    """Lines along another axis, where neighbours in memory are lanes already."""
    enter, leave, work = plan[0], plan[1], room[padding(room) :]
    n, step = enter.size, 2 * lanes.HALF_BYTES // work.itemsize
    size, across = (n + 1) * step, -(-length // (GROUP * step))
    for item in range(start, stop):
        left = item % across * GROUP * step
        corner = item // across * n * length + left
        full, rest = divmod(min(GROUP * step, length - left), step)
        for j in range(n):
            for b in range(full):
                v = load(source, corner + j * length + b * step)
                store(work, b * size + enter[j], lanes.unzipped(v) if parts == 2 else v)
            if rest:
                at, row = full * size + enter[j], source[corner + j * length + full * step :]
                for lane in range(step):
                    work[at + lane] = row[lane] if lane < rest else 0
                if parts == 2:
                    store(work, at, lanes.unzipped(load(work, at)))
        for b in range(full + (rest > 0)):
            transform_bundle(work[b * size :], work[GROUP * size :], n, plan)
        for j in range(n):
            for b in range(full):
                v = load(work, b * size + leave[j])
                store(target, corner + j * length + b * step, lanes.zipped(v) if parts == 2 else v)
            if rest:
                at, out = full * size + leave[j], target[corner + j * length + full * step :]
                if parts == 2:
                    store(work, at, lanes.zipped(load(work, at)))
                for lane in range(rest):
                    out[lane] = work[at + lane]
