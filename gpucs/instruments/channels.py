"""Colours or other channels that were all measured in the same way."""

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.base import Measurement
from gpucs.operators import BlockDiagonal
from gpucs.operators.views import Moved, Reshaped


def together(first: Measurement, data: Array, axis: int) -> tuple[Measurement, int]:
    """One measurement of the channels along `axis`, from that of the first; and their axis in x.

    That is the last if it is the last of `data`, and else the same as there.
    """
    A, count = first.A, data.shape[axis]
    in_x = len(A.ishape) if axis == data.ndim - 1 else min(axis, len(A.ishape))
    joint = Reshaped(BlockDiagonal([A] * count), (count, *A.ishape), (count, *A.oshape))

    def pick(values: Array, checked: bool = True) -> Array:
        """`values` may lack the axis, and then serves every channel."""
        channels = np.moveaxis(values, axis, 0) if values.ndim == data.ndim else [values] * count
        return np.stack([first.pick(channel, checked).reshape(A.oshape) for channel in channels])

    return Measurement(Moved(joint, 0, in_x), pick(data), pick, first.notes), in_x
