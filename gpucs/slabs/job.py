"""The problem that the slabs share, and how it is laid out in arrays and in slabs."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucs.backend import Shape, complex_type
from gpucs.primitives.stencil import Stencil
from gpucs.slabs.cuts import Cut, Voxels


class Layout(NamedTuple):
    """That of an array which is read and written by planes: slices, or rows of measurements."""

    shape: Shape
    axis: int  # along which the planes lie
    dtype: np.dtype

    @property
    def planes(self) -> int:
        return self.shape[self.axis]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def at(self, planes: range) -> tuple[slice, ...]:
        return *[slice(None)] * self.axis, slice(planes.start, planes.stop)

    def shape_of(self, count: int) -> Shape:
        return *self.shape[: self.axis], count, *self.shape[self.axis + 1 :]


class Slab(NamedTuple):
    slices: range  # that it writes
    rows: range  # of the measurements, that it writes
    window: range  # its slices and their halo
    window_rows: range  # those that read the window, and its own


@dataclass(frozen=True)
class Job:
    """Minimise misfit(Ax) + λ·TV(x), but for λ. It holds no large array.

    Where `is_coupled`, rows read far beyond a halo, so the slabs exchange their products at every
    step.
    """

    cut: Cut
    dtype: np.dtype  # of x
    has_complex_data: bool
    inputs: dict[str, Layout]  # "b", and any of "weights", "background" and the operator's own
    isotropic: bool
    spacing: tuple[float, ...]
    nonneg: bool
    is_counted: bool
    thickness: int = 0
    halo: int = 0
    is_coupled: bool = False

    @property
    def data_type(self) -> np.dtype:
        return complex_type(self.dtype) if self.has_complex_data else self.dtype

    @property
    def is_plain_denoising(self) -> bool:
        is_plain = "weights" not in self.inputs and not self.is_counted
        return isinstance(self.cut, Voxels) and is_plain and self.data_type == self.dtype

    @property
    def scales(self) -> tuple[float, ...]:
        return tuple(1 / step for step in self.spacing)

    def stencil(self, slices: int) -> Stencil:
        return Stencil((slices, *self.cut.ishape[1:]), self.isotropic, spacing=self.spacing)

    @property
    def measurements(self) -> Layout:
        return Layout(self.cut.oshape, self.cut.axis, self.data_type)

    @cached_property
    def state(self) -> dict[str, Layout]:
        """The iterate of visit.py, and the running means of its duals."""
        shape = self.cut.ishape
        image, field = Layout(shape, 0, self.dtype), Layout((3, *shape), 1, self.dtype)
        layouts = {"x": image, "w": field, "mean_g": field}
        if not self.is_plain_denoising:
            layouts |= dict.fromkeys(("h", "mean_y"), self.measurements)
        if self.nonneg:
            layouts |= {"v": image, "mean_s": image}
        return (layouts | {"r": self.measurements}) if self.is_coupled else layouts

    @cached_property
    def slabs(self) -> list[Slab]:
        cut, depth = self.cut, self.cut.ishape[0]
        starts = range(0, depth, self.thickness)
        first_rows = [0, *map(cut.first_row, starts[1:]), cut.rows]
        slabs = []
        for start, ends in zip(starts, itertools.pairwise(first_rows), strict=True):
            slices, rows = range(start, min(start + self.thickness, depth)), range(*ends)
            window = range(max(start - self.halo, 0), min(slices.stop + self.halo, depth))
            slabs.append(Slab(slices, rows, window, hull(cut.rows_seeing(window), rows)))
        return slabs


def hull(first: range, second: range) -> range:
    if not second:
        return first
    return range(min(first.start, second.start), max(first.stop, second.stop))


def within(part: range, whole: range) -> range:
    """The places of a part's planes in an array that holds the whole's."""
    return range(part.start - whole.start, part.stop - whole.start) if part else range(0)
