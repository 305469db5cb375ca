"""MRI along spokes, spirals or any other trajectory."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Device, Shape, device_of, to_host
from gpucs.instruments import coils as coil_sets
from gpucs.instruments import delays
from gpucs.instruments.base import Measurement
from gpucs.instruments.coils import Frame, Mixing, calibrating, estimated, require_room
from gpucs.instruments.samples import coils_first, frames_of_spokes, measurement
from gpucs.io import bart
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
    map_sets: int | str | None = None,
    correct_delays: bool = False,
    spokes_per_frame: int | None = None,
    frame_axis: int | None = None,
) -> Measurement:
    """The measurement of a radial, spiral or other non-Cartesian MRI scan, from one coil or many.

    Parameters
    ----------
    data : array
        The samples, with the axes of `trajectory` and perhaps one more for the coils.
    trajectory : array
        In cycles a field of view. It has its coordinates on the last axis, or on the first as in
        BART, or is complex for a plane.
    shape : tuple of int, optional
        That of an image. By default it is the least that holds the trajectory.
    coil_axis, maps, estimate, whiten, coils, map_sets
        As for `cartesian`.
    correct_delays : bool
        Estimates a radial scan's gradient delays, and moves its spokes. Without it, a note names
        any delays.
    spokes_per_frame : int, optional
        Makes frames in time of that many consecutive spokes or interleaves.
    frame_axis : int, optional
        The axis of `data` that is time. The trajectory may have it too, or serve every frame.

    Returns
    -------
    Measurement
        Its `weights` compensate for the density of the samples. Frames are the first axis of x,
        and its `spacing` has their step in time, for `gpucs.tv`.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> spokes = np.outer(np.exp(1.9416j * np.arange(30)), np.arange(-16, 16))
    >>> A = gpucs.operators.NonuniformFourier(np.dstack([spokes.real, spokes.imag]), (32, 32))
    >>> data = A @ (np.hypot(*np.mgrid[-16:16, -16:16]) < 9)
    >>> gpucs.instruments.on_trajectory(data, spokes, spokes_per_frame=10).shape
    (3, 32, 32)
    """
    device = device_of(data := checks.raw_array("`data`", data))
    data, coords = to_host(data), coordinates(trajectory, shape)
    points = coords.reshape(-1, coords.shape[-1])
    sized_by = "`trajectory`, in cycles a field of view," if shape is None else "`shape`"
    shape = least_shape(points) if shape is None else shape
    if len(shape := checks.shape("`shape`", shape, 3)) != points.shape[1]:
        raise ValueError(f"`shape` is {shape}, but `trajectory` has {points.shape[1]} coordinates.")
    require_cycles("`trajectory`", points, shape, FURTHEST)

    arranged = _arranged(data, coords, coil_axis, frame_axis)
    values, each = arranged.samples(data), arranged.coords.shape[:-1]
    coords, notes = _undelayed(values, arranged.coords, correct_delays)
    frames: Any = None if frame_axis is None else np.arange(values[0].size).reshape(each[0], -1)
    if spokes_per_frame is not None:
        if frame_axis is not None:
            raise ValueError("`data` has an axis for its frames; leave out `spokes_per_frame`.")
        frames, more = frames_of_spokes(coords, spokes_per_frame)
        notes += more
    mixing = Mixing(values, whiten, coils)
    with device.active():
        b = mixing(device.put(values))
        require_room(shape, len(b) + 2 ** len(shape), sized_by)  # and the transform's finer grid
        if maps is not None:
            given = coil_sets.require_count(_sets_in(maps, shape, len(values)), map_sets)
            sets = [mixing(device.put(each)) for each in given]
        elif len(b) > 1 or map_sets not in (None, "auto", 1):
            b = checks.array("`data`", b)
            sets, more = estimated(b, estimate, map_sets, coords=coords, shape=shape)
            notes += more
        else:
            sets = []
        found = measurement(b, coords, shape, sets, frames)

    def pick(other: Array, checked: bool = True) -> Array:
        """Weights may be the same for every coil."""
        other = to_host(other)
        if not checked and checks.without_ones(other.shape) == arranged.each:
            other = np.broadcast_to(arranged.ordered(other), (len(b), *each))
            return found.pick(other)
        return found.pick(mixing(arranged.samples(other), checked))

    shared = (len(values) == 1 or (maps is not None and coils is None)) and not correct_delays
    return replace(found, pick=pick, notes=notes, shared=shared)


class _Arranged(NamedTuple):
    coords: Array  # with any frames first
    samples: Callable[[Array], Array]  # from the layout of the data to the coils and those axes
    each: Shape  # of one coil's data, without ones
    time: int = 0  # the frames' axis in that

    def ordered(self, one_coil: Array) -> Array:
        return np.moveaxis(one_coil.reshape(self.each), self.time, 0).reshape(
            self.coords.shape[:-1]
        )


def _arranged(data: Array, coords: Array, coil_axis: Any, frame_axis: int | None) -> _Arranged:
    each, whose = coords.shape[:-1], "`trajectory` has samples of shape"
    if frame_axis is None:
        samples = partial(coils_first, "`data`", rest=each, axis=coil_axis, whose=whose)
        return _Arranged(coords, samples, checks.without_ones(each))
    time = checks.axis("`frame_axis`", frame_axis, data.shape, "`data`")
    long = [k for k, n in enumerate(data.shape) if n > 1 or k == time]
    if isinstance(coil_axis, int):
        candidates = [checks.axis("`coil_axis`", coil_axis, data.shape, "`data`")]
    else:
        candidates = [-1, *([] if coil_axis == "none" else long)]
    for has_frames, coils in itertools.product((True, False), candidates):
        axes = [k for k in long if k != coils]
        if coils != time and each == tuple(data.shape[k] for k in axes if has_frames or k != time):
            break
    else:
        raise ValueError(
            f"`data` has shape {data.shape}, with its frames on axis {time}, but {whose} {each}. "
            "It must have those axes in that order, and at most one more for the coils."
        )
    place, sizes = axes.index(time), tuple(data.shape[k] for k in axes)
    if has_frames:
        coords = np.moveaxis(coords, place, 0)
    else:
        coords = np.broadcast_to(coords, (data.shape[time], *coords.shape))

    def by_frames(values: Array) -> Array:
        values = coils_first("`data`", values, sizes, "none" if coils < 0 else coils, whose)
        return np.moveaxis(values, place + 1, 1)

    return _Arranged(coords, by_frames, sizes, place)


def _undelayed(values: Array, coords: Array, correct: bool) -> tuple[Array, tuple[str, ...]]:
    found, notes = delays.estimate(values, coords, checks.flag("`correct_delays`", correct))
    return coords if found is None else delays.corrected(coords, found), notes


def _sets_in(maps: Any, shape: Shape, count: int) -> list[Array]:
    """Each with the coils first. Any sets are on the last axis, which is BART's fifth."""
    maps = to_host(checks.raw_array("`maps`", maps))
    sizes, barts = maps.shape, (*(*shape, 1)[:3], count)
    several = len(checks.without_ones(sizes)) == len(checks.without_ones((count, *shape))) + 1
    sets = []
    last = max(k for k, n in enumerate(sizes) if n > 1) if several and count > 1 else None
    for each in [maps] if last is None else np.moveaxis(maps, last, 0):
        axis = 0 if each.shape == (count, *shape) else None
        axis = bart.COIL_AXIS if each.shape[: len(barts)] == barts else axis
        sets.append(coils_first("`maps`", each, shape, axis, "an image has shape"))
    if len(sets[0]) != count:
        raise ValueError(f"`maps` has {len(sets[0])} coils and `data` {count}; they must agree.")
    return sets


