"""`solve_stack`."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.api.call import warn
from gpucs.backend import Array, devices, threads
from gpucs.backend.interrupts import ctrl_c_deferred
from gpucs.instruments.base import Model, listed
from gpucs.io.axes import Axes
from gpucs.io.reading import describe
from gpucs.io.store import Store
from gpucs.operators import as_operator
from gpucs.stacks import format_one
from gpucs.stacks.job import SOLVERS, Job, Reader, Solved
from gpucs.stacks.origin import LIMITS, Origin, alike, digest, refusal, sketch

FUNCTIONS = partial, FunctionType, MethodType, Model  # other libraries' operators can be called too


@dataclass(frozen=True)
class StackResult:
    """What `solve_stack` returns.

    Parameters
    ----------
    x : Zarr array
        The answers, with the slices first. Indexing reads them. A slice that failed is NaN.
    gap : array
        Each slice's relative duality gap.
    status : list of str
        Each slice's status, such as "converged" or "failed".
    errors : dict
        Why each failed slice did, by its index.
    notes : dict
        What was guessed or doubted in each slice that this call solved.
    residual : array or None
        Each slice's ‖Ax − b‖/‖b‖. A store of format 1 has none.
    """

    x: Any
    gap: Array
    status: list[str]
    errors: dict[int, str] = field(default_factory=dict)
    notes: dict[int, tuple[str, ...]] = field(default_factory=dict)
    residual: Array | None = None

    @property
    def converged(self) -> bool:
        return all(status == "converged" for status in self.status)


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
    axes: Axes | None = None,
    **options: Any,
) -> StackResult:
    """Solve many slices or frames in parallel on Dask, each as a problem of its own.

    The answers go to a Zarr store as they finish, and the same call resumes an interrupted run. In
    a script, call it under `if __name__ == "__main__":`, since the workers import that script.

    Parameters
    ----------
    A : operator, matrix or callable
        The operator that all slices share. Or a function from a slice to its
        `instruments.Measurement`, such as a scan's `measure`; each slice's picture is then stored.
    data : array or path
        A file, or anything with a shape that can be sliced. It is read a slice at a time.
    lam : float or "auto"
        The regularisation weight λ. "auto" chooses one for each slice.
    store : str or path
        The Zarr folder for the answers.
    axis : int
        The axis of `data` along which the slices lie.
    solver : {"tv", "lasso", "analysis", "solve"}
        The call that solves a slice.
    scheduler : str or distributed.Client, optional
        Your own cluster. By default a local one starts.
    workers : int, optional
        The processes of the local cluster. By default there is one for each GPU if `device` asks
        for GPUs, and else one for each core.
    threads_per_worker : int, optional
        By default the cores are shared out evenly; on your own cluster each worker uses one.
    progress : bool
        Whether to show how many slices are done.
    axes : Axes, optional
        A scan's axes, for the store to keep.
    **options
        For the solver, such as `sigma`, `nonneg`, `tol` and `device`. Where A is a function,
        `weights="auto"` takes those of each measurement.

    Returns
    -------
    StackResult
        With the answers `x`, and each slice's `gap` and `status`.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> frames = np.random.default_rng(0).random((3, 16, 16))
    >>> A = gpucs.operators.Identity((16, 16))
    >>> result = gpucs.solve_stack(A, frames, 0.1, store="frames.zarr", workers=1)
    >>> result.converged, result.x.shape
    (True, (3, 16, 16))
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
    read = Reader(data, axis % dims)
    count = len(read)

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
    A = A if isinstance(A, FUNCTIONS) else as_operator(A)
    job = Job(solver, A, {"lam": lam, **options, "device": device})
    with ctrl_c_deferred():  # a solve would take it to be meant for itself alone
        x = job.blank(read)
    origin = Origin({"solver": solver, "A": A, "lam": lam, **options, "data": str(read)})
    environments = cluster.worker_environments(workers, gpus, threads_per_worker)
    results = Store(Path(store).expanduser(), count, x.shape, x.dtype, origin.record)
    with results.locked():
        if results.format == 1:
            job, read, origin = format_one.resumed(results, job, read)
        else:
            origin.require_same(results)
            job = _resumed(results, job, read, x.shape, axes)
        run = partial(cluster.run_all, job, scheduler, environments, threads_per_worker)
        todo = _unfinished(results, read, origin.allows_more(results))
        errors, notes = _solve(results, todo, read, run, progress) if todo else ({}, {})
        results.set_origin(origin.record)
        gaps, statuses = results.arrays["gap"][:], results.statuses()
        residual = results.arrays["residual"][:] if "residual" in results.facts else None
    if short := [k for k, status in enumerate(statuses) if status != "converged"]:
        first = errors.get(short[0], statuses[short[0]])
        warn(
            f"{len(short)} of {count} slices did not converge ({listed(short)}), first slice "
            f"{short[0]}: {first}"
        )
    return StackResult(results.arrays["x"], gaps, statuses, errors, notes, residual)


