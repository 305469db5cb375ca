"""A GPU's non-uniform FFT: cuFFT on a grid twice as fine, and Kaiser-Bessel interpolation from it.

The window's shape is that of Beatty, Nishimura and Pauly, "Rapid gridding reconstruction with a
minimal oversampling ratio". The host's solves use FINUFFT. Its form of the two kernels, a sparse
matrix, is there to check them.
"""

import functools
import math
from typing import Any

import numpy as np

from gpucs.backend import Array, Constant, Shape, cast, empty, kernels, on_host
from gpucs.primitives.sampling import pick, place
from gpucs.primitives.transforms import fourier

TAPS = kernels.constant("TAPS", "gridding.cu")
BETA = math.pi * math.sqrt((0.75 * TAPS) ** 2 - 0.8)


class Interpolation:
    """From periodic grids of `shape` to the `points` (count, axes), which are in cells."""

    def __init__(self, points: Array, shape: Shape) -> None:
        self.shape, self.count, self.size = shape, len(points), math.prod(shape)
        self.extents, axes = (1, 1, *shape)[-3:], len(shape)
        first, corners = np.floor(points.T - TAPS / 2) + 1, np.zeros((3, self.count), np.int32)
        corners[-axes:] = first % np.array(shape)[:, None]
        cells: Array = np.ravel_multi_index(tuple(corners), self.extents)
        order, weights = np.argsort(cells, kind="stable"), np.ones((3, TAPS, self.count))
        away = (points.T - first)[:, None, order] - np.arange(TAPS)[:, None]
        weights[-axes:] = np.i0(BETA * np.sqrt(np.maximum(1 - (2 * away / TAPS) ** 2, 0)))
        weights[-axes:] /= np.i0(BETA)
        starts = np.searchsorted(cells[order], np.arange(self.size + 1))
        self.order, self.weights, self.starts = map(Constant, (order, weights, starts))
        self.corners = Constant(np.ascontiguousarray(corners[:, order]))

    def forward(self, grids: Array) -> Array:
        """Of a stack of flat grids."""
        if on_host(grids):
            return cast(grids @ self._matrix().T, grids.dtype)
        return self._launch("interpolate", grids, self.corners, self.count, self.count)

    def adjoint(self, values: Array) -> Array:
        if on_host(values):
            return cast(values @ self._matrix(), values.dtype)
        return self._launch("spread", values, self.starts, self.size, len(values) * self.size)

    def _launch(self, name: str, given: Array, table: Constant, size: int, threads: int) -> Array:
        out, sizes = empty(given, (len(given), size)), (len(self.shape), *self.extents, self.count)
        tables = (each.like(given) for each in (self.order, self.weights, table))
        kernels.launch_over(
            f"gridding:{name}", given, threads, given, len(given), *sizes, *tables, out
        )
        return out

    def _matrix(self) -> Any:
        import scipy.sparse

        taps = np.indices((1, 1, *[TAPS] * len(self.shape))[-3:]).reshape(3, -1)
        cells = self.corners.array[:, None] + taps[..., None]
        columns = np.ravel_multi_index(tuple(cells), self.extents, mode="wrap")
        entries = self.weights.array[np.arange(3)[:, None], taps].prod(axis=0)
        rows = np.broadcast_to(self.order.array, columns.shape)
        places = rows.ravel(), columns.ravel()
        return scipy.sparse.csr_array((entries.ravel(), places), (self.count, self.size))


class Gridding:
    """The transform of `nonuniform.Transform`."""

    def __init__(self, coords: Array, shape: Shape) -> None:
        import scipy.fft

        fine = tuple(scipy.fft.next_fast_len(max(2 * n, TAPS), real=True) for n in shape)
        self.shape, self.window = shape, Interpolation(coords * np.divide(fine, shape), fine)
        places = [np.arange(n) - n // 2 for n in shape]
        gains = (
            _window_spectrum(j / m) * (j.size / m) ** 0.5 for j, m in zip(places, fine, strict=True)
        )
        self.factors = Constant(1 / functools.reduce(np.multiply.outer, gains).ravel())
        self.cells = Constant(np.ravel_multi_index(np.ix_(*places), fine, mode="wrap").ravel())

    def forward(self, images: Array) -> Array:
        count, window = len(images), self.window
        grids = place(images.reshape(count, -1), *self._tables(images), window.size)
        grids = fourier.forward(grids.reshape(count, *window.shape), len(self.shape), True)
        return window.forward(grids.reshape(count, -1))

    def adjoint(self, values: Array) -> Array:
        count, window = len(values), self.window
        grids = window.adjoint(values).reshape(count, *window.shape)
        grids = fourier.inverse(grids, len(self.shape), True).reshape(count, -1)
        return pick(grids, *self._tables(values)).reshape(count, *self.shape)

    def _tables(self, like: Array) -> tuple[Array, Array]:
        return self.cells.like(like), self.factors.of_type(like)


def _window_spectrum(frequency: Array) -> Array:
    root = np.sqrt(BETA**2 - (np.pi * TAPS * frequency) ** 2)
    return TAPS * np.sinh(root) / root / np.i0(BETA)
