"""Solving the slices of a command on Dask, into a store."""

import json
from argparse import Namespace
from typing import Any

import numpy as np

import gpucs
from gpucs import checks
from gpucs.backend import Array, status, threads
from gpucs.cli import flags, memory, model, settings
from gpucs.cli.companions import part_of
from gpucs.cli.outcome import INTERRUPTED, exit_code, say
from gpucs.cli.parts import own_options
from gpucs.cli.recording import RESTORING, Recording
from gpucs.cli.solving import first_sound
from gpucs.instruments import Measurement, Scan
from gpucs.instruments.base import listed, spread
from gpucs.io import bart
from gpucs.io.axes import SPACE, Axis
from gpucs.io.stored import Stored
from gpucs.operators import Sense
from gpucs.operators.map_sets import SenseOfSets

CALIBRATING = 16  # frames, at the start of a series, that may give its coil maps
MOST_NOTES = 5  # that are shown of the slices' own


def of_scan(arguments: Namespace, scan: Scan) -> int:
    _, first, _ = first_sound(lambda index: scan[index], _labels(len(scan)))
    return _on_dask(arguments, scan.measure, scan.data, first, {"axes": scan.axes})


def of_array(arguments: Namespace, data: Stored) -> int:
    dims = len(data.shape)
    if not -dims <= arguments.stack_axis < dims or dims < 2:
        raise ValueError(
            f"--stack-axis is {arguments.stack_axis}, but DATA has shape {data.shape}."
        )
    if not flags.is_store(arguments):
        raise ValueError("A stack's results go to a Zarr store; end the name after -o with .zarr.")
    axis = arguments.stack_axis % dims
    if data.colour and axis != dims - 1:
        raise ValueError("A stack cannot be in colour; pass one colour.")
    each = list(data.axes)
    along = each.pop(axis)
    recording = Recording(arguments, data.axes.but(each))
    _require_alike_slices(recording, along)

    def read(index: int) -> Array:
        return checks.raw_array("DATA", data[(*[slice(None)] * axis, index)])

    def maps() -> model.Maps:
        if not recording.is_barts or along.name in (
            "slice",
            *bart.DIMENSIONS[: bart.COIL_AXIS + 1],
        ):
            return None, ()
        place = dict.fromkeys(recording.outer, 0)
        indices = range(min(along.size, CALIBRATING))
        contrasts = (model.contrast({0: index}, (along.name,)) for index in indices)
        kspace = (part_of(read(index), place) for index in indices)
        return instrument.shared_maps(
            [(place, *pair) for pair in zip(kspace, contrasts, strict=True)]
        )

    instrument = model.Instrument(recording)
    measure = instrument.model({}, _samples(read, along.size), maps)
    for note in measure.notes:
        say(note)
    _, first, _ = first_sound(lambda index: measure(read(index)), _labels(along.size))
    has_own_maps = arguments.maps is None and measure.estimates.get("maps") is None
    if isinstance(first.A, Sense | SenseOfSets) and has_own_maps and along.name is None:
        say(
            "each slice gets coil maps, and so a phase, of its own; if they are echoes or frames "
            "of one slice, pass --maps, or name the axes, as in --axes TCYX"
        )
    options = own_options(recording, {}, first) | {"axis": axis}
    if arguments.operator in RESTORING and recording.axes.without_ones().shape == first.shape:
        options["axes"] = data.axes.but([along, *recording.axes.without_ones()])
    return _on_dask(arguments, measure, data, first, options)


def _require_alike_slices(recording: Recording, along: Axis) -> None:
    """Each slice of a stack is one problem, and all share the files that go with DATA."""
    in_turn = "leave out --stack-axis and .zarr, to solve them in turn"
    for inner in recording.apart:
        axis = recording.axes.each[inner]
        joining = "" if recording.is_barts else f"Join them with --channel-axis {inner}, or "
        raise ValueError(
            f"Each slice of DATA has {axis.size} of {axis.name} on its axis {inner}, which a stack "
            f"cannot solve apart. {joining}{in_turn if joining else in_turn.capitalize()}."
        )
    for flag, companion in recording.companions.items():
        if (
            along.name not in (None, *SPACE[:3])
            and along.size > 1
            and along[:2] in (axis[:2] for axis in companion.axes or ())
        ):
            raise ValueError(
                f"--{flag} varies with the {along.name}, but a stack's slices share it; {in_turn}."
            )


def _labels(count: int) -> list[str]:
    return [f"slice {index}" for index in range(count)]


def _samples(read: Any, count: int) -> list[Array]:
    """A spread of the slices, but for any that cannot be read."""
    samples, errors = [], []
    for index in spread(count):
        try:
            samples.append(read(index))
        except (ValueError, OSError) as error:
            errors.append(error)
    if not samples:
        raise errors[0]
    return samples


def _on_dask(
    arguments: Namespace, A: Any, data: Stored, first: Measurement, own: dict[str, Any]
) -> int:
    if arguments.plot is not None:
        raise ValueError("A stack cannot be plotted; leave out --plot.")
    count = data.shape[own.get("axis", 0)]
    usual = min(count, arguments.workers or threads.count())
    cluster = {"scheduler": arguments.scheduler}
    cluster["workers"] = memory.workers_that_fit(arguments, first, usual)
    for note in first.notes:
        say(note)
    options = settings.options(arguments, first) | own
    solver = settings.SOLVERS[arguments.prior]
    status.hide()  # a stack has a bar of its own
    try:
        result = gpucs.solve_stack(
            A, data, store=arguments.output, solver=solver, **cluster, **options
        )
    except KeyboardInterrupt:
        say(f"interrupted; {arguments.output} keeps what is done, and this command resumes it")
        return INTERRUPTED

    slices: dict[str, list[int]] = {}
    for index, notes in sorted(result.notes.items()):
        for note in set(notes) - set(first.notes):
            slices.setdefault(note, []).append(index)
    for note, indices in list(slices.items())[:MOST_NOTES]:
        say(f"slice(s) {listed(indices)}: {note}")
    if len(slices) > MOST_NOTES:
        say(f"and {len(slices) - MOST_NOTES} more such notes")
    residuals = np.full(count, np.nan) if result.residual is None else result.residual
    if arguments.json:
        facts = {"converged": result.converged, "status": result.status, "gap": _listed(result.gap)}
        print(json.dumps(facts | {"residual": _listed(residuals), "errors": result.errors}))
    else:
        done = result.status.count("converged")
        worst = (
            f", residual up to {np.nanmax(residuals):.2g}" if np.isfinite(residuals).any() else ""
        )
        print(f"wrote {arguments.output}: {done} of {count} slices converged{worst}")
    return exit_code(result.status)


def _listed(numbers: Array) -> list[float | None]:
    return [None if np.isnan(number) else number for number in numbers.tolist()]
