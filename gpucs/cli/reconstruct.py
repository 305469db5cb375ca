"""`gpucs reconstruct`."""

import json
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpucs
from gpucs import checks
from gpucs import operators as ops
from gpucs.backend import Array
from gpucs.cli import model
from gpucs.cli.devices import chosen
from gpucs.cli.outcome import exit_code
from gpucs.errors import require
from gpucs.io import writing
from gpucs.io.reading import describe, locate
from gpucs.io.stored import Stored
from gpucs.plotting import figure
from gpucs.result import Result

SOLVERS = {"tv": "tv", "l1": "lasso", "wavelet": "analysis"}


def run(arguments: Namespace) -> int:
    model.check_flags(arguments)
    data = describe(arguments.data, arguments.decimal)
    return (_one if arguments.stack_axis is None else _stack)(arguments, data)


def _options(arguments: Namespace, A: ops.Operator) -> dict[str, Any]:
    names = ("lam", "sigma", "method", "tol", "max_iter", "max_time")
    options = {name: getattr(arguments, name) for name in names}
    options |= {"device": chosen(arguments), "progress": sys.stderr.isatty()}
    if arguments.lam is None and arguments.sigma is None:
        options["lam"] = "auto"
    if arguments.prior != "wavelet":
        return options | {"nonneg": arguments.nonneg}
    if arguments.nonneg:
        raise ValueError("--prior wavelet cannot honour --nonneg; use tv or l1.")
    return options | {"transform": ops.Wavelet(A.ishape)}


def _one(arguments: Namespace, data: Stored) -> int:
    values, output = checks.raw_array("DATA", data[...]), Path(arguments.output).expanduser()
    channels = list(np.moveaxis(values, -1, 0)) if data.colour else [values]
    measurement = model.build(arguments, channels[0])
    A, sources = measurement.A, (arguments.data, arguments.matrix, arguments.mask, arguments.maps)
    inputs = [locate(source)[0] for source in sources if source is not None]
    writing.check_output(output, A.ishape + (3,) * data.colour, data.colour, inputs)
    plot = _plot_path(arguments, output, inputs)
    measured = [checks.array("DATA", measurement.pick(channel)) for channel in channels]

    solve, options = getattr(gpucs, SOLVERS[arguments.prior]), _options(arguments, A)
    results: list[Result] = []
    for b in measured:
        if results and results[-1].status == "interrupted":  # the other colours get a few steps
            options |= {"lam": results[-1].lam, "sigma": None, "max_iter": 10}
        results.append(solve(A, b, **options))
    x = np.stack([result.x for result in results], axis=-1) if data.colour else results[0].x
    span = (0.0, 1.0) if data.unit_range and arguments.operator == "identity" else None
    writing.save(output, x, colour=data.colour, span=span)
    if plot is not None:
        drawing = figure(x, [r.history for r in results], results[0].criterion, data.colour)
        writing.write_atomically({plot: partial(drawing.savefig, format=plot.suffix[1:].lower())})

    worst = max(results, key=lambda result: result.gap)
    if arguments.json:
        each = {"channels": [result.summary() for result in results]} if data.colour else {}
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

    measurement = model.build(arguments, part(0))
    b = measurement.b
    slices = Stored(
        (data.shape[axis], *b.shape), b.dtype, lambda key: measurement.pick(part(key[0]))
    )
    result = gpucs.solve_stack(
        measurement.A,
        slices,
        store=arguments.output,
        solver=SOLVERS[arguments.prior],
        scheduler=arguments.scheduler,
        workers=arguments.workers,
        **_options(arguments, measurement.A),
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
