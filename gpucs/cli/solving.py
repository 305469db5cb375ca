"""Solving the parts of a command in turn, in this process, and keeping whatever gets done."""

import json
import math
import statistics
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpucs
from gpucs.backend import Array, status, to_host
from gpucs.backend.interrupts import ctrl_c_deferred
from gpucs.cli import flags, memory, settings
from gpucs.cli.outcome import INTERRUPTED, exit_code, say
from gpucs.cli.output import save_answer
from gpucs.cli.parts import Parts
from gpucs.errors import require
from gpucs.instruments import Measurement
from gpucs.instruments.base import listed
from gpucs.instruments.frames import files_of
from gpucs.io import writing
from gpucs.plotting import figure
from gpucs.result import Result

FAULTS = ValueError, OSError, MemoryError  # that may lie in one part alone
MANY_SLICES = 8
FEW_STEPS = 10  # for the other colours of a picture, after Ctrl-C


def first_sound(
    measure: Callable[[int], Measurement], labels: list[str]
) -> tuple[int, Measurement, dict[int, Exception]]:
    """The first part that can be measured, its measurement, and why those before it cannot."""
    errors: dict[int, Exception] = {}
    for index in range(len(labels)):
        try:
            return index, measure(index), errors
        except (ValueError, OSError) as error:
            errors[index] = error
    if len(set(map(str, errors.values()))) == 1:
        raise errors[0]
    raise ValueError(f"Nothing can be solved; in {labels[0]}: {errors[0]}")