def _resumed(results: Store, job: Job, read: Reader, shape: Any, axes: Axes | None) -> Job:
    """The job with the store's estimates, if its finished slices come from this data and this A."""
    finished = [index for index in range(len(results)) if results.finished(index) is not None]
    for index in finished:
        if results.arrays["digest"][index].tobytes() != digest((read.raw or read)(index)):
            raise refusal(results, index)
        if job.is_opaque:
            found, old = job.measure(read(index)), results.arrays["sketch"][index]
            if np.isnan(old).any():
                results.forget(index)
            elif not alike(old, sketch(found, job.fitted(found).get("weights"))):
                raise refusal(results, "A")
    kept = results.estimates() if isinstance(job.A, Model) and finished else None
    fits = results.arrays["x"].shape[1:] == shape
    if axes is not None and fits:  # a header may have been mended
        results.set_axes(axes)
    if isinstance(job.A, Model) and kept is not None:
        return replace(job, A=replace(job.A, estimates=kept))
    if not fits:
        raise refusal(results, "A")
    if isinstance(job.A, Model):
        results.set_estimates(job.A.estimates)
    return job


def _unfinished(results: Store, read: Reader, more_allowed: bool) -> list[int]:
    todo, lost = [], []
    for index in range(len(results)):
        # A crash can leave a file of zeros. If they are the answer, that is quick to solve.
        if (kept := results.finished(index)) is None or (kept.is_blank and read(index).any()):
            lost.append(index)
        elif more_allowed and kept.status in LIMITS:
            todo.append(index)
    for index in lost:
        results.forget(index)
    return sorted(todo + lost)


def _solve(
    results: Store, todo: list[int], read: Reader, run: Callable[..., Any], progress: bool
) -> tuple[dict[int, str], dict[int, tuple[str, ...]]]:
    """Record each slice as it finishes. Return why the failed ones did, and the others' notes."""
    from tqdm.auto import tqdm

    errors: dict[int, str] = {}
    notes: dict[int, tuple[str, ...]] = {}
    shape = results.arrays["x"].shape[1:]

    def fail(index: int, error: BaseException) -> None:
        errors[index] = f"{type(error).__name__}: {error}"
        if results.finished(index) is None:  # an answer that ended short is better than none
            results.mark(index, "failed")

    def slices() -> Iterator[tuple[tuple[int, bytes], Array]]:
        for index in todo:
            try:
                b = read(index)
                source = digest(b if read.raw is None else read.raw(index))
            except (ValueError, OSError) as error:
                fail(index, error)
            else:
                yield (index, source), b

    with closing(run(slices())) as finished:
        for (index, source), outcome in tqdm(finished, "slices", len(todo), disable=not progress):
            if not isinstance(outcome, Solved):
                fail(index, outcome)
            elif outcome.x.shape != shape:
                fail(index, ValueError(f"its picture has shape {outcome.x.shape}, not {shape}"))
            else:
                results.record(index, source, outcome.x, outcome.facts)
                notes |= {index: outcome.notes} if outcome.notes else {}
    return errors, notes
