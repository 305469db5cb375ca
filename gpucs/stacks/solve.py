"""`solve_stack`."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.api.call import warn
from gpucs.api.imaging import analysis, tv
from gpucs.api.sparse import lasso
from gpucs.backend import Array, Shape, devices, threads, to_host
from gpucs.errors import ConvergenceWarning
from gpucs.instruments import Measurement
from gpucs.io.reading import describe
from gpucs.io.store import Store
from gpucs.operators import Operator, as_operator
from gpucs.stacks.origin import CURE, FUNCTIONS, LIMITS, Origin, digest

SOLVERS = {solver.__name__: solver for solver in (tv, lasso, analysis)}

Reader = Callable[[int], Array]


@dataclass(frozen=True)
class StackResult:
    """`x` is a Zarr array with the slices first, read on indexing. A failed slice is NaN there."""

    x: Any
    gap: Array
    status: list[str]
    errors: dict[int, str] = field(default_factory=dict)  # why each failed slice did

    @property
    def converged(self) -> bool:
        return all(status == "converged" for status in self.status)


@dataclass(frozen=True)
class _Job:
    solver: str
    A: Operator | Callable[[Array], Measurement]
    options: dict[str, Any]

    def __call__(self, data: Array) -> tuple[Array, dict[str, Any]]:
        return self._solve(*self._problem(data))

    def blank(self, read: Reader, shape: Shape, dtype: Any) -> Array:
        """Zero data is solved at once, and shows bad settings here rather than in every slice."""
        A, b, box = self._problem(
            np.zeros(shape, dtype) if isinstance(self.A, Operator) else read(0)
        )
        return self._solve(A, np.zeros_like(b), box, device="cpu", max_iter=0)[0]

    def _problem(self, data: Array) -> tuple[Operator, Array, Any]:
        if isinstance(self.A, Operator):
            return self.A, data, ()
        return (found := self.A(data)).A, found.b, found.box

    def _solve(self, A: Operator, b: Array, box: Any, **overrides: Any) -> tuple[Array, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
            result = SOLVERS[self.solver](A, b, **self.options | overrides)
        return to_host(result.x)[box], result.summary()


def solve_stack(
    A: Any,
    data: Any,
    lam: Any = None,
    *,
    store: str | os.PathLike[str],
    axis: int = 0,
    solver: str = "tv",
    scheduler: Any = None,
    workers: int | None = None,
    threads_per_worker: int | None = None,
    progress: bool = False,
    **options: Any,
) -> StackResult:
    """Call `solver` ("tv", "lasso" or "analysis") with A, `lam` and `options` on each slice.

    A may instead be a function from a slice to its `instruments.Measurement`, such as a scan's
    `measure`. Each slice then has its own operator, and its picture is stored.

    `data` is a file's name, or anything with a shape that can be sliced along `axis`; it is read a
    slice at a time. Results go to the Zarr `store` as they finish, and a rerun resumes from there.
    `scheduler` is a Dask address or Client. Without one, a local cluster starts with `workers`
    processes: by default one for each GPU if `device` asks for GPUs, else one for each core.
    """
    from gpucs.stacks import cluster

    if options.get("callback") is not None:
        raise ValueError("solve_stack cannot honour callback; watch the store's statuses instead.")
    if scheduler is not None and workers is not None:
        raise ValueError("workers sizes a local cluster, so cannot be used with scheduler.")
    data = describe(data) if isinstance(data, str | os.PathLike) else data
    data = data if hasattr(data, "shape") else checks.raw_array("data", data)
    dims = len(data.shape)
    if not isinstance(axis, int) or not -dims <= axis < dims or not data.shape[axis]:
        raise ValueError(
            f"axis is {axis!r}, but data has shape {data.shape}; name an axis with slices."
        )
    count = data.shape[axis]

    def read(index: int) -> Array:
        return to_host(checks.raw_array("data", data[(*[slice(None)] * (axis % dims), index)]))

    device = devices.requested(options.pop("device", None)) or "cpu"
    gpus = []
    if scheduler is None:
        devices.select(device)  # so that a missing GPU is reported before any worker starts
        gpus = cluster.visible_gpus(device)
        device = "cuda" if gpus else "cpu"
    workers = checks.count(
        "workers", len(gpus) or min(count, threads.count()) if workers is None else workers
    )
    if threads_per_worker is None:
        threads_per_worker = 1 if scheduler is not None else max(1, threads.count() // workers)
    threads_per_worker = checks.count("threads_per_worker", threads_per_worker)

    checks.choice("solver", solver, SOLVERS)
    job = _Job(
        solver,
        A if isinstance(A, FUNCTIONS) else as_operator(A),
        {"lam": lam, **options, "device": device},
    )
    each = tuple(n for k, n in enumerate(data.shape) if k != axis % dims)
    with cluster.ctrl_c_deferred():  # a solve would take it to be meant for itself alone
        x = job.blank(read, each, data.dtype)
    origin = Origin(
        {"solver": solver, "A": job.A, "lam": lam, **options}
        | {"data": f"{count} slices of {each} {np.dtype(data.dtype).name}"}
    )
    environments = cluster.worker_environments(workers, gpus, threads_per_worker)
    run = partial(cluster.run_all, job, scheduler, environments, threads_per_worker)
    results = Store(Path(store).expanduser(), count, x.shape, x.dtype, origin.record)
    with results.locked():
        origin.require_same(results)
        todo = _unfinished(results, read, origin.allows_more(results))
        errors = _solve(results, todo, read, run, progress) if todo else {}
        results.set_origin(origin.record)
        gaps, statuses = results.arrays["gap"][:], results.statuses()
    result = StackResult(results.arrays["x"], gaps, statuses, errors)
    if short := [k for k, status in enumerate(result.status) if status != "converged"]:
        first = errors.get(short[0], result.status[short[0]])
        warn(f"{len(short)} of {count} slices did not converge, first slice {short[0]}: {first}")
    return result


def _unfinished(results: Store, read: Reader, more_allowed: bool) -> list[int]:
    """The slices still to solve, if the finished ones come from this data."""
    todo, lost = [], []
    for index in range(results.count):
        if (kept := results.finished(index)) is None:
            lost.append(index)
        elif kept.digest != digest(b := read(index)):
            raise ValueError(
                f"{results.path} was made from other data: slice {index} differs. {CURE}"
            )
        elif kept.is_blank and b.any():  # as a crash can leave a file, and else quick to solve
            lost.append(index)
        elif more_allowed and kept.status in LIMITS:
            todo.append(index)
    for index in lost:
        results.forget(index)
    return sorted(todo + lost)


def _solve(
    results: Store, todo: list[int], read: Reader, run: Callable[..., Any], progress: bool
) -> dict[int, str]:
    """Record each slice as it finishes, and return why the failed ones did."""
    from tqdm.auto import tqdm

    errors: dict[int, str] = {}

    def fail(index: int, error: BaseException) -> None:
        errors[index] = f"{type(error).__name__}: {error}"
        if results.finished(index) is None:  # an answer that ended short is better than none
            results.mark(index, "failed")

    def slices() -> Iterator[tuple[tuple[int, bytes], Array]]:
        for index in todo:
            try:
                b = read(index)
            except (ValueError, OSError) as error:
                fail(index, error)
            else:
                yield (index, digest(b)), b

    with closing(run(slices())) as finished:
        for (index, source), outcome in tqdm(finished, "slices", len(todo), disable=not progress):
            if isinstance(outcome, BaseException):
                fail(index, outcome)
            else:
                results.record(index, source, *outcome)
    return errors