class Run:
    """It checks its files and its memory at once. A part that is not solved is NaN."""

    def __init__(self, arguments: Namespace, parts: Parts) -> None:
        self.arguments, self.parts, count = arguments, parts, len(parts.labels)
        self.output = Path(arguments.output).expanduser()
        self.start, self.first, self.errors = first_sound(parts.measure, parts.labels)
        memory.require_room(arguments, self.first, count)
        x, self.axes = parts.assemble(np.broadcast_to(0, (count, *self.first.shape)))
        self.is_colour = self.axes.names[-1] == "colour"
        sources = (getattr(arguments, name) for name in flags.FILES)
        inputs = [*parts.files, *(file for source in sources for file in files_of(source))]
        writing.check_output(
            self.output, x.shape, self.is_colour, inputs, self.first.b.dtype.itemsize
        )
        self.plot = None if arguments.plot is None else self._plot_path(inputs)
        self.options = settings.options(arguments, self.first)
        if parts.varying is not None and not arguments.preview:
            settings.mention_spacing(arguments, parts.varying)
        self.pictures: dict[int, Array] = {}
        self.results: dict[int, Result] = {}  # without their x
        self.residuals: dict[int, tuple[float, float]] = {}
        self.said: set[str] = set()
        self.choices: dict[str, str] = {}  # flags for what gpucs chose, beside λ and the weights
        self.is_interrupted = False

    def _plot_path(self, inputs: list[Path]) -> Path:
        require("matplotlib", "plot", "--plot").use("agg")
        path = Path(self.arguments.plot or self.output.with_suffix(".plot.png")).expanduser()
        same = path.resolve() == self.output.resolve()
        if path.suffix.lower() not in (".png", ".pdf", ".svg") or same:
            raise ValueError(f"--plot is {path}; name a .png, .pdf or .svg other than the output.")
        writing.check_place(path, inputs)
        return path

    def __call__(self) -> int:
        count = len(self.parts.labels)
        if count > MANY_SLICES and flags.is_scan(self.arguments) and not self.arguments.preview:
            say(
                f"solving {count} slices in turn; with -o OUT.zarr they run on Dask, and can resume"
            )
        started = time.perf_counter()
        try:
            for done, index in enumerate(range(self.start, count)):
                if count > 1:
                    each = (time.perf_counter() - started) / done if done else 0.0
                    status.report_part(f"{index + 1} of {count}", each * (count - index - 1))
                self._attempt(index)
                if self.is_interrupted and not self.is_colour:
                    break
        except KeyboardInterrupt:
            if not self.pictures:
                raise
            self.is_interrupted = True
        if not self.pictures:
            raise self.errors[self.start]
        status.hide()
        with ctrl_c_deferred():
            return self._finish()

    def _attempt(self, index: int) -> None:
        try:
            found = self.first if index == self.start else self.parts.measure(index)
            for note in (note for note in found.notes if note not in self.said):
                say(note if index == self.start else f"{self.parts.labels[index]}: {note}")
            self.said.update(found.notes)
            self._solve(index, found)
        except FAULTS as error:
            if len(self.parts.labels) == 1:
                raise
            if index == self.start:
                self._require_sound_settings()
            self.errors[index] = error

    def _options(self, index: int, found: Measurement) -> dict[str, Any]:
        return found.fitted(self.options | self.parts.options(index, found))

    def _call(self, index: int, found: Measurement) -> tuple[Callable[..., Result], dict[str, Any]]:
        solver = getattr(gpucs, settings.SOLVERS[self.arguments.prior])
        options = self._options(index, found)
        is_spaced = solver in (gpucs.tv, gpucs.solve)
        return partial(solver, found.A), found.spaced(options) if is_spaced else options

    def _solve(self, index: int, found: Measurement) -> None:
        call, options = self._call(index, found)
        if self.is_interrupted:
            lam = next(reversed(self.results.values())).lam
            options |= {"lam": lam, "sigma": None, "max_iter": FEW_STEPS}
        result = call(found.b, **options)
        if found.sets is not None:
            self.choices["--map-sets"] = str(len(found.sets))
        if found.time_step is not None and "spacing" in options:
            steps = options["spacing"][-len(found.shape) :]
            self.choices.setdefault("--spacing", ",".join(f"{step:.6g}" for step in steps))
        self.is_interrupted |= result.status == "interrupted"
        with ctrl_c_deferred():
            self.pictures[index] = found.picture(to_host(result.x))
            self.results[index] = replace(result, x=None)
            self.residuals[index] = found.residual(result.x, options)

    def _require_sound_settings(self) -> None:
        """Zero data is solved at once. What fails there would fail in every part."""
        call, options = self._call(self.start, self.first)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            call(
                np.zeros_like(to_host(self.first.b)), **options | {"max_iter": 0, "progress": False}
            )

    def _finish(self) -> int:
        results, labels = self.results, self.parts.labels
        some = next(iter(self.pictures.values()))
        pictures = np.full((len(labels), *some.shape), np.nan, some.dtype)
        for index, picture in self.pictures.items():
            pictures[index] = picture
        x, axes = self.parts.assemble(pictures)
        save_answer(self.output, x, axes, self.parts.source, self.arguments.spacing)
        self._name_what_is_missing()
        self._say_how_to_repeat()
        self._report(x)
        if self.is_interrupted:
            return INTERRUPTED
        return exit_code([*(r.status for r in results.values()), *("failed" for _ in self.errors)])

    def _name_what_is_missing(self) -> None:
        labels, mark = self.parts.labels, "black" if self.output.suffix.lower() == ".png" else "NaN"
        causes: dict[str, list[str]] = {}
        for index in sorted(set(range(len(labels))) - self.pictures.keys()):
            cause = str(self.errors.get(index, "the run was interrupted")) or "out of memory"
            causes.setdefault(cause, []).append(labels[index])
        for cause, missing in causes.items():
            verb = "is" if len(missing) == 1 else "are"
            say(f"{listed(missing)} {verb} not solved, and {mark} in the output: {cause}")
        short = [labels[k] for k, result in self.results.items() if not result.converged]
        if short and len(labels) > 1:
            say(f"{listed(short)} did not converge")

    def _say_how_to_repeat(self) -> None:
        lams = [result.lam for result in self.results.values() if result.lam]
        if not settings.is_automatic(self.arguments) or not lams or self.is_interrupted:
            return
        weights = "--weights auto " if self.options.get("weights") == "auto" else ""
        others = "".join(f"{flag} {value} " for flag, value in self.choices.items())
        again = f"{others}{weights}--lam {statistics.median(lams):.6g}"
        if len(lams) == 1:
            say(f"to repeat this run without choosing lam, pass {again}")
        else:
            span = f"from {min(lams):.3g} to {max(lams):.3g}"
            say(f"chose lam {span}; for the same in all, pass {again}")

    def _residual(self) -> float:
        misses, sizes = zip(*self.residuals.values(), strict=True)
        return math.hypot(*misses) / (math.hypot(*sizes) or 1.0)

    def _report(self, x: Array) -> None:
        results = list(self.results.values())
        worst = max(results, key=lambda result: (not result.converged, result.gap))
        residual = self._residual()
        facts = worst.summary() | {"residual": residual}
        if self.is_interrupted or self.errors:
            facts |= {
                "converged": False,
                "status": "interrupted" if self.is_interrupted else "failed",
            }
        if (plot := self.plot) is not None:
            drawing = figure(x, [r.history for r in results], worst.criterion, self.is_colour)
            writing.write_atomically(
                {plot: partial(drawing.savefig, format=plot.suffix[1:].lower())}
            )
        if not self.arguments.json:
            seconds = sum(result.seconds for result in results)
            print(
                f"wrote {self.output}: {facts['status']}, gap {worst.gap:.1e}, lam "
                f"{worst.lam or 0:.3g}, residual {residual:.2g}, {seconds:.2f} s on {worst.device}"
            )
            return
        if len(self.parts.labels) > 1:
            facts[self.parts.kind] = [
                self._summary(index) for index in range(len(self.parts.labels))
            ]
        print(json.dumps(facts))

    def _summary(self, index: int) -> dict[str, Any]:
        if index in self.results:
            miss, size = self.residuals[index]
            return self.results[index].summary() | {"residual": miss / (size or 1.0)}
        if index in self.errors:
            return {"converged": False, "status": "failed", "error": str(self.errors[index])}
        return {"converged": False, "status": "pending"}
