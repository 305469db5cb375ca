"""`gpucs reconstruct`."""

import json
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpucs
from gpucs import checks
from gpucs.backend import Array
from gpucs.cli import model, settings
from gpucs.cli.outcome import exit_code
from gpucs.cli.output import save_answer
from gpucs.errors import require
from gpucs.instruments import Measurement
from gpucs.instruments.channels import together
from gpucs.io import writing
from gpucs.io.reading import describe, locate
from gpucs.io.stored import Stored
from gpucs.plotting import figure
from gpucs.result import Result


def run(arguments: Namespace) -> int:
    model.check_flags(arguments)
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


def _measure(arguments: Namespace, values: Array) -> tuple[Measurement, dict[str, Any]]:
    """The measurement of one image, and the arguments of its call."""
    if arguments.channel_axis is None:
        measurement = model.build(arguments, values)
        return measurement, settings.options(arguments, measurement)
    axis = checks.axis("--channel-axis", arguments.channel_axis, values.shape, "one image's DATA")
    measurement, in_x = together(model.build(arguments, values.take(0, axis)), values, axis)
    return measurement, settings.options(arguments, measurement) | {"channel_axis": in_x}


def _one(arguments: Namespace, data: Stored) -> int:
    values, output = checks.raw_array("DATA", data[...]), Path(arguments.output).expanduser()
    apart = data.colour and arguments.channel_axis is None
    if data.colour and arguments.channel_axis not in (None, -1, values.ndim - 1):
        raise ValueError("DATA is a colour picture, whose channels are last: --channel-axis -1.")
    channels = list(np.moveaxis(values, -1, 0)) if apart else [values]
    measurement, options = _measure(arguments, channels[0])
    A, extras = measurement.A, settings.per_measurement(arguments)
    files = ["data", "matrix", "mask", "maps", *(name for name, v in extras.items() if v.ndim)]
    inputs = [locate(source)[0] for name in files if (source := getattr(arguments, name))]
    writing.check_output(output, A.ishape + (3,) * apart, data.colour, inputs, values.itemsize)
    plot = _plot_path(arguments, output, inputs)
    measured = []
    for k, channel in enumerate(channels):
        own = {n: v[..., k] if apart and v.shape == values.shape else v for n, v in extras.items()}
        b = checks.array("DATA", measurement.pick(channel), finite="weights" not in extras)
        measured.append((b, settings.picked(own, measurement)))

    if options["sigma"] is not None:  # it is the norm of all the noise
        options["sigma"] /= len(channels) ** 0.5
    solve = getattr(gpucs, settings.SOLVERS[arguments.prior])
    results: list[Result] = []
    for b, more in measured:
        if results and results[-1].status == "interrupted":  # the other colours get a few steps
            options |= {"lam": results[-1].lam, "sigma": None, "max_iter": 10}
        results.append(solve(A, b, **options, **more))
    x = np.stack([result.x for result in results], axis=-1) if apart else results[0].x
    save_answer(output, x, data, restored=arguments.operator == "identity")
    if plot is not None:
        drawing = figure(x, [r.history for r in results], results[0].criterion, data.colour)
        writing.write_atomically({plot: partial(drawing.savefig, format=plot.suffix[1:].lower())})

    worst = max(results, key=lambda result: result.gap)
    if arguments.json:
        each = {"channels": [result.summary() for result in results]} if apart else {}
        print(json.dumps(worst.summary() | each))
    else:
        print(
            f"wrote {output}: {worst.status}, gap {worst.gap:.1e}, lam {worst.lam or 0:.3g}, "
            f"{sum(result.seconds for result in results):.2f} s on {worst.device}"
        )
    return exit_code(result.status for result in results)


def _plot_path(arguments: Namespace, output: Path, inputs: list[Path]) -> Path | None:
    if arguments.plot is None:
        return None
    require("matplotlib", "plot", "--plot").use("agg")
    path = Path(arguments.plot or output.with_suffix(".plot.png")).expanduser()
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path.resolve() == output.resolve():
        raise ValueError(f"--plot is {path}; name a .png, .pdf or .svg file other than the output.")
    writing.check_place(path, inputs)
    return path


def _stack(arguments: Namespace, data: Stored) -> int:
    axis, dims = arguments.stack_axis, len(data.shape)
    if not -dims <= axis < dims or dims < 2:
        raise ValueError(f"--stack-axis is {axis}, but DATA has shape {data.shape}.")
    if Path(arguments.output).suffix.lower() != ".zarr":
        raise ValueError("A stack's results go to a Zarr store; end the name after -o with .zarr.")
    if arguments.plot is not None or (data.colour and axis % dims != dims - 1):
        raise ValueError(
            "A stack cannot be plotted or in colour; leave out --plot, or pass one colour."
        )

    def part(index: int) -> Array:
        return data[(*[slice(None)] * (axis % dims), index)]

    measurement, options = _measure(arguments, part(0))
    b, extras = measurement.b, settings.per_measurement(arguments)
    slices = Stored(
        (data.shape[axis], *b.shape), b.dtype, lambda key: measurement.pick(part(key[0]))
    )
    result = gpucs.solve_stack(
        measurement.A,
        slices,
        store=arguments.output,
        solver=settings.SOLVERS[arguments.prior],
        scheduler=arguments.scheduler,
        workers=arguments.workers,
        **options,
        **settings.picked(extras, measurement),
    )
    if arguments.json:
        gaps = [None if np.isnan(gap) else gap for gap in result.gap]
        print(
            json.dumps(
                {
                    "converged": result.converged,
                    "status": result.status,
                    "gap": gaps,
                    "errors": result.errors,
                }
            )
        )
    else:
        done = result.status.count("converged")
        print(f"wrote {arguments.output}: {done} of {len(result.status)} slices converged")
    return exit_code(result.status)
