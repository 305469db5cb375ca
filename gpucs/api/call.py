"""What all the calls share: their common options, and the way from input to `Result`."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.api.options import Options
from gpucs.backend import (
    Array,
    Device,
    Shape,
    compiling,
    complex_type,
    device_of,
    is_complex,
    memory,
    real_type,
    select,
    status,
    threads,
)
from gpucs.driver import Clock, Limits, Run
from gpucs.errors import ConvergenceWarning, NonFiniteError
from gpucs.methods.base import Method
from gpucs.operators import Operator
from gpucs.problems.base import Point, Problem
from gpucs.result import Result

ADVICE = {
    "max_iter": "Raise max_iter or tol.",
    "max_time": "Raise max_time or tol.",
    "stalled": "Rounding halted progress; raise tol, or use dtype='float64'.",
}


def precise_tol(dtype: np.dtype) -> float:
    return 1e-6 if real_type(dtype) == np.float64 else 1e-4


def _plain(x: Array, put: Callable[[Array], Array], **fields: Any) -> Result:
    return Result(put(x), **fields)


@dataclass(frozen=True)
class Report:
    """What a `Result` holds beside the figures of its run."""

    criterion: str = "duality gap"
    lam: Any = None
    package: Callable[..., Result] = _plain  # from x, a way to move arrays home, and the fields


class Call:
    """One call of the library. `inputs` decide the device if nothing else does; the first is b."""

    def __init__(self, name: str, options: Options, *inputs: Any) -> None:
        self.name, self.options, self.clock = name, options, Clock()
        for key in options.keys() - Options.__annotations__.keys():
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"{name}() has no argument {key!r}; its common options are {known}.")
        for key, check in (("tol", checks.number), ("max_time", checks.number)):
            if options.get(key) is not None:
                check(key, options.get(key))
        if options.get("max_iter") is not None:
            checks.count("max_iter", options.get("max_iter"), zero=True)
        if options.get("callback") is not None and not callable(options.get("callback")):
            raise TypeError("callback must be a function that takes a Result.")
        checks.flag("progress", options.get("progress", False))
        self.asked_type = _checked_dtype(options.get("dtype"))
        places = [checks.adopted(value) for value in inputs]
        self.home: Device = device_of(places[0])
        self.device: Device = select(options.get("device"), *places)
        self.tally = [0]  # of products with A and Aᴴ

    @contextmanager
    def active(self) -> Iterator[None]:
        """Work on the chosen device."""
        memory.keep_freed_pages()
        progress, count = self.options.get("progress", False), threads.count()  # not for each pass
        with (
            self.device.active(),
            compiling.watched(progress),
            status.shown(progress),
            threads.limited(count),
        ):
            yield

    @contextmanager
    def rescuing(self, report: Report) -> Iterator[None]:
        """Let a failure in mid-run carry the best result before it."""
        try:
            yield
        except NonFiniteError as error:
            if isinstance(error.result, Run):
                error.result = self._describe(error.result, report, self.home)
            raise

    def count(self, products: int) -> None:
        self.tally[0] += products

    def recount(self) -> None:
        """Count products from zero again."""
        self.tally[0] = 0

    def array(self, name: str, value: Any, finite: bool = True) -> Array:
        return self.device.put(checks.array(name, value, finite))

    def answer_type(self, *given: Any, complex_: bool = False) -> np.dtype:
        """The dtype of x, from the precisions of the inputs unless one was asked for."""
        asked = self.asked_type
        precision = real_type(asked or np.result_type(*(d for d in given if d is not None)))
        return complex_type(precision) if complex_ else precision

    def start(self, shape: Shape, dtype: np.dtype) -> Point | None:
        if self.options.get("x0") is None:
            return None
        x0 = checks.fit("x0", self.array("x0", self.options.get("x0")), shape, "x")
        if is_complex(x0) and dtype.kind != "c":
            raise ValueError("x0 is complex, but x is real here; pass x0.real.")
        return Point(x0.astype(np.result_type(dtype, np.float64)))

    def method(
        self, known: Mapping[str, Method], problem: Any, auto: Callable[[], Method]
    ) -> Method:
        method: Any = self.options.get("method", "auto")
        if type(method) not in map(type, known.values()):
            checks.choice("method", method, ["auto", *known])
            method = auto() if method == "auto" else known[method]
        if (fault := method.refuse(problem)) is not None:
            raise ValueError(f"method {method.name!r} cannot honour {fault}. Use method='auto'.")
        return method

    def limits(self, default_tol: float) -> Limits:
        options, max_iter = self.options, self.options.get("max_iter")
        return Limits(
            tol=float(options.get("tol") or default_tol),
            max_iter=None if max_iter is None else int(max_iter),
            clock=self.clock,
            max_time=float(options.get("max_time") or math.inf),
            is_reported=options.get("progress", False),
        )

    def run(
        self, problem: Problem, method: Method, limits: Limits, start: Point | None, report: Report
    ) -> Run:
        """The run that the user's callback watches."""
        if callback := self.options.get("callback"):
            ours = limits.callback or (lambda run: None)

            def both(run: Run) -> Any:
                return ours(run) or callback(self._describe(run, report, self.device))

            limits = replace(limits, callback=both)
        with self.rescuing(report):
            return Run(problem, method, limits).finish(start)

    def _describe(self, run: Run, report: Report, device: Device) -> Result:
        x = run.best.x
        return report.package(
            x.copy() if run.status == "running" and not run.best.is_the_only_x else x,
            device.put,
            objective=float(run.best.objective),
            gap=float(run.best.gap),
            converged=run.best.meets(run.limits.tol),
            status=run.status,
            iterations=run.progress.iterations,
            matvecs=self.tally[0],
            lam=run.lam or report.lam,
            method=run.name,
            device=str(self.device),
            seconds=run.limits.clock.seconds,
            criterion=report.criterion,
            history=tuple(run.history),
        )

    def result(self, run: Run, report: Report) -> Result:
        result = self._describe(run, report, self.home)
        if not result.converged:
            tol = run.limits.tol * run.best.unit
            warn(
                f"{self.name} stopped ({result.status}) after {result.iterations} iterations with "
                f"its {result.criterion} at {result.gap:.2g}, above tol={tol:g}. The "
                f"result holds its best point. {ADVICE.get(result.status, '')}".rstrip()
            )
        return result


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn from the line of the user's code that made the call."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parent.parent)
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    with status.cleared():
        warnings.warn(message, category, stacklevel=level)


def home_of(A: Any) -> Any:
    """Whatever shows where an operator's entries live."""
    return A.matrix.home if isinstance(A, Operator) and A.matrix is not None else A


def _checked_dtype(dtype: Any) -> np.dtype | None:
    try:
        if dtype is None or np.dtype(dtype).char in "fdFD":
            return None if dtype is None else np.dtype(np.dtype(dtype).char)
    except TypeError:
        pass
    raise ValueError(f"dtype is {dtype!r}; use float32, float64, complex64 or complex128.")
