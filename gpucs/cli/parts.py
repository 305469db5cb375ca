"""The problems that one command solves in turn, and how their pictures make its answer."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape
from gpucs.cli import model
from gpucs.cli.companions import NUMBERS, Place, part_of
from gpucs.cli.recording import RESTORING, Recording
from gpucs.instruments import Measurement, Scan, channels
from gpucs.io.axes import SPACE, Axes, Axis
from gpucs.io.stored import Stored


@dataclass(frozen=True)
class Parts:
    labels: list[str]  # such as "slice 3"
    measure: Callable[[int], Measurement]
    assemble: Callable[[Array], tuple[Array, Axes]]  # from the stack of the pictures
    varying: Axes | None  # those of one picture, but for its channels, if they are known
    kind: str = "slices"
    options: Callable[[int, Measurement], dict[str, Any]] = field(default=lambda *_: {})
    source: Stored | None = None  # the picture that the answer restores
    files: tuple[Path, ...] = ()  # that are read, beside those that flags name


def of_scan(scan: Scan) -> Parts:
    assert scan.axes is not None
    axes, is_stack = scan.axes, len(scan) > 1 or scan.sliced
    counters = axes.but(axis for axis in axes if axis.name not in ("x", "y", "z")).without_ones()
    picture = axes.but(axis for axis in axes if axis.name in ("x", "y", "z"))
    labels = _labels(counters) if counters.each else ["slice 0"]

    def assemble(x: Array) -> tuple[Array, Axes]:
        return x if is_stack else x[0], axes

    return Parts(labels, lambda k: scan[k], assemble, picture, files=scan.files)


def of_series(scan: Scan) -> Parts:
    """The frames of each slice and contrast as one problem."""
    apart, order = of_scan(scan), np.argsort(np.ravel(scan.series))

    def assemble(x: Array) -> tuple[Array, Axes]:
        return apart.assemble(x.reshape(-1, *x.shape[2:])[order])

    labels = [f"the series from {apart.labels[series[0]]}" for series in scan.series]
    return replace(apart, labels=labels, measure=lambda k: scan[scan.series[k]], assemble=assemble)


def of_volume(scan: Scan) -> Parts:
    assert scan.axes is not None
    axes = scan.axes
    return Parts(
        ["the volume"], lambda _: scan.whole(), lambda x: (x[0], axes), axes, files=scan.files
    )


def of_array(arguments: Namespace, data: Stored) -> Parts:
    values, recording = checks.raw_array("DATA", data[...]), Recording(arguments, data.axes)
    instrument, names = model.Instrument(recording), data.axes.names
    places = _places(recording.apart, values.shape)
    slices = [axis for axis in recording.apart if names[axis] == "slice"]

    @cache
    def maps(index: tuple[int, ...]) -> model.Maps:
        every = _places(recording.outer, values.shape) if recording.is_barts else []
        own = [place for place in every if tuple(place[axis] for axis in slices) == index]
        if recording.channel is not None and names[recording.channel] == "slice":
            return None, ()
        return instrument.shared_maps(
            [(p, part_of(values, p), model.contrast(p, names)) for p in own]
        )

    def measure(index: int) -> Measurement:
        place, part = places[index], part_of(values, places[index])
        found = instrument.model(place, [part], lambda: maps(tuple(place[k] for k in slices)))
        measurement = found(part)
        return replace(measurement, notes=found.notes + measurement.notes)

    def options(index: int, measurement: Measurement) -> dict[str, Any]:
        found = own_options(recording, places[index], measurement)
        if arguments.sigma is not None:  # it is the norm of all the noise
            found["sigma"] = arguments.sigma / math.sqrt(len(places))
        return found

    labels = _labels(data.axes.but(data.axes.each[axis] for axis in recording.apart))
    source = data if arguments.operator in RESTORING else None
    varying = None if source is None else recording.inner
    return Parts(
        labels, measure, partial(_assembled, recording), varying, "channels", options, source
    )


def own_options(recording: Recording, place: Place, measurement: Measurement) -> dict[str, Any]:
    """The arguments of a call that depend on the layout of DATA."""
    found = {name: recording.companions[name].at(place) for name in NUMBERS}
    if (time := recording.frame_axis) is not None and np.ndim(weights := found["weights"]) > time:
        count = recording.inner.shape[time]
        found["weights"] = weights.repeat(count, time) if weights.shape[time] == 1 else weights
    if (channel := recording.channel) is not None:
        shape = tuple(n for axis, n in enumerate(recording.axes.shape) if axis not in place)
        axis = channel - sum(axis < channel for axis in place)
        found["channel_axis"] = channels.axis_in_x(axis, shape, len(measurement.A.ishape))
    return {name: value for name, value in found.items() if value is not None}


def _places(axes: list[int], shape: Shape) -> list[Place]:
    return [dict(zip(axes, k, strict=True)) for k in np.ndindex(*(shape[axis] for axis in axes))]


def _labels(axes: Axes) -> list[str]:
    pairs = (zip(axes.names, index, strict=True) for index in np.ndindex(axes.shape))
    return [" of ".join([f"{name} {k}" for name, k in pair][::-1]) or "the image" for pair in pairs]


def _assembled(recording: Recording, pictures: Array) -> tuple[Array, Axes]:
    """A BART file's parts come first. Any others go where DATA has them."""
    data, apart = recording.axes, recording.apart
    x = pictures.reshape(*(data.shape[axis] for axis in apart), *pictures.shape[1:])
    if recording.is_barts:
        axes = _of_barts(recording, x.shape)
        if recording.time is None or "time" not in axes.names:
            return x, axes
        each, place = list(axes), sum(axis < recording.time for axis in apart)
        each.insert(place, each.pop(len(apart)))
        return np.moveaxis(x, len(apart), place), axes.but(each)
    if recording.arguments.spokes_per_frame:
        return x, Axes(tuple(map(Axis, ("time", *SPACE), x.shape)))
    places = [channels.axis_in_x(axis, data.shape, x.ndim) for axis in apart]
    x = np.moveaxis(x, range(len(apart)), places)
    if checks.without_ones(x.shape) == checks.without_ones(data.shape):
        return x, data
    if data.names[-1] == "colour":
        return x, Axes((*Axes.bare(x.shape[:-1]), Axis("colour", 3)))
    return x, Axes.bare(x.shape)


def _of_barts(recording: Recording, shape: Shape) -> Axes:
    """A single image has no names, and no axes of length one."""
    data = recording.axes
    space = [name for name in recording.inner.without_ones().names if name in SPACE]
    time = ["time"] if recording.time is not None or recording.arguments.spokes_per_frame else []
    if recording.arguments.trajectory is not None:
        space = list(SPACE[: len(shape) - len(recording.outer) - len(time)])
    names = [data.names[axis] for axis in recording.apart] + time + space
    if (channel := recording.channel) is not None:
        own = tuple(n for axis, n in enumerate(data.shape) if axis not in recording.apart)
        within = channel - sum(axis < channel for axis in recording.apart)
        place = channels.axis_in_x(within, own, len(shape) - len(recording.apart))
        names.insert(len(recording.apart) + place, data.names[channel])
    if not (recording.outer or time) or len(names) != len(shape) or len(set(names)) != len(names):
        return Axes.bare(shape)
    return data.but(map(Axis, names, shape))
