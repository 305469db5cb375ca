"""The host's projector for one slice of parallel rays in single precision, without gathers.

A view's rays cross a line at even steps. So eight neighbours lie within one or two vectors of that
line, from which a permutation picks them. That is about three times as fast as the general loops of
radon.py, whose sums it computes.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpucs.backend import Array, empty, threads
from gpucs.primitives.jit import compiled, inlined

WIDTH = 8  # lanes
MARGIN = 5 * WIDTH  # zeros at each end of a line, for vectors that reach past it
PITCHES = (
    1.0,
    2**0.5,
)  # between which a pixel meets two rays at most, and eight rays span two vectors


class Views(NamedTuple):
    """Those whose rays cross the same lines. Ray d crosses line i at first + d·step + i·slope."""

    numbers: Array
    is_flipped: Array  # whether d counts from the last detector, so that its step is positive
    table: Array  # first, step, slope and the length within a line, for each view


def views_of(rays: Array, lines: int, numbers: Array) -> Views:
    """`rays` has the offsets, slopes and lengths of radon.py, each as (view, detector)."""
    offsets, slopes, lengths = rays[:, numbers]
    steps = (offsets[:, -1] - offsets[:, 0]) / (offsets.shape[1] - 1)
    firsts = offsets.min(axis=1, initial=np.inf) - 1 - slopes[:, 0] * (lines - 1) / 2
    table = np.stack([firsts, np.maximum(abs(steps), 1), slopes[:, 0], abs(lengths[:, 0])], axis=1)
    return Views(numbers, steps < 0, table)


def project(views: Views, image: Array, sinogram: Array) -> None:
    """Fill these views of the sinogram."""
    sums = _padded(sinogram[views.numbers], blank=True)
    work = len(sums) * image.size // 2
    threads.share(_project, len(sums), work, views.table, _padded(image), sums)
    sums = sums[:, MARGIN:-MARGIN] * views.table[:, 3:].astype(np.float32)
    sinogram[views.numbers] = np.where(views.is_flipped[:, None], sums[:, ::-1], sums)


def back_project(views: Views, sinogram: Array, image: Array) -> None:
    """Add these views to the image."""
    values = sinogram[views.numbers] * views.table[:, 3:].astype(np.float32)
    values = _padded(np.where(views.is_flipped[:, None], values[:, ::-1], values))
    lines, work = _padded(image, blank=True), len(values) * image.size // 2
    threads.share(_back_project, len(lines), work, views.table, values, lines)
    image += lines[:, MARGIN:-MARGIN]


def _padded(rows: Array, blank: bool = False) -> Array:
    out = empty(rows, (len(rows), rows.shape[1] + 2 * MARGIN))
    out[...] = 0
    if not blank:
        out[:, MARGIN:-MARGIN] = rows
    return out


def _adder(is_wide: bool) -> Any:
    """out[at + k] += source interpolated at start + share + k·step, for each of the lanes k.

    A wide one has steps of up to two. The other has steps of up to one, and its triangle is
    1/`sharpness` wide on either side.
    """
    real, whole = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
    fusable = ("contract",)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def vector_at(which: int, shift: int = 0) -> Any:
            data = context.make_array(signature.args[which])(
                context, builder, arguments[which]
            ).data
            place = builder.add(arguments[which + 1], arguments[which + 1].type(shift))
            return builder.bitcast(builder.gep(data, [place]), real.as_pointer())

        def spread(value: Any) -> Any:
            first = builder.insert_element(real(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, whole([0] * WIDTH))

        def permuted(shift: int) -> Any:
            source, out = builder.load(vector_at(2, shift), align=4), real(ir.Undefined)
            for lane in map(ir.IntType(32), range(WIDTH)):  # LLVM makes one instruction of these
                entry = builder.extract_element(source, builder.extract_element(within, lane))
                out = builder.insert_element(out, entry, lane)
            return out

        def picked(shift: int) -> Any:
            if not is_wide:
                return permuted(shift)
            return builder.select(is_beyond, permuted(shift + WIDTH), permuted(shift))

        def positive(v: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", v, real(None)), v, real(None))

        share, step, sharpness = map(spread, arguments[4:])
        one, last = real([1.0] * WIDTH), whole([WIDTH * (1 + is_wide) - 1] * WIDTH)
        places = builder.fmul(step, real([float(k) for k in range(WIDTH)]))
        places = builder.fadd(places, share)
        left = builder.fptosi(places, whole)
        left = builder.select(builder.icmp_signed("<", left, last), left, last)
        is_beyond = builder.icmp_signed(">=", left, whole([WIDTH] * WIDTH))
        within = builder.and_(left, whole([WIDTH - 1] * WIDTH))
        after = builder.fsub(places, builder.sitofp(left, real))
        weights = builder.fsub(one, after), after
        if not is_wide:
            distances = (builder.fmul(v, sharpness, flags=fusable) for v in weights[::-1])
            weights = tuple(positive(builder.fsub(one, v, flags=fusable)) for v in distances)
        total = builder.load(vector_at(0), align=4)
        for shift, weight in enumerate(weights):
            term = builder.fmul(picked(shift), weight, flags=fusable)
            total = builder.fadd(total, term, flags=fusable)
        builder.store(total, vector_at(0), align=4)

    def declare(
        typing: Any,
        out: Any,
        at: Any,
        source: Any,
        start: Any,
        share: Any,
        step: Any,
        sharpness: Any,
    ) -> Any:
        return types.none(out, types.intp, source, types.intp, *[types.float32] * 3), generate

    return intrinsic(declare)


_add_wide, _add_narrow = _adder(True), _adder(False)
FIXED = 32  # bits of the fraction of a place, which is a whole number so that it adds up exactly


@inlined
def _span(first: float, step: float, size: int, count: int) -> tuple[int, int, int, int]:
    """Of `count` points from `first`, the range that may lie within a line of that size; and the
    place of its first point in the padded line, and the stride of a vector, in fixed point.
    """
    low = int(min(max((-1 - first) / step, 0), count))
    high = int(min(max((size - first) / step + 1, 0), count))
    return (
        low,
        high,
        int((first + low * step + MARGIN) * 2.0**FIXED),
        int(WIDTH * step * 2.0**FIXED),
    )


@inlined
def _fraction(place: int) -> Any:
    return np.float32(np.int32(place >> FIXED - 24 & 2**24 - 1)) * np.float32(2.0**-24)


@compiled
def _project(start: int, stop: int, table: Array, lines: Array, sums: Array) -> None:
    size, count = lines.shape[1] - 2 * MARGIN, sums.shape[1] - 2 * MARGIN
    for view in range(start, stop):
        first, step, slope, out = table[view, 0], table[view, 1], table[view, 2], sums[view]
        for i in range(len(lines)):
            low, high, place, stride = _span(first + i * slope, step, size, count)
            line, at = lines[i], MARGIN + low
            while at < MARGIN + high:
                _add_wide(out, at, line, place >> FIXED, _fraction(place), step, 1.0)
                at, place = at + WIDTH, place + stride


@compiled
def _back_project(start: int, stop: int, table: Array, values: Array, lines: Array) -> None:
    size, count = values.shape[1] - 2 * MARGIN, lines.shape[1] - 2 * MARGIN
    for i in range(start, stop):
        out = lines[i]
        for view in range(len(values)):
            step, row = table[view, 1], values[view]
            rate = 1 / step
            first = -(table[view, 0] + i * table[view, 2]) * rate  # pixel 0, among the detectors
            low, high, place, stride = _span(first, rate, size, count)
            at = MARGIN + low
            while at < MARGIN + high:
                _add_narrow(out, at, row, place >> FIXED, _fraction(place), rate, step)
                at, place = at + WIDTH, place + stride
