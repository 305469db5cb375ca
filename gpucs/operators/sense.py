"""Multi-coil MRI."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Constant,
    Shape,
    cast,
    complex_type,
    copied,
    device_of,
    is_complex,
    namespace,
    real_type,
    with_precision,
)
from gpucs.operators.algebra import join
from gpucs.operators.base import Normal, Operator
from gpucs.operators.coil_maps import estimate_maps
from gpucs.operators.nonuniform import trajectory
from gpucs.operators.reduction import Reduced
from gpucs.operators.sampling import uncenter
from gpucs.primitives.sampling import from_coils, pick, place, to_coils
from gpucs.primitives.transforms import fourier
from gpucs.primitives.vectors import ratio

BATCH = 2**21  # pixels of coil images at a time
MOST_KERNEL_ENTRIES = 2**27
BANDS = 4  # that together hold one row in so many
FAINT = 0.01  # of the coils' greatest power; a direct image is not raised further where it is less


class Sense(Operator):
    """Parallel MRI (SENSE): the undersampled, orthonormal Fourier transform of `maps[c] * x` for
    each coil c.

    `Sense.estimate_maps` estimates the maps from k-space.

    Parameters
    ----------
    maps : array
        The coil sensitivities: the coils first, and then the shape of an image.
    mask : array of bool, optional
        True where k-space is measured. It is broadcast to an image's shape, so a flag for each line
        will do. With one axis more, x has frames first, which share the maps.
    centered : bool
        Whether k-space is centred, as scanners store it.
    coords : array, optional
        In place of `mask`, a non-Cartesian trajectory, as for `NonuniformFourier`.

    References
    ----------
    Pruessmann, Weiger, Scheidegger and Boesiger, "SENSE: sensitivity encoding for fast MRI".

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> A = ops.Sense(np.ones((4, 32, 32)), np.arange(32) % 2 == 0)
    >>> A.ishape, A.oshape
    ((32, 32), (4, 512))
    """

    is_complex = reentrant = True
    _samples: Any
    _lines: Constant | None = None  # those of centred k-space that are measured, if each is whole
    estimate_maps = staticmethod(estimate_maps)

    def __init__(
        self, maps: Any, mask: Any = None, centered: bool = True, *, coords: Any = None
    ) -> None:
        if (mask is None) == (coords is None):
            raise ValueError("Sense needs either mask, for a grid, or coords, for a trajectory.")
        maps, centered = checks.array("maps", maps), checks.flag("centered", centered)
        xp = namespace(maps)
        self.ishape = checks.shape("maps's shape after the coils", maps.shape[1:], 3)
        with device_of(maps).active():
            if coords is None:
                self._samples = grid = _Grid(checks.mask("mask", mask), maps, centered)
                self.ishape, self.oshape = grid.shape, (len(maps), grid.count)
                self.is_white = True
                self._lines = Constant(grid.lines) if centered and grid.lines is not None else None
                self.norm = float(xp.max(xp.sum(abs(maps) ** 2, axis=0))) ** 0.5 * (1 + 1e-6)
            elif centered:
                each, self._samples = trajectory(coords, self.ishape)
                self.oshape, self.rounding = (len(maps), *each), Operator.rounding * 16
            else:
                raise ValueError("coords count from the centre of k-space; leave out centered.")
            self._maps = Constant(cast(maps, complex_type(maps.dtype)))

    @property
    def maps(self) -> Array:
        return self._maps.array

    def stages_across_and_along(self) -> tuple[Any, Any] | None:
        """The transforms across the first axis and along it, if it is measured in whole lines."""
        stages = self._samples.stages if isinstance(self._samples, _Grid) else ()
        return (stages[0], stages[1]) if len(stages) == 2 else None

    def _batches(self, like: Array) -> Iterator[tuple[slice, Array]]:
        """Some coils, and their maps. A large volume has no room for all the coils' images, nor
        for a copy of its maps in double precision.
        """
        coils = self.oshape[0]
        if (step := max(1, BATCH // math.prod(self.ishape))) >= coils:
            yield slice(None), self._maps.like(like)
            return
        maps = self._maps.like(like, convert=real_type(like.dtype) == np.float32)
        for part in (slice(first, first + step) for first in range(0, coils, step)):
            yield part, with_precision(maps[part], like.dtype)

    def forward(self, x: Array) -> Array:
        x = _complex(x)
        parts = [self._samples.forward(to_coils(maps, x)) for _, maps in self._batches(x)]
        return (parts[0] if len(parts) == 1 else join(parts)).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        y = _complex(y).reshape(len(y), -1)
        return _sum(from_coils(m, self._samples.adjoint(y[part])) for part, m in self._batches(y))

    def normal(self, x: Array) -> Array:
        x, normal = _complex(x), self._samples.normal
        return _sum(from_coils(maps, normal(to_coils(maps, x))) for _, maps in self._batches(x))

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        """On a trajectory, each coil's image is convolved. Equal weights share one kernel."""
        if isinstance(self._samples, _Grid):
            return None
        coils = self.oshape[0]
        rows: Any = [None] if weights is None else weights.reshape(coils, -1)
        if weights is not None and bool(namespace(weights).all(rows == rows[:1])):
            rows = rows[:1]
        if len(rows) * self.shape[1] * 2 ** len(self.ishape) > MOST_KERNEL_ENTRIES:
            return None
        convolutions = [self._samples.toeplitz(row, like) for row in rows]

        def normal(x: Array) -> Array:
            x, maps = _complex(x), self._maps.like(x)
            return _sum(
                from_coils(
                    maps[k : k + 1], convolutions[k % len(rows)](to_coils(maps[k : k + 1], x))
                )
                for k in range(coils)
            )

        return normal

    def areas(self, like: Array) -> Array | None:
        if (areas := self._samples.areas(like)) is None:
            return None
        return namespace(like).stack([areas] * self.oshape[0]).reshape(self.oshape)

    def reduced(self) -> Reduced | None:
        """Whole readouts measure each row of the image apart, so a few bands of rows will do."""
        maps, rows = self._maps.array, self.ishape[0]
        if self._lines is None:
            return None
        width = rows // BANDS**2
        starts = (np.arange(BANDS) + 0.5) * rows / BANDS - width / 2
        kept = Constant(np.add.outer(starts.astype(int), np.arange(width)).reshape(-1))
        if not width:
            return None
        with device_of(maps).active():
            A = Sense(namespace(maps).take(maps, kept.like(maps), axis=1), self._lines.like(maps))

        def merge(b: Array, weights: Array) -> tuple[Array, Array]:
            xp, b = namespace(b), b.reshape(len(b), rows, -1)
            bands = xp.take(_centred_rows(b, inverse=True), kept.like(b), axis=1)
            weights = weights.reshape(b.shape)[:, : bands.shape[1]]
            return _centred_rows(bands, inverse=False).reshape(A.oshape), weights.reshape(A.oshape)

        return Reduced(A, merge, is_binned=False)

    def direct(self, b: Array) -> Array:
        """The coils' zero-filled or gridded images, combined by their maps."""
        xp, areas = namespace(b), self.areas(b)
        powers = sum(xp.sum(abs(maps) ** 2, axis=0) for _, maps in self._batches(_complex(b)))
        x = self.adjoint(b if areas is None else b * areas)
        return x * ratio(1.0, xp.maximum(powers, FAINT * xp.max(powers)))


