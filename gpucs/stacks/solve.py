"""`solve_stack`."""

import hashlib
import os
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.api.call import warn
from gpucs.api.imaging import analysis, tv
from gpucs.api.sparse import lasso
from gpucs.backend import Array, devices, is_sparse, threads, to_host
from gpucs.errors import ConvergenceWarning
from gpucs.io.reading import describe
from gpucs.io.store import Store
from gpucs.operators import Operator, as_operator
from gpucs.operators.foreign import is_operator

SOLVERS = {solver.__name__: solver for solver in (tv, lasso, analysis)}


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
    A: Operator
    options: dict[str, Any]

    def __call__(self, b: Array, **overrides: Any) -> tuple[Array, dict[str, Any]]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
            result = SOLVERS[self.solver](self.A, b, **self.options | overrides)
        return to_host(result.x), result.summary()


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
    job = _Job(solver, as_operator(A), {"lam": lam, **options, "device": device})
    # Zero data is solved at once, and shows bad settings here rather than in every slice.
    blank = np.zeros([n for k, n in enumerate(data.shape) if k != axis % dims], data.dtype)
    x, _ = job(blank, device="cpu", max_iter=0)
    settings = {"solver": solver, "A": job.A, "lam": lam, **options}
    origin = {name: _fingerprint(value) for name, value in settings.items() if value is not None}
    origin["data"] = f"{count} slices of {blank.shape} {blank.dtype.name}"
    results = Store(Path(store).expanduser(), count, x.shape, x.dtype, origin)
    todo = _unfinished(results, origin, read)

    errors: dict[int, str] = {}

    def fail(index: int, error: BaseException) -> None:
        errors[index] = f"{type(error).__name__}: {error}"
        results.mark(index, "failed")

    def slices() -> Iterator[tuple[tuple[int, bytes], Array]]:
        for index in todo:
            try:
                b = read(index)
            except (ValueError, OSError) as error:
                fail(index, error)
            else:
                yield (index, _digest(b)), b

    if todo:
        from tqdm.auto import tqdm

        environments = cluster.worker_environments(workers, gpus, threads_per_worker)
        finished = cluster.run_all(job, slices(), scheduler, environments, threads_per_worker)
        with closing(finished):
            for (index, digest), outcome in tqdm(
                finished, "slices", len(todo), disable=not progress
            ):
                if isinstance(outcome, BaseException):
                    fail(index, outcome)
                else:
                    results.record(index, digest, *outcome)
    result = StackResult(results.arrays["x"], results.arrays["gap"][:], results.statuses(), errors)
    if short := [k for k, status in enumerate(result.status) if status != "converged"]:
        first = errors.get(short[0], result.status[short[0]])
        warn(f"{len(short)} of {count} slices did not converge, first slice {short[0]}: {first}")
    return result


def _digest(array: Array) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data).digest()


def _fingerprint(value: Any) -> Any:
    """A setting as JSON. An operator is known by what it does to fixed vectors, up to rounding."""
    if is_operator(value) or is_sparse(value):
        operator = as_operator(value)
        m, n = operator.shape
        image = (operator @ np.sin(np.arange(n) ** 2 % 10007)).reshape(-1)
        sums = [np.cos(np.arange(m) ** 2 % prime) @ image for prime in (9973, 7919, 6007)]
        return {"shape": str(operator.ishape), "sums": [float(s.real + s.imag) for s in sums]}
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple):
        return _digest(to_host(checks.array("a setting", value, finite=False))).hex()
    if isinstance(value, int | float | np.number):
        return float(value)
    return np.dtype(value).name if isinstance(value, type | np.dtype) else str(value)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        difference = np.linalg.norm(np.subtract(old["sums"], new["sums"]))
        return bool(
            old["shape"] == new["shape"] and difference <= 1e-6 * np.linalg.norm(old["sums"])
        )
    return bool(old == new)


def _unfinished(results: Store, origin: dict[str, Any], read: Any) -> list[int]:
    """The slices still to solve, if the store comes from this data and these settings."""
    cure = "Use another store, or delete this one to start again."
    for name in sorted(origin.keys() | results.origin.keys()):
        if not _same(results.origin.get(name), origin.get(name)):
            raise ValueError(f"{results.path} was made with a different {name}. {cure}")
    todo = []
    for index, status in enumerate(results.statuses()):
        if status in ("pending", "failed"):
            todo.append(index)
        elif results.digest(index) != _digest(read(index)):
            raise ValueError(
                f"{results.path} was made from other data: slice {index} differs. {cure}"
            )
    return todo
