"""The Fourier transform of a stack of images at points off the grid."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs.backend import (
    Array,
    Constant,
    Shape,
    cast,
    complex_type,
    device_of,
    empty,
    multiplied,
    namespace,
    on_host,
    real_type,
    threads,
)
from gpucs.errors import require
from gpucs.primitives.transforms import fourier
from gpucs.primitives.transforms.gridding import Gridding

# The same in both precisions, so that the steps and the proof see one operator.
ACCURACY = 2e-5
LONGEST_SINGLE = 256  # along a longer axis, single precision cannot place a sample that well
FINENESS = {1: 2.0, 2: 1.25, 3: 1.5}  # of FINUFFT's grid, by the count of axes
ALONE = 2**20  # pixels and samples, from which one image is worth FINUFFT's own threads
DENSITY_ROUNDS = 3

_planning = threading.Lock()  # FFTW's planner is not safe for threads


class Transform:
    """Σ x[j]·exp(−2πi·k·(j − n//2)/n)/√size for each row k of `coords`, which is on the host.

    Images and values are complex, and have the stack on their first axis.
    """

    def __init__(self, coords: Array, shape: Shape) -> None:
        self.coords, self.shape = coords, shape
        self._engines: dict[bool, Any] = {}
        self._toeplitz: Toeplitz | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Transform, (self.coords, self.shape)

    def _engine(self, like: Array) -> Any:
        if (host := on_host(like)) not in self._engines:
            self._engines[host] = (_Finufft if host else Gridding)(self.coords, self.shape)
        return self._engines[host]

    def forward(self, images: Array) -> Array:
        return self._engine(images).forward(images)

    def adjoint(self, values: Array) -> Array:
        return self._engine(values).adjoint(values)

    def normal(self, images: Array) -> Array:
        """As accurate as the other two, but not their product to rounding."""
        return self.toeplitz(None, images)(images)

    def toeplitz(self, weights: Array | None, like: Array) -> "Toeplitz":
        if weights is not None:
            return Toeplitz(self, weights)
        if self._toeplitz is None:
            self._toeplitz = Toeplitz(self, namespace(like).ones(len(self.coords)))
        return self._toeplitz

    @functools.cached_property
    def doubled(self) -> "Transform":
        """The same samples of images at least twice as large."""
        shape = tuple(2 * fourier.quick_size(n) for n in self.shape)
        return Transform(self.coords * np.divide(shape, self.shape), shape)

    def areas(self, like: Array) -> Array:
        """The cells of k-space that each sample stands for: the inverse of their density.

        After Pipe and Menon, "Sampling density compensation in MRI". A triangle over the image
        smooths k-space by a kernel that is nowhere negative.
        """
        ramps = (1 - abs(np.arange(n) - n // 2) / (n // 2 or 1) for n in self.shape)
        window = device_of(like).put(functools.reduce(np.multiply.outer, ramps).astype("f4"))
        areas = namespace(like).ones((1, len(self.coords)), dtype=np.complex64)
        for _ in range(DENSITY_ROUNDS):
            areas /= abs(self.forward(self.adjoint(areas) * window))
        return cast(areas[0].real, real_type(like.dtype))


class Toeplitz:
    """Fᴴ·diag(weights)·F is a convolution, which a grid twice as large makes circular."""

    def __init__(self, transform: Transform, weights: Array) -> None:
        xp, shape, wide = namespace(weights), transform.shape, transform.doubled
        self.shape = wide.shape
        spread = wide.adjoint(cast(weights, np.complex128).reshape(1, -1))[0]
        spread = xp.roll(spread, tuple(n // 2 for n in self.shape), axis=tuple(range(len(shape))))
        gains = fourier.forward(spread, len(shape), True).real * (spread.size / math.prod(shape))
        self.gains = Constant(gains)

    def __call__(self, images: Array) -> Array:
        out = empty(images)
        for k in range(len(images)):  # one at a time, for each is 2, 4 or 8 times as large
            spectrum = fourier.padded_forward(images[k], self.shape)
            spectrum *= self.gains.of_type(images)
            out[k] = fourier.cropped_inverse(spectrum, images.shape[1:])
        return out


class _Finufft:
    """Our threads share the images, each with a plan of its own."""

    def __init__(self, coords: Array, shape: Shape) -> None:
        self.library = require("finufft", "mri", "A trajectory on the CPU")
        self.points = np.ascontiguousarray(((coords / shape + 0.5) % 1 - 0.5).T) * (2 * np.pi)
        self.shape, self.scale = shape, math.prod(shape) ** -0.5
        self.single = max(shape) <= LONGEST_SINGLE
        self.accuracy = ACCURACY if self.single else ACCURACY / 2
        self.idle: dict[tuple[np.dtype, int], list[Any]] = {}

    def forward(self, images: Array) -> Array:
        return self._each(lambda plan: plan.execute, images, self.points.shape[1:])

    def adjoint(self, values: Array) -> Array:
        return self._each(lambda plan: plan.execute_adjoint, values, self.shape)

    def _each(self, product: Callable[[Any], Any], stack: Array, shape: Shape) -> Array:
        dtype = complex_type(stack.dtype if self.single else np.float64)
        out, work = empty(stack, (len(stack), *shape), dtype), stack[0].size + math.prod(shape)
        own = max(1, threads.count() // len(stack)) if work >= ALONE else 1

        def part(start: int, stop: int) -> None:
            with _planning:
                idle = self.idle.setdefault((dtype, own), [])
                plan = idle.pop() if idle else self._plan(dtype, own)
            for k in range(start, stop):
                product(plan)(multiplied(stack[k], self.scale, dtype), out[k])
            idle.append(plan)

        threads.share(part, len(stack), 20 * work * len(stack))
        return cast(out, stack.dtype)

    def _plan(self, dtype: np.dtype, own: int) -> Any:
        options = {"upsampfac": FINENESS[len(self.shape)], "eps": self.accuracy, "showwarn": 0}
        plan = self.library.Plan(2, self.shape, isign=-1, dtype=dtype.name, nthreads=own, **options)
        plan.setpts(*self.points.astype(real_type(dtype)))
        return plan
