"""`gpucs reconstruct`: one image, a stack, or the slices of an instrument's own file."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array
from gpucs.cli import model, settings, solving
from gpucs.cli.outcome import say
from gpucs.cli.output import save_answer
from gpucs.instruments import Measurement, channels
from gpucs.io import nifti, save
from gpucs.io.reading import describe, suffix_of
from gpucs.io.stored import Stored, memory_bytes

VOXEL_BYTES = 200  # that a solve in single precision takes
MANY_SLICES = 8


def run(arguments: Namespace) -> int:
    model.check_flags(arguments)
    if model.is_scan(arguments):
        return _scan(arguments)
    data = describe(arguments.data, arguments.decimal)
    # Flags that name an axis mean it as it is stored.
    by_axes = arguments.stack_axis is not None or arguments.channel_axis not in (None, -1, 2)
    if data.shown and not (by_axes and data.shown.colour != data.colour):
        data = data.shown
    if data.unit_range and arguments.noise == "poisson":
        raise ValueError(
            "--noise poisson needs counts, but a PNG or JPEG is read as values from 0 to 1. Save "
            "the counts as .tif or .npy."
        )
    return (_one if arguments.stack_axis is None else _stack)(arguments, data)


def _measure(arguments: Namespace, values: Array) -> tuple[model.Measure, Measurement, Any]:
    """The instrument, its measurement of one image, and the arguments of that one's call."""
    if (axis := arguments.channel_axis) is None:
        measure = model.instrument(arguments, values)
    else:
        axis = checks.axis("--channel-axis", axis, values.shape, "one image's DATA")
        each = model.instrument(arguments, values.take(0, axis))
        measure = partial(channels.together, measure=each, axis=axis)
    measurement = measure(values)
    options = settings.options(arguments, measurement)
    if axis is not None:
        options["channel_axis"] = channels.axis_in_x(axis, values.ndim, len(measurement.A.ishape))
    for note in measurement.notes:
        say(note)
    return measure, measurement, options


def _one(arguments: Namespace, data: Stored) -> int:
    values = checks.raw_array("DATA", data[...])
    apart = data.colour and arguments.channel_axis is None
    if data.colour and arguments.channel_axis not in (None, -1, values.ndim - 1):
        raise ValueError("DATA is a colour picture, whose channels are last: --channel-axis -1.")
    colours = list(np.moveaxis(values, -1, 0)) if apart else [values]
    _, measurement, options = _measure(arguments, colours[0])
    extras, parts = settings.per_measurement(arguments), []
    job = solving.Job(arguments, measurement, (3,) * apart, data.colour)
    for k, colour in enumerate(colours):
        own = {n: v[..., k] if apart and v.shape == values.shape else v for n, v in extras.items()}
        b = checks.array("DATA", measurement.pick(colour), finite="weights" not in extras)
        parts.append((replace(measurement, b=b), settings.picked(own, measurement)))
    if options["sigma"] is not None:  # it is the norm of all the noise
        options["sigma"] /= len(colours) ** 0.5
    restored = arguments.operator in ("identity", "blur")
    settings.mention_voxel(arguments, data.voxel if restored else None, values.ndim)
    pictures = job.solve(parts, options)
    x = np.stack(pictures, axis=-1) if apart else pictures[0]
    save_answer(job.output, x, data, restored, arguments.spacing)
    return job.report(x, "channels")


def _stack(arguments: Namespace, data: Stored) -> int:
    axis, dims = arguments.stack_axis, len(data.shape)
    if not -dims <= axis < dims or dims < 2:
        raise ValueError(f"--stack-axis is {axis}, but DATA has shape {data.shape}.")
    if not solving.is_store(arguments):
        raise ValueError("A stack's results go to a Zarr store; end the name after -o with .zarr.")
    if data.colour and axis % dims != dims - 1:
        raise ValueError("A stack cannot be in colour; pass one colour.")

    def part(index: int) -> Array:
        return data[(*[slice(None)] * (axis % dims), index)]

    measure, first, options = _measure(arguments, part(0))
    options |= settings.picked(settings.per_measurement(arguments), first)
    if first.box or not first.shared:
        return solving.on_dask(arguments, measure, data, options | {"axis": axis})
    shape = data.shape[axis], *first.b.shape
    slices = Stored.of_slices(shape, first.b.dtype, lambda index: first.pick(part(index)))
    return solving.on_dask(arguments, first.A, slices, options)


def _scan(arguments: Namespace) -> int:
    scan, stacked = model.open_scan(arguments), solving.is_store(arguments)
    first, many = scan[0], len(scan) > 1
    if whole := scan.joined and many and not stacked:
        if VOXEL_BYTES * len(scan) * first.A.shape[1] > memory_bytes():
            raise ValueError(
                f"{len(scan)} slices of {first.A.ishape} do not fit in memory as one volume. End "
                "the name after -o with .zarr, to solve them apart."
            )
        first = scan.whole()
    for note in (*scan.notes, *first.notes):
        say(note)
    options = settings.options(arguments, first)
    settings.mention_voxel(arguments, scan.voxel, len(first.A.ishape))
    if stacked:
        return solving.on_dask(arguments, scan.measure, scan.data, options)
    count = 1 if whole else len(scan)
    job = solving.Job(arguments, first, (count,))
    if count > MANY_SLICES:
        say(f"solving {count} slices in turn; with -o OUT.zarr they run on Dask, and can resume")
    others = (scan[index] for index in range(1, count))
    pictures = job.solve(((each, {}) for each in chain([first], others)), options)
    x = pictures[0] if whole or not (many or scan.sliced) else np.stack(pictures)
    _save_slices(job.output, x, scan.voxel, many or scan.sliced)
    return job.report(x, "slices")


def _save_slices(path: Path, x: Array, voxel: Any, sliced: bool) -> None:
    """NIfTI has the slices last, and a third size even for one of them."""
    if suffix_of(path) in nifti.SUFFIXES:
        x = np.moveaxis(x, 0, -1) if sliced else np.atleast_3d(x)
    save(path, x, voxel=voxel)
