"""`--joined`: one volume in slabs on Dask, into a store."""

import json
from argparse import Namespace
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import gpucs
from gpucs.backend import Array, status, to_host
from gpucs.cli import parts, settings
from gpucs.cli.outcome import INTERRUPTED, exit_code, say
from gpucs.cli.solving import first_sound
from gpucs.instruments import Scan, cones
from gpucs.instruments.base import Model
from gpucs.io.axes import SPACE, Axes
from gpucs.io.stored import Stored
from gpucs.operators import Identity, Operator, Radon
from gpucs.slabs.described import filled, unmasked

SIDE_FILES = "mask", "weights", "background", "channel_axis"


def of_array(arguments: Namespace, data: Stored) -> int:
    """A volume that is only to be denoised is read in parts."""
    is_plain = all(getattr(arguments, name) is None for name in SIDE_FILES)
    in_space = all(name in (None, *SPACE) for name in data.axes.names)
    if arguments.operator == "identity" and is_plain and in_space:
        options = settings.plain_options(arguments) | {"weights": None}
        settings.mention_spacing(arguments, data.axes)
        return _on_dask(arguments, Identity(data.shape), data, options, data.axes)
    problems = parts.of_array(arguments, data)
    if len(problems.labels) > 1:
        raise ValueError(
            f"--joined solves one volume, but DATA has {len(problems.labels)}, from "
            f"{problems.labels[0]} on. Save each in a file of its own."
        )
    found = problems.measure(0)
    for note in found.notes:
        say(note)
    options = found.spaced(
        found.fitted(settings.options(arguments, found) | problems.options(0, found))
    )
    if options.pop("channel_axis", None) is not None:
        raise ValueError("--joined cannot honour --channel-axis; leave one of them out.")
    if found.shape == found.A.ishape:
        axes = problems.assemble(np.broadcast_to(0, (1, *found.shape)))[1]
        return _on_dask(arguments, found.A, found.b, options, axes)
    _say_margin(found.box)
    return _on_dask(arguments, found.A, found.b, options, None)


def of_scan(arguments: Namespace, scan: Scan) -> int:
    """The rows of a tomograph's detector are read and mended one at a time, as a stack's are."""
    if not scan.joined or not isinstance(model := scan.measure, Model):
        raise ValueError(
            "--joined needs a CT scan or an array; this file's slices are measured apart."
        )
    given = {name: v for name, v in model.given.items() if name not in (*cones.OPTIONS, "depth")}
    measure, labels = replace(model, given=given), [f"row {k}" for k in range(len(scan))]
    _, first, _ = first_sound(lambda row: measure(scan.data[row]), labels)
    options = settings.options(arguments, first)
    has_weights = options.get("weights") == "auto"

    @cache
    def say_once(note: str) -> None:
        say(note)

    def row(index: int, name: str) -> Array:
        """Its line integrals or its weights, with zeros where it has no sound measurement."""
        values = scan.data[index]
        if np.isnan(values).all():
            return np.zeros(values.shape, np.float32)
        found = measure(values)
        for note in first.notes:
            say_once(note)
        own = found.b if name == "b" else found.weights if has_weights else None
        own = np.ones(found.b.shape, np.float32) if own is None else to_host(own)
        mask = unmasked(found.A)[1]
        return (own if mask is None else filled(mask, values.shape, own)).astype(np.float32)

    def by_rows(name: str) -> Stored:
        def read(key: Any) -> Array:
            return np.stack([row(index, name) for index in range(len(scan))[key[1]]], axis=1)

        return Stored(A.oshape, np.dtype(np.float32), read)

    A, box = _of_volume(unmasked(first.A)[0], scan, model)
    has_margin = box and box[0].stop - box[0].start < A.ishape[0]
    if has_margin:
        _say_margin(box)
    options |= {"weights": by_rows("weights")}
    return _on_dask(arguments, A, by_rows("b"), options, None if has_margin else scan.axes)


def _of_volume(fan: Operator, scan: Scan, model: Model) -> tuple[Operator, tuple[slice, ...]]:
    """The projector, and the picture's box."""
    assert isinstance(fan, Radon)
    geometry, given, rows = fan.geometry, model.given, len(scan)
    beam = {
        name: getattr(geometry, name) for name in ("center", "detector_size", "source_distance")
    }
    if not given.get("cone"):
        return Radon((rows, *fan.ishape), geometry.angles, geometry.detectors, **beam), ()
    data, edges = (fan.oshape[0], rows, geometry.detectors), (scan.data[0], scan.data[rows - 1])
    cone = given["center_row"], given.get("depth"), edges, model.estimates["peak"]
    return cones.projector(data, fan.ishape, geometry.angles, *cone, **beam)


def _say_margin(box: tuple[slice, ...]) -> None:
    parts = ", ".join(f"{part.start}:{part.stop}" for part in box)
    say(f"x has a margin that only the model needs; the picture is x[{parts}]")


def _on_dask(
    arguments: Namespace, A: Operator, b: Any, options: dict[str, Any], axes: Axes | None
) -> int:
    given = {name: value for name, value in options.items() if value is not None}
    given |= {name: getattr(arguments, name) for name in ("slab", "scheduler", "workers")}
    resuming = f"{arguments.output} keeps what is done, and this command resumes it"
    try:
        result = gpucs.solve_volume(A, b, store=arguments.output, axes=axes, **given)
    except KeyboardInterrupt:
        say(f"interrupted; {resuming}")
        return INTERRUPTED
    status.hide()
    if not result.converged:
        say(resuming)
    if arguments.json:
        print(json.dumps(result.summary()))
    else:
        print(
            f"wrote {arguments.output}: {result.status}, gap {result.gap:.1e}, lam "
            f"{result.lam:.3g}, {result.seconds:.2f} s on {result.device}"
        )
    return INTERRUPTED if result.status == "interrupted" else exit_code([result.status])