def _complex(v: Array) -> Array:
    return v if is_complex(v) else copied(v, complex_type(v.dtype))


def _centred_rows(values: Array, inverse: bool) -> Array:
    """The centred FFT along axis 1."""
    xp, half = namespace(values), values.shape[1] // 2
    values = fourier.along(xp.roll(values, -half, axis=1), [1], inverse, True)
    return xp.roll(values, half, axis=1)


def _sum(images: Iterator[Array]) -> Array:
    return functools.reduce(operator.iadd, images)


class _Stage:
    """An FFT along some axes of each array of a stack, then its entries where `mask` is true."""

    def __init__(self, mask: Array, axes: range, centered: bool) -> None:
        xp, self.shape, self.axes = namespace(mask), mask.shape, axes
        indices = xp.nonzero(mask.reshape(-1))[0]
        phases = xp.ones(indices.size, dtype=np.complex128)
        if centered:
            sizes, step = tuple(mask.shape[k] for k in axes), math.prod(mask.shape[axes[-1] :][1:])
            moved, phases = uncenter(indices // step, sizes)
            indices += (moved - indices // step % math.prod(sizes)) * step
        self.count, self.indices, self.phases = indices.size, Constant(indices), Constant(phases)

    def _tables(self, like: Array) -> tuple[Array, Array]:
        return self.indices.like(like), self.phases.like(like)

    def forward(self, stack: Array) -> Array:
        full = fourier.along(stack.reshape(-1, *self.shape), self.axes, False, True)
        return pick(full.reshape(len(full), -1), *self._tables(stack))

    def adjoint(self, y: Array) -> Array:
        full = place(y.reshape(-1, self.count), *self._tables(y), math.prod(self.shape))
        return fourier.along(full.reshape(-1, *self.shape), self.axes, True, True)


class _Grid:
    """The Cartesian counterpart of `nonuniform.Transform`. It overwrites its images."""

    def __init__(self, mask: Array, maps: Array, centered: bool) -> None:
        xp, dims = namespace(maps), maps.ndim - 1
        self.shape = _broadcast(mask.shape, maps.shape)
        self.lines = None
        mask = device_of(maps).put(mask) | xp.zeros(self.shape, dtype=np.bool_)
        if mask.ndim == dims > 1 and bool(xp.all(mask == mask[0])):
            # Whole lines: only those that are kept need a transform along the readout.
            self.lines = mask[0]
            self.stages = [across := _Stage(mask[0], range(1 - dims, 0), centered)]
            kept = xp.ones((len(mask), across.count), dtype=np.bool_)
            self.stages.append(_Stage(kept, range(-2, -1), centered))
        else:
            self.stages = [_Stage(mask, range(-dims, 0), centered)]
        self.count = self.stages[-1].count

    def forward(self, images: Array) -> Array:
        for stage in self.stages:
            images = stage.forward(images)
        return images

    def adjoint(self, y: Array) -> Array:
        for stage in reversed(self.stages):
            y = stage.adjoint(y)
        return y.reshape(-1, *self.shape)

    def normal(self, images: Array) -> Array:
        return self.adjoint(self.forward(images))

    def areas(self, like: Array) -> None:
        return None


def _broadcast(mask: Shape, maps: Shape) -> Shape:
    """The shape of x."""
    image = maps[1:]
    fits = all(m in (1, n) for m, n in zip(mask[::-1], image[::-1], strict=False))
    if not fits or len(mask) > len(maps):
        raise ValueError(
            f"maps has shape {maps} and mask {mask}; maps needs the coils on its first axis, and "
            "mask must fit the rest, with any frames before them."
        )
    return (*mask[: -len(image)], *image)
