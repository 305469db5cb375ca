"""Colours or other channels that were all measured in the same way."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.base import Measurement
from gpucs.operators import BlockDiagonal
from gpucs.operators.views import Moved, Reshaped


def together(data: Array, measure: Callable[[Array], Measurement], axis: int) -> Measurement:
    """One measurement of the channels along `axis`, from that of the first."""
    first, count = measure(data.take(0, axis)), data.shape[axis]
    A, in_x = first.A, axis_in_x(axis, data.ndim, len(first.A.ishape) + 1)
    joint = Reshaped(BlockDiagonal([A] * count), (count, *A.ishape), (count, *A.oshape))

    def pick(values: Array, checked: bool = True) -> Array:
        """`values` may lack the axis, and then serves every channel."""
        channels = np.moveaxis(values, axis, 0) if values.ndim == data.ndim else [values] * count
        return np.stack([first.pick(channel, checked).reshape(A.oshape) for channel in channels])

    box = first.box and (*first.box[:in_x], slice(None), *first.box[in_x:])
    return replace(first, A=Moved(joint, 0, in_x), b=pick(data), pick=pick, box=box)


def axis_in_x(axis: int, data_axes: int, x_axes: int) -> int:
    """The last if it is the last of the data, and else the same as there."""
    return x_axes - 1 if axis == data_axes - 1 else min(axis, x_axes - 1)
