"""What a worker does with one slice."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.api.imaging import analysis, solve, tv
from gpucs.api.sparse import lasso
from gpucs.backend import Array, Shape, select, to_host
from gpucs.errors import ConvergenceWarning
from gpucs.instruments.base import Measurement, Model
from gpucs.operators import Operator
from gpucs.result import Result
from gpucs.stacks.origin import sketch

SOLVERS = {solver.__name__: solver for solver in (tv, solve, lasso, analysis)}


@dataclass(frozen=True)
class Reader:
    """The slices of `data` along an axis."""

    data: Any
    axis: int

    def __len__(self) -> int:
        return int(self.data.shape[self.axis])

    def __call__(self, index: int) -> Array:
        return to_host(checks.raw_array("data", self.data[(*[slice(None)] * self.axis, index)]))

    @property
    def shape(self) -> Shape:
        """That of one."""
        return tuple(n for k, n in enumerate(self.data.shape) if k != self.axis)

    @property
    def raw(self) -> Callable[[int], Array] | None:
        """What each is computed from, if that computation may round differently elsewhere."""
        return getattr(self.data, "raw", None) if self.axis == 0 else None

    def __str__(self) -> str:
        return f"{len(self)} slices of {self.shape} {np.dtype(self.data.dtype).name}"


class Solved(NamedTuple):
    x: Array
    facts: dict[str, Any]  # for the store
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Job:
    solver: str
    A: Operator | Callable[[Array], Measurement]
    options: dict[str, Any]

    def __call__(self, data: Array) -> Solved:
        job = self
        if isinstance(self.A, Model) and self.A.is_heavy:
            job = replace(self, A=replace(self.A, device=select(self.options["device"])))
        found = job.measure(data)
        result, options = self.solve(found), self.fitted(found)
        miss, size = found.residual(result.x, options)
        facts = result.summary() | {"residual": miss / (size or 1.0)}
        if self.is_opaque:
            facts["sketch"] = sketch(found, options.get("weights"))
        return Solved(found.picture(to_host(result.x)), facts, found.notes)

    @property
    def is_opaque(self) -> bool:
        """Whether A is a function of the user's, which is known only by what it gives."""
        return not isinstance(self.A, Operator | Model)

    def measure(self, data: Array) -> Measurement:
        if isinstance(self.A, Operator):
            return Measurement(self.A, data, lambda values, checked=True: values)
        return self.A(data)

    def fitted(self, found: Measurement) -> dict[str, Any]:
        options = found.fitted(self.options)
        return found.spaced(options) if self.solver in ("tv", "solve") else options

    def solve(self, found: Measurement, b: Array | None = None, **overrides: Any) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
            options = self.fitted(found) | overrides
            return SOLVERS[self.solver](found.A, found.b if b is None else b, **options)

    def blank(self, read: Reader) -> Array:
        """Zero data is solved at once, and shows bad settings here rather than in every slice."""
        found = self._any_measurement(read)
        result = self.solve(found, np.zeros_like(found.b), device="cpu", max_iter=0)
        return found.picture(to_host(result.x))

    def _any_measurement(self, read: Reader) -> Measurement:
        if isinstance(self.A, Operator):
            return self.measure(np.zeros(read.shape, read.data.dtype))
        errors = []
        for index in range(len(read)):
            try:
                return self.measure(read(index))
            except (ValueError, OSError) as error:
                errors.append(error)
        raise errors[0]