def shared_maps(
    parts: list[Array],
    trajectories: list[Any],
    contrasts: list[Any],
    *,
    coil_axis: Any,
    frame_axis: int | None,
    shape: Shape,
    correct_delays: bool,
    device: Device,
    **estimation: Any,
) -> tuple[Array | None, tuple[str, ...]]:
    """The maps of all these parts of a slice, from all the samples of one contrast."""
    arranged = [
        _arranged(part, coordinates(path, shape), coil_axis, frame_axis)
        for part, path in zip(parts, trajectories, strict=True)
    ]
    samples = [each.samples(part) for each, part in zip(arranged, parts, strict=True)]
    if len(samples[0]) == 1:
        return None, ()
    require_room(shape, len(samples[0]), "`shape`, or `trajectory`,")
    everywhere = np.ones(1, bool)  # each part passes through the centre
    energies = (partial(float, abs(values).max() ** 2) for values in samples)
    first, *_ = calibrating(list(map(Frame, repeat(everywhere), contrasts, energies)))
    alike = (k for k, contrast in enumerate(contrasts) if contrast == contrasts[first])
    chosen = [k for k in alike if samples[k].any()] or [first]
    values = checks.array("`data`", np.stack([samples[k] for k in chosen], axis=1))
    coords = np.stack([arranged[k].coords for k in chosen])
    coords = _undelayed(values, coords, True)[0] if correct_delays else coords
    sets, notes = estimated(device.put(values), coords=coords, shape=shape, **estimation)
    return to_host(sets[0]) if len(sets) == 1 else np.stack(list(map(to_host, sets)), -1), notes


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
