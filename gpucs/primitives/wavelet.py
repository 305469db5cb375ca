"""One level of a periodic two-channel filter bank along one axis, and its adjoint."""

import math

import numpy as np

from gpucs.backend import Array, Constant, kernels, namespace, on_host, real_type, threads
from gpucs.primitives.jit import compiled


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
        out = namespace(x).empty_like(x)
        outer, n = math.prod(x.shape[:axis]), x.shape[axis]
        source, target = (a.reshape(-1).view(real_type(x.dtype)).reshape(outer, n, -1) for a in (x, out))
        offsets, weights = (table.like(x) for table in self._tables[adjoint])
        if on_host(x):
            threads.share(_filter, outer * n, x.size, source, offsets, weights, adjoint, target)
        else:
            arguments = source, *source.shape, offsets, weights, weights.shape[1], adjoint, target
            kernels.launch_over("wavelet:filter_bank", source, source.size, *arguments)
        return out


@compiled
def _source(i: int, n: int, adjoint: bool) -> int:
    if i < 0 or i >= n:
        i %= n
    return (i & 1) * (n >> 1) + (i >> 1) if adjoint else i


@compiled
def _filter(
    start: int, stop: int, x: Array, offsets: Array, weights: Array, adjoint: bool, out: Array
) -> None:
    _, n, inner = x.shape
    plane, i = divmod(start, n)
    for _ in range(start, stop):
        target, shifts, factors = out[plane, _source(i, n, not adjoint)], offsets[i & 1], weights[i & 1]
        if inner <= 2:  # the last axis, along which there is no run to vectorise
            for j in range(inner):
                total = np.float32(0)
                for t in range(shifts.size):
                    total += factors[t] * x[plane, np.uintp(_source(i + shifts[t], n, adjoint)), j]
                target[j] = total
        else:
            for j in range(inner):
                target[j] = 0
            for t in range(shifts.size):
                line = x[plane, _source(i + shifts[t], n, adjoint)]
                for j in range(inner):
                    target[j] += factors[t] * line[j]
        plane, i = (plane, i + 1) if i + 1 < n else (plane + 1, 0)
