"""How an operator falls apart when its volume is cut across the first axis.

The volume is a stack of slices, and the measurements are a stack of rows, each of which reads only
some slices. A block is the part of the operator from a range of slices to a range of rows.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs.backend import Array, Shape, cast, complex_type, copied, empty, is_complex, to_host
from gpucs.operators import ConeBeam, Identity, Operator, Radon, Sense
from gpucs.primitives.sampling import from_coils, to_coils

Reader = Callable[[str, range], Array]  # of some slices of an input, on the device


class CannotCut(ValueError):
    """Its message completes "it cannot be cut into slabs, since ..."."""


class Cut:
    """By default each row reads the slice of its own number, and no other."""

    axis = 0  # of the measurements, along which the rows lie
    reach = 0  # the most slices that a row reads beside one
    white_norm: float | None = None  # ‖A‖, if A measures every frequency about as fully
    is_uniform = False  # whether every slice is measured apart, and alike
    moves_b = False  # whether `arranged` computes, and so rounds
    scratch = 0  # arrays of a block's larger side that a product needs, beside its output

    def __init__(self, A: Operator) -> None:
        self.ishape, self.oshape = A.ishape, A.oshape
        self.is_complex, self.rounding = A.is_complex, A.rounding

    @property
    def rows(self) -> int:
        return self.oshape[self.axis]

    def first_row(self, first_slice: int) -> int:
        """That of the rows which belong to a slab that starts here."""
        return first_slice

    def rows_seeing(self, slices: range) -> range:
        """If the rows go round in a circle, their numbers may lie beyond either end."""
        return slices

    def slices_seen(self, rows: range) -> list[range]:
        return [rows]

    def block(self, rows: range, slices: range, read: Reader) -> Operator:
        raise NotImplementedError

    def shape_of(self, rows: range) -> Shape:
        return *self.oshape[: self.axis], len(rows), *self.oshape[self.axis + 1 :]

    def inputs(self, A: Any) -> dict[str, Array]:
        """The operator's own large arrays, with the slices on their second axis."""
        return {}

    def arranged(self, b: Any, weights: Any) -> tuple[Any, Any]:
        """The measurements and any weights, from the operator's order to `oshape`."""
        return b, weights


class Voxels(Cut):
    white_norm, is_uniform = 1.0, True

    def block(self, rows: range, slices: range, read: Reader) -> Operator:
        return Identity(self.shape_of(rows))


class Sinograms(Cut):
    axis, is_uniform = 1, True

    def __init__(self, A: Radon) -> None:
        super().__init__(A)
        self.A = A

    def block(self, rows: range, slices: range, read: Reader) -> Operator:
        part = copy.copy(self.A)  # whose projector takes any count of slices
        part.ishape, part.oshape = (len(slices), *self.ishape[1:]), self.shape_of(rows)
        return part


class Cone(Cut):
    axis, scratch = 1, 1

    def __init__(self, A: ConeBeam) -> None:
        super().__init__(A)
        self.A = A
        self.first, self.stop = A.slices_seen()
        self.reach = int((self.stop - self.first).max()) - 1

    def first_row(self, first_slice: int) -> int:
        return int(np.searchsorted(self.A.level + self.A.heights, first_slice - 0.5))

    def rows_seeing(self, slices: range) -> range:
        nearest = min(self.first_row(slices.start), self.rows - 1)
        return self.A.rows_seeing(slices) or range(nearest, nearest + 1)

    def slices_seen(self, rows: range) -> list[range]:
        return [range(self.first[rows].min(), self.stop[rows].max())]

    def block(self, rows: range, slices: range, read: Reader) -> Operator:
        return self.A.block(rows, slices)


class Readouts(Cut):
    """Cartesian MRI with whole readouts along the first axis.

    The inverse FFT along the readout is unitary, and leaves the k-space of each slice apart.
    """

    axis, moves_b, scratch = 1, True, 2

    def __init__(self, A: Sense) -> None:
        super().__init__(A)
        if (stages := A.stages_across_and_along()) is None:
            raise CannotCut("A is a Sense whose samples are not whole lines along the first axis")
        self.across, self.along = stages
        self.oshape = A.oshape[0], A.ishape[0], self.across.count
        self.white_norm = A.norm

    def __getstate__(self) -> dict[str, Any]:
        """Workers need no table of every sample."""
        return vars(self) | {"along": None}

    def block(self, rows: range, slices: range, read: Reader) -> Operator:
        return _Coils(read("maps", slices), self.across)

    def inputs(self, A: Sense) -> dict[str, Array]:
        return {"maps": to_host(A.maps)}

    def arranged(self, b: Any, weights: Any) -> tuple[Any, Any]:
        b = b[...].reshape(self.oshape)
        if weights is not None:
            weights = weights[...].reshape(self.oshape)
            if np.any(weights != weights[:, :1]):
                raise CannotCut("the weights vary along the readout, which ties all the slices")
        moved = np.empty(self.oshape, complex_type(b.dtype))
        for coil, values in enumerate(b):
            values = values if weights is None else np.where(weights[coil] > 0, values, 0)
            moved[coil] = self.along.adjoint(cast(values, np.complex128))[0]
        return moved, weights


class _Coils(Operator):
    """The lines of each slice's own k-space, one coil at a time."""

    is_complex = vetted = True

    def __init__(self, maps: Array, across: Any) -> None:
        self.maps, self.across = maps, across
        self.ishape, self.oshape = maps.shape[1:], (*maps.shape[:2], across.count)

    def _map(self, coil: int, like: Array) -> Array:
        return cast(self.maps[coil], like.dtype).reshape(1, *self.ishape)

    def forward(self, x: Array) -> Array:
        x = x if is_complex(x) else copied(x, complex_type(x.dtype))
        y = empty(x, self.oshape)
        for coil in range(len(y)):
            y[coil] = self.across.forward(to_coils(self._map(coil, x), x))
        return y

    def adjoint(self, y: Array) -> Array:
        x = empty(y, self.ishape)
        x[...] = 0
        for coil in range(len(y)):
            image = self.across.adjoint(y[coil]).reshape(1, *self.ishape)
            x += from_coils(self._map(coil, y), image)
        return x

    def direct(self, b: Array) -> Array:
        power: Array = sum(abs(self.maps[coil]) ** 2 for coil in range(len(b)))
        return self.adjoint(b) / (power + 0.01 * (float(power.max()) or 1.0))
