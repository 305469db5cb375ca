"""MRI along spokes, spirals or any other trajectory."""

import math
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, to_host
from gpucs.instruments.base import Measurement
from gpucs.instruments.coils import Frame, Mixing, calibrating, estimated, require_room
from gpucs.io import bart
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

    The result's `weights` compensate for the density of the samples.
    """
    data, coords = checks.raw_array("`data`", data), coordinates(trajectory, shape)
    points, each = coords.reshape(-1, coords.shape[-1]), coords.shape[:-1]
    sized_by = "`trajectory`, in cycles a field of view," if shape is None else "`shape`"
    shape = least_shape(points) if shape is None else shape
    if len(shape := checks.shape("`shape`", shape, 3)) != points.shape[1]:
        raise ValueError(f"`shape` is {shape}, but `trajectory` has {points.shape[1]} coordinates.")
    require_cycles("`trajectory`", points, shape, FURTHEST)

    def samples(values: Array) -> Array:
        return _coils_first("`data`", values, each, coil_axis, "`trajectory` has samples of shape")

    notes: tuple[str, ...] = ()
    mixing, own = Mixing(samples(data), whiten, coils), maps is None
    b, count = mixing(samples(data)), len(samples(data))
    require_room(shape, len(b) + 2 ** len(shape), sized_by)  # and the transform's finer grid
    if own and len(b) == 1:
        A: Any = NonuniformFourier(coords, shape)
    elif own:
        maps, notes = estimated(checks.array("`data`", b), estimate, coords=coords, shape=shape)
        A = Sense(maps, coords=coords)
    else:
        maps = checks.raw_array("`maps`", maps)
        axis = 0 if maps.shape == (count, *shape) else None
        axis = bart.COIL_AXIS if maps.shape == (*(*shape, 1)[:3], count) else axis
        maps = _coils_first("`maps`", maps, shape, axis, "an image has shape")
        if len(maps) != count:
            raise ValueError(f"`maps` has {len(maps)} coils and `data` {count}; they must agree.")
        A = Sense(mixing(maps), coords=coords)

    def pick(values: Array, checked: bool = True) -> Array:
        """Weights may be the same for every coil."""
        if not checked and checks.without_ones(values.shape) == checks.without_ones(each):
            return np.broadcast_to(values.reshape(each), A.oshape)
        return mixing(samples(values), checked).reshape(A.oshape)

    def weigh() -> Array:
        """Where samples crowd, as at the centre of spokes, they count together as one cell."""
        return np.minimum(A.areas(b.astype(np.complex64)), 1)

    shared = count == 1 or (not own and coils is None)
    return Measurement(A, b.reshape(A.oshape), pick, notes, shared=shared, weigh=weigh)


def shared_maps(
    frames: list[Array],
    trajectories: list[Any],
    contrasts: list[Any],
    coil_axis: Any,
    shape: Shape,
    estimate: str | None,
) -> tuple[Array | None, tuple[str, ...]]:
    """One set for all these frames of a slice, from all the samples of one contrast."""
    paths = [coordinates(trajectory, shape) for trajectory in trajectories]
    whose = "`trajectory` has samples of shape"
    samples = [
        _coils_first("`data`", frame, path.shape[:-1], coil_axis, whose).reshape(
            -1, path[..., 0].size
        )
        for frame, path in zip(frames, paths, strict=True)
    ]
    if len(samples[0]) == 1:
        return None, ()
    require_room(shape, len(samples[0]), "`shape`, or `trajectory`,")
    everywhere = np.ones(1, bool)  # each frame passes through the centre
    energies = (partial(float, abs(values).max() ** 2) for values in samples)
    first, *_ = calibrating(list(map(Frame, repeat(everywhere), contrasts, energies)))
    chosen = [
        k
        for k, contrast in enumerate(contrasts)
        if contrast == contrasts[first] and samples[k].any()
    ]
    points = np.concatenate([paths[k].reshape(-1, len(shape)) for k in chosen or [first]])
    values = checks.array("`data`", np.hstack([samples[k] for k in chosen or [first]]))
    return estimated(values, estimate, coords=points, shape=shape)


def least_shape(points: Array) -> Shape:
    """Of a grid whose k-space holds these (sample, coordinate)."""
    require_cycles("`trajectory`", points, (SOME_SIDE,) * points.shape[1], math.inf)
    return tuple(2 * max(1, math.ceil(reach - 0.25)) for reach in abs(points).max(axis=0))


def coordinates(trajectory: Any, shape: Any) -> Array:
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
