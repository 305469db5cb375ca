"""Running the solves of `gpucs reconstruct`, in this process or on Dask, and reporting them."""

import json
from argparse import Namespace
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpucs
from gpucs.backend import Array, Shape
from gpucs.cli import model, settings
from gpucs.cli.outcome import exit_code
from gpucs.errors import require
from gpucs.instruments import Measurement
from gpucs.io import writing
from gpucs.io.reading import locate
from gpucs.plotting import figure
from gpucs.result import Result


class Job:
    """It checks its files at once. The answer has the axes `more` beside those of a picture."""

    def __init__(
        self, arguments: Namespace, first: Measurement, more: Shape, colour: bool = False
    ) -> None:
        self.arguments, self.colour = arguments, colour
        self.output = Path(arguments.output).expanduser()
        sources = (getattr(arguments, name) for name in (*model.FILES, "weights", "background"))
        inputs = [locate(source)[0] for source in sources if isinstance(source, str)]
        shape = first.picture(np.broadcast_to(0, first.A.ishape)).shape + more
        writing.check_output(self.output, shape, colour, inputs, first.b.itemsize)
        self.plot = None if arguments.plot is None else self._plot_path(inputs)
        self.results: list[Result] = []

    def _plot_path(self, inputs: list[Path]) -> Path:
        require("matplotlib", "plot", "--plot").use("agg")
        path = Path(self.arguments.plot or self.output.with_suffix(".plot.png")).expanduser()
        same = path.resolve() == self.output.resolve()
        if path.suffix.lower() not in (".png", ".pdf", ".svg") or same:
            raise ValueError(f"--plot is {path}; name a .png, .pdf or .svg other than the output.")
        writing.check_place(path, inputs)
        return path

    def solve(self, parts: Iterable[tuple[Measurement, Any]], options: Any) -> list[Array]:
        """The picture of each measurement, which comes with any arguments of its own."""
        call, pictures = getattr(gpucs, settings.SOLVERS[self.arguments.prior]), []
        for measurement, own in parts:
            self.results.append(result := call(measurement.A, measurement.b, **options, **own))
            pictures.append(measurement.picture(result.x))
            if result.status == "interrupted":  # the others get a few steps
                options = options | {"lam": result.lam, "sigma": None, "max_iter": 10}
        return pictures

    def report(self, x: Array, parts: str) -> int:
        results, worst = self.results, max(self.results, key=lambda result: result.gap)
        if (plot := self.plot) is not None:
            drawing = figure(x, [r.history for r in results], worst.criterion, self.colour)
            writing.write_atomically(
                {plot: partial(drawing.savefig, format=plot.suffix[1:].lower())}
            )
        if self.arguments.json:
            each = {parts: [result.summary() for result in results]} if len(results) > 1 else {}
            print(json.dumps(worst.summary() | each))
        else:
            seconds = sum(result.seconds for result in results)
            print(
                f"wrote {self.output}: {worst.status}, gap {worst.gap:.1e}, "
                f"lam {worst.lam or 0:.3g}, {seconds:.2f} s on {worst.device}"
            )
        return exit_code(result.status for result in results)


def is_store(arguments: Namespace) -> bool:
    return Path(arguments.output).suffix.lower() == ".zarr"


def on_dask(arguments: Namespace, A: Any, data: Any, options: dict[str, Any]) -> int:
    if arguments.plot is not None:
        raise ValueError("A stack cannot be plotted; leave out --plot.")
    cluster = {"scheduler": arguments.scheduler, "workers": arguments.workers}
    solver = settings.SOLVERS[arguments.prior]
    result = gpucs.solve_stack(A, data, store=arguments.output, solver=solver, **cluster, **options)
    if arguments.json:
        gaps = [None if np.isnan(gap) else gap for gap in result.gap]
        facts = {"converged": result.converged, "status": result.status, "gap": gaps}
        print(json.dumps(facts | {"errors": result.errors}))
    else:
        done = result.status.count("converged")
        print(f"wrote {arguments.output}: {done} of {len(result.status)} slices converged")
    return exit_code(result.status)
