"""The arithmetic of butterflies.py: decimation in time, in place, on a buffer of `lanes`."""

from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.primitives.jit import helper
from gpucs.primitives.transforms import lanes
from gpucs.primitives.transforms.lanes import load, scale, store, times_minus_i


@helper
def _radix_4(work: Array, size: int, span: int, step: int, twiddles: Array) -> None:
    gap = span * step
    for k in range(span):
        at, w0, w1 = k * step, twiddles[np.uintp(4 * k)], twiddles[np.uintp(4 * k + 1)]
        w2, w3 = twiddles[np.uintp(4 * k + 2)], twiddles[np.uintp(4 * k + 3)]
        while at < size:  # a range with a step would divide
            a, b = scale(load(work, at), w0.real), scale(load(work, at + gap), w1)
            c, d = scale(load(work, at + 2 * gap), w2), scale(load(work, at + 3 * gap), w3)
            even, odd, rest, turned = a + c, b + d, a - c, times_minus_i(b - d)
            store(work, at, even + odd)
            store(work, at + gap, rest + turned)
            store(work, at + 2 * gap, even - odd)
            store(work, at + 3 * gap, rest - turned)
            at += 4 * gap


@helper
def _radix_2(work: Array, size: int, step: int, factor: float) -> None:
    """This comes first if at all, so it has no twiddles."""
    for at in range(0, size, 2 * step):
        a, b = scale(load(work, at), factor), scale(load(work, at + step), factor)
        store(work, at, a + b)
        store(work, at + step, a - b)


@helper
def _radix_odd(
    work: Array, size: int, span: int, step: int, twiddles: Array, radix: int, spare: Array
) -> None:
    """The plain sums, halved by pairing entries j and radix − j."""
    gap, roots = span * step, twiddles[span * radix :]
    for k in range(span):
        w = twiddles[radix * k :]
        for at in range(k * step, size, radix * gap):
            total = first = scale(load(work, at), w[0].real)
            for j in range(1, radix // 2 + 1):
                a = scale(load(work, at + j * gap), w[j])
                b = scale(load(work, at + (radix - j) * gap), w[radix - j])
                store(spare, j * step, a + b)
                store(spare, (radix - j) * step, times_minus_i(a - b))
                total = total + (a + b)
            store(work, at, total)
            for m in range(1, radix // 2 + 1):
                cosines = first + scale(load(spare, step), roots[m].real)
                sines, turn = scale(load(spare, (radix - 1) * step), roots[m].imag), m
                for j in range(2, radix // 2 + 1):
                    turn += m if turn + m < radix else m - radix
                    cosines = cosines + scale(load(spare, j * step), roots[turn].real)
                    sines = sines + scale(load(spare, (radix - j) * step), roots[turn].imag)
                store(work, at + m * gap, cosines + sines)
                store(work, at + (radix - m) * gap, cosines - sines)


@helper
def _mix(work: Array, slots: Array, parts: int, weights: Array) -> None:
    n = weights.shape[1]
    for k in range(1, (n + 2) // 2):
        low, high = slots[np.uintp(k * parts)], slots[np.uintp((n - k) * parts)]
        a, b, i, j = load(work, low), load(work, high), np.uintp(k), np.uintp(n - k)
        store(work, low, scale(a, weights[0, i]) + scale(b, weights[1, i]))
        store(work, high, scale(b, weights[0, j]) + scale(a, weights[1, j]))


@helper
def transform_bundle(work: Array, spare: Array, n: int, plan: tuple[Array, ...]) -> None:
    """Run a `Plan` on the n slots of `work`. `spare` has a slot for each entry of a butterfly."""
    enter, leave, radices, twiddles, before, after = plan
    step, parts = 2 * lanes.HALF_BYTES // work.itemsize, enter.size // n
    span: Any = np.intp(1)  # a literal would have every radix compiled twice
    _mix(work, enter, parts, before)
    for radix in radices:
        if radix == 4:
            _radix_4(work, n * step, span, step, twiddles)
        elif radix == 2:
            _radix_2(work, n * step, step, twiddles[0].real)
        else:
            _radix_odd(work, n * step, span, step, twiddles, radix, spare)
        twiddles, span = twiddles[(span + 1) * radix :], span * radix
    _mix(work, leave, parts, after)
