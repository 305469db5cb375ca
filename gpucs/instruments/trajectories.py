"""MRI along spokes, spirals or any other trajectory."""

import math
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, to_host
from gpucs.instruments.base import Measurement
from gpucs.instruments.coils import Mixing, estimated
from gpucs.operators import NonuniformFourier, Sense
from gpucs.operators.nonuniform import require_cycles

FURTHEST = 0.6  # sides of the image; samples from beyond would fold into it
SOME_SIDE = 64  # against which the units are judged, where no shape is given


def on_trajectory(
    data: Any,
    trajectory: Any,
    *,
    shape: Any = None,
    coil_axis: int | str | None = None,
    maps: Any = None,
    estimate: str | None = None,
    whiten: Any = None,
    coils: int | None = None,
) -> Measurement:
    """Samples of one coil or many along a `trajectory`, which is in cycles a field of view.

    That has its coordinates on the last axis, or on the first as in BART, or is complex for a
    plane. `data` has its other axes, and may have one more for the coils. `shape` is by default the
    least that holds the trajectory. The other arguments are those of `cartesian`.
    """
    data, coords = checks.raw_array("`data`", data), _coordinates(trajectory, shape)
    points, each = coords.reshape(-1, coords.shape[-1]), coords.shape[:-1]
    if shape is None:
        require_cycles("`trajectory`", points, (SOME_SIDE,) * points.shape[1], math.inf)
        shape = [2 * max(1, math.ceil(reach - 0.25)) for reach in abs(points).max(axis=0)]
    if len(shape := checks.shape("`shape`", shape, 3)) != points.shape[1]:
        raise ValueError(f"`shape` is {shape}, but `trajectory` has {points.shape[1]} coordinates.")
    require_cycles("`trajectory`", points, shape, FURTHEST)

    def samples(values: Array) -> Array:
        return _coils_first("`data`", values, each, coil_axis, "`trajectory` has samples of shape")

    notes: tuple[str, ...] = ()
    mixing, own = Mixing(samples(data), whiten, coils), maps is None
    b, count = mixing(samples(data)), len(samples(data))
    if own and len(b) == 1:
        A: Any = NonuniformFourier(coords, shape)
    elif own:
        maps, notes = estimated(checks.array("`data`", b), estimate, coords=coords, shape=shape)
        A = Sense(maps, coords=coords)
    else:
        maps = checks.raw_array("`maps`", maps)
        maps = _coils_first("`maps`", maps, shape, None, "an image has shape")
        if len(maps) != count:
            raise ValueError(f"`maps` has {len(maps)} coils and `data` {count}; they must agree.")
        A = Sense(mixing(maps), coords=coords)

    def pick(values: Array, checked: bool = True) -> Array:
        """Weights may be the same for every coil."""
        if not checked and checks.without_ones(values.shape) == checks.without_ones(each):
            return np.broadcast_to(values.reshape(each), A.oshape)
        return mixing(samples(values), checked).reshape(A.oshape)

    return Measurement(A, b.reshape(A.oshape), pick, notes, shared=not own or count == 1)


def _coordinates(trajectory: Any, shape: Any) -> Array:
    """Real, with the coordinates last, and without a third that is zero in a plane."""
    values = np.atleast_1d(np.squeeze(to_host(checks.array("`trajectory`", trajectory))))
    if np.iscomplexobj(values) and values.imag.any():
        return np.stack([values.real, values.imag], axis=-1)
    first = len(values) == 3 and np.iscomplexobj(values)  # BART's
    if values.ndim > 1 and (first or len(values) <= 3 < values.shape[-1]):
        values = np.moveaxis(values, 0, -1)
    values = values.real if values.ndim > 1 else values.real[:, None]
    if values.shape[-1] > 3:
        raise ValueError(
            f"`trajectory` has shape {values.shape}; its first or last axis must hold each "
            "sample's two or three coordinates."
        )
    flat = values.shape[-1] == 3 and not values[..., 2].any() and np.size(shape) != 3
    return values[..., :2] if flat else values


def _coils_first(name: str, values: Array, rest: Shape, axis: Any, whose: str) -> Array:
    """The coils lie on the one axis without which the shape is `rest`."""
    wanted, shape = checks.without_ones(rest), values.shape
    if checks.without_ones(shape) == wanted:
        return values.reshape(1, *rest)
    axes = range(len(shape)) if axis is None else []
    if axis not in (None, "none"):
        axes = [checks.axis("`coil_axis`", axis, shape, name)]
    fitting = [k for k in axes if checks.without_ones(shape[:k] + shape[k + 1 :]) == wanted]
    if not fitting:
        raise ValueError(
            f"{name} has shape {shape}, but {whose} {rest}. It must have those axes in that order, "
            "and at most one more for the coils."
        )
    if len(fitting) > 1:
        raise ValueError(f"The coils of {name} may be on any of axes {fitting}; pass `coil_axis`.")
    return np.moveaxis(values, fitting[0], 0).reshape(-1, *rest)
