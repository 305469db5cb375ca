"""Multi-coil MRI."""

import math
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
)
from gpucs.operators.base import Operator
from gpucs.operators.coil_maps import estimate_maps
from gpucs.operators.nonuniform import trajectory
from gpucs.operators.sampling import uncenter
from gpucs.primitives.sampling import from_coils, pick, place, to_coils
from gpucs.primitives.transforms import fourier


class Sense(Operator):
    """`kspace[:, mask]`, where kspace[c] is the orthonormal FFT of `maps[c] * x`.

    `maps` has the coils first, and then the shape of an image. `mask` is broadcast to that shape,
    so a flag for each line will do. With one axis more, x is frames that share the maps, and has
    them first. k-space is centred, as scanners store it, unless `centered` is false.

    With `coords` in place of `mask`, each coil's samples are those of `NonuniformFourier`.
    """

    is_complex = reentrant = True
    _samples: Any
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
                self.norm = float(xp.max(xp.sum(abs(maps) ** 2, axis=0))) ** 0.5 * (1 + 1e-6)
            elif centered:
                each, self._samples = trajectory(coords, self.ishape)
                self.oshape, self.rounding = (len(maps), *each), Operator.rounding * 16
            else:
                raise ValueError("coords count from the centre of k-space; leave out centered.")
            self._maps = Constant(cast(maps, complex_type(maps.dtype)))

    def _coils(self, x: Array) -> Array:
        x = x if is_complex(x) else copied(x, complex_type(x.dtype))
        return to_coils(self._maps.like(x), x)

    def forward(self, x: Array) -> Array:
        return self._samples.forward(self._coils(x)).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        y = cast(y, complex_type(y.dtype)).reshape(len(y), -1)
        return from_coils(self._maps.like(y), self._samples.adjoint(y))

    def normal(self, x: Array) -> Array:
        return from_coils(self._maps.like(x), self._samples.normal(self._coils(x)))

    def areas(self, like: Array) -> Array | None:
        if (areas := self._samples.areas(like)) is None:
            return None
        return namespace(like).stack([areas] * self.oshape[0]).reshape(self.oshape)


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
        mask = device_of(maps).put(mask) | xp.zeros(self.shape, dtype=np.bool_)
        if mask.ndim == dims > 1 and bool(xp.all(mask == mask[0])):
            # Whole lines: only those that are kept need a transform along the readout.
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
