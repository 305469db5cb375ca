"""Periodic filters along one axis: a level of a two-channel bank, and one without decimation."""

import math

import numpy as np

from gpucs.backend import Array, Constant, empty, kernels, on_host, real_type, threads
from gpucs.primitives.jit import RUN, compiled, scratch


class FilterBank:
    """The smooth half of an axis goes first and the detail second, as PyWavelets periodises them.

    With the two halves interleaved, both directions are out[i] = Σ weights[i % 2, t]·x[i + offsets
    [i % 2, t]], so one loop serves both.
    """

    def __init__(self, low: Array, high: Array) -> None:
        taps = len(low)
        weights = np.array([low, high], dtype=np.float64)
        offsets = taps // 2 - np.arange(taps) - np.arange(2)[:, None]
        by_source = np.argsort((offsets + np.arange(2)[:, None]).reshape(-1) % 2, kind="stable")
        back = [table.reshape(-1)[by_source].reshape(2, taps) for table in (-offsets, weights)]
        self._tables = [[Constant(table) for table in pair] for pair in ((offsets, weights), back)]

    def apply(self, x: Array, axis: int, adjoint: bool) -> Array:
        out = empty(x)
        outer, n = math.prod(x.shape[:axis]), x.shape[axis]
        source, target = (
            a.reshape(-1).view(real_type(x.dtype)).reshape(outer, n, -1) for a in (x, out)
        )
        offsets, weights = (table.like(x) for table in self._tables[adjoint])
        if on_host(x):
            # Past the last axis there is no run to vectorise, so the loop goes along the axis.
            loop, items = (_along, outer) if source.shape[2] <= 2 else (_across, outer * n)
            threads.share(loop, items, x.size, source, offsets, weights, adjoint, target)
        else:
            arguments = source, *source.shape, offsets, weights, weights.shape[1], adjoint, target
            kernels.launch_over("wavelet:filter_bank", source, source.size, *arguments)
        return out


@compiled
def _separated(i: int, n: int) -> int:
    return (i & 1) * (n >> 1) + (i >> 1)


@compiled
def _across(
    start: int, stop: int, x: Array, offsets: Array, weights: Array, adjoint: bool, out: Array
) -> None:
    _, n, inner = x.shape
    for index in range(start, stop):
        plane, i = divmod(index, n)
        target = out[plane, i if adjoint else _separated(i, n)]
        for j in range(inner):
            target[j] = 0
        for t in range(offsets.shape[1]):
            source, weight = (i + offsets[i & 1, t]) % n, weights[i & 1, t]
            line = x[plane, _separated(source, n) if adjoint else source]
            for j in range(inner):
                target[j] += weight * line[j]


@compiled
def _along(
    start: int, stop: int, x: Array, offsets: Array, weights: Array, adjoint: bool, out: Array
) -> None:
    _, n, inner = x.shape
    half, rows = n // 2, scratch(x, 3)
    for index in range(start * inner, stop * inner):
        plane, j = divmod(index, inner)
        line, target = x[plane, :, j], out[plane, :, j]
        reach = offsets.shape[1] // 4 + 1  # of the taps, within one channel
        for first in range(0, half, RUN - 2 * reach):
            count = min(RUN - 2 * reach, half - first)
            k = (first - reach) % half
            for m in range(count + 2 * reach):  # each channel, made contiguous and wrapped round
                rows[0, m] = line[k if adjoint else 2 * k]
                rows[1, m] = line[half + k if adjoint else 2 * k + 1]
                k = k + 1 if k + 1 < half else 0
            for channel in range(2):
                for m in range(count):
                    rows[2, m] = 0
                for t in range(offsets.shape[1]):
                    shift, weight = channel + offsets[channel, t], weights[channel, t]
                    values = rows[shift & 1, reach + (shift >> 1) :]
                    for m in range(count):
                        rows[2, m] += weight * values[m]
                for m in range(count):
                    i = 2 * (first + m) + channel
                    target[i if adjoint else _separated(i, n)] = rows[2, m]


def filter_round(x: Array, axis: int, taps: Array, step: int, keep: float, out: Array) -> None:
    """out[i] ← keep·out[i] + Σ taps[t]·x[i + step·(t − len(taps)//2)], wrapping round that axis.

    A `keep` of zero does not read `out`.
    """
    outer = math.prod(x.shape[:axis])
    source, target = (a.reshape(-1).view(real_type(x.dtype)).reshape(outer, -1) for a in (x, out))
    length = source.shape[1]
    shift = step * (length // x.shape[axis]) % length  # so every axis is one flat, wrapped run
    if on_host(x):
        work = source.size * taps.size // 4
        threads.share(_round, source.size, work, source, taps, shift, taps.dtype.type(keep), target)
    else:
        arguments = source, outer, length, taps, taps.size, shift, float(keep), target
        kernels.launch_over("wavelet:filter_round", source, source.size, *arguments)


@compiled
def _round(
    start: int, stop: int, x: Array, taps: Array, shift: int, keep: float, out: Array
) -> None:
    length = x.shape[1]
    while start < stop:
        row, at = divmod(start, length)
        target = out[row, at : at + min(4 * RUN, stop - start)]
        for j in range(target.size):
            target[j] = target[j] * keep if keep else 0
        for t in range(taps.size):
            first, weight = (at + shift * (t - taps.size // 2)) % length, taps[t]
            before = x[row, first : first + target.size]
            for j in range(before.size):
                target[j] += weight * before[j]
            rest, after = target[before.size :], x[row]
            for j in range(rest.size):
                rest[j] += weight * after[j]
        start += target.size
