"""Colours, echoes or other channels, as one problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucs.backend import Array, Shape, device_of, to_host
from gpucs.instruments.base import Measurement, Model
from gpucs.operators import BlockDiagonal
from gpucs.operators.views import Moved, Reshaped


class Each(tuple[Any, ...]):
    """An argument that has a value for each channel."""


def joined(model: Model, axis: int, like_first: bool) -> Model:
    """The model of one channel, for all of them. With `like_first`, they share its A."""
    function = partial(_measured, model.function, like_first)
    given, older = {**model.given, "channel_axis": axis}, model.format_one
    format_one = older and (lambda: joined(older(), axis, like_first))
    return replace(model, function=function, given=given, format_one=format_one)


def _measured(
    measure: Callable[..., Measurement],
    like_first: bool,
    data: Array,
    channel_axis: int,
    **options: Any,
) -> Measurement:
    put, data = device_of(data).put, to_host(data)
    parts: list[Measurement] = []
    for k, channel in enumerate(np.moveaxis(data, channel_axis, 0)):
        if like_first and parts:
            parts.append(replace(parts[0], b=parts[0].pick(channel)))
        else:
            own = {name: v[k] if isinstance(v, Each) else v for name, v in options.items()}
            parts.append(measure(put(channel), **own))
    return together(parts, channel_axis, data.shape)


def together(parts: list[Measurement], axis: int, shape: Shape) -> Measurement:
    """`parts` are those of the channels along `axis` of data of that `shape`."""
    first, count = parts[0], len(parts)
    if any((part.A.ishape, part.box) != (first.A.ishape, first.box) for part in parts):
        raise ValueError(
            "The channels need grids of different sizes, as with a `psf` whose light spreads "
            "further in one. Leave out `channel_axis`, to solve them apart."
        )
    joint = BlockDiagonal([part.A for part in parts])
    alike = all(part.A.oshape == first.A.oshape for part in parts)
    oshape = (count, *first.A.oshape) if alike else joint.oshape
    in_x = axis_in_x(axis, shape, len(first.A.ishape) + 1)

    def stacked(arrays: Any) -> Array:
        return np.concatenate([to_host(values).reshape(-1) for values in arrays]).reshape(oshape)

    def pick(values: Array, checked: bool = True) -> Array:
        """`values` may lack the axis, and then serves every channel."""
        channels = np.moveaxis(values, axis, 0) if values.ndim == len(shape) else [values] * count
        return stacked(part.pick(v, checked) for part, v in zip(parts, channels, strict=True))

    def weigh() -> Array | None:
        if all(part.weights is None for part in parts):
            return None
        return stacked(np.ones(p.b.shape, "f4") if p.weights is None else p.weights for p in parts)

    A = Moved(Reshaped(joint, (count, *first.A.ishape), oshape), 0, in_x)
    box = first.box and (*first.box[:in_x], slice(None), *first.box[in_x:])
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return Measurement(A, stacked(part.b for part in parts), pick, notes, box, False, weigh)


def axis_in_x(axis: int, shape: Shape, x_axes: int) -> int:
    """The last if it is the last of the data. Else as there, but x has no axes of length one."""
    before = sum(n > 1 for n in shape[:axis])
    return x_axes - 1 if axis == len(shape) - 1 else min(before, x_axes - 1)
