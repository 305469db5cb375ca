"""Resuming a store of format 1, with the model and the order of slices that it began with.

That format records an instrument as text, and any other function by its name alone. Its digests
of CT slices are of logarithms, which differ between processors. Where those say too little, a
finished slice vouches for the call: its stored answer must be this call's answer too.
"""

import ast
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucs.instruments.base import Model
from gpucs.io.store import Store
from gpucs.io.stored import Stored
from gpucs.operators import Operator
from gpucs.stacks.job import Job, Reader
from gpucs.stacks.origin import Origin, digest, fingerprint, refusal

SAME_OBJECTIVE = 2e-4  # of one x, stored in single precision
SAME_PICTURE = 0.05  # between two solves of one problem
SAME_AXIS = 1.0  # detectors
WITNESSES = 2  # finished slices, that vouch for a function


def resumed(store: Store, job: Job, read: Reader) -> tuple[Job, Reader, Origin]:
    """The call as the store's release would have made it, if it is the store's."""
    computed = read.raw is not None
    if older := getattr(read.data, "format_one", None):
        read = Reader(older(), read.axis)
    finished = [k for k in range(len(store)) if store.finished(k) is not None]
    if isinstance(job.A, Model):
        job, read = _as_released(store, job, read, finished)
    settings = {"solver": job.solver, **job.options, "data": str(read), "device": None}
    origin = Origin(settings | {"A": job.A if isinstance(job.A, Operator) else None}, _as_text)
    if not isinstance(job.A, Operator):
        if not isinstance(store.origin["A"], str):
            raise refusal(store, "A")
        origin.record["A"] = store.origin["A"]
    origin.require_same(store)
    for index in finished:
        same = store.arrays["digest"][index].tobytes() == digest(read(index))
        if not (same or (computed and _vouches(store, index, job, read))):
            raise refusal(store, index)
    if job.is_opaque and not all(_vouches(store, k, job, read) for k in finished[:WITNESSES]):
        raise refusal(store, "A")
    return job, read, origin


def _as_text(value: Any) -> Any:
    """Methods were recorded by their repr."""
    return (
        str(value)
        if hasattr(value, "name") and not isinstance(value, np.dtype)
        else fingerprint(value)
    )


def _as_released(store: Store, job: Job, read: Reader, finished: list[int]) -> tuple[Job, Reader]:
    assert isinstance(job.A, Model)
    model = job.A.format_one() if job.A.format_one else job.A
    if isinstance(store.origin["A"], dict):  # the operator of slice 0 served all
        first = model(read(0))
        shape = len(read), *first.b.shape
        picked = Stored.of_slices(shape, first.b.dtype, lambda index: first.pick(read(index)))
        return Job(job.solver, first.A, first.fitted(job.options)), Reader(picked, 0)
    name, old = _arguments(store.origin["A"])
    if name is None:  # the store's was a function of the user's
        return replace(job, A=partial(model)), read
    if "center" in model.estimates:
        axis = old.pop("center", None)
        moved = not isinstance(axis, float) or abs(axis - job.A.estimates["center"]) > SAME_AXIS
        if moved and (not finished or not isinstance(axis, float)):
            raise refusal(store, "A")
        model = replace(model, estimates={"center": axis})
    old.pop("encoding", None)  # the header of the file, whose data the digests check
    given = {key: fingerprint(value) for key, value in model.given.items() if value is not None}
    if (name, old) != (model.name, given):
        raise refusal(store, "A")
    options = job.options
    if any(np.ndim(options.get(key, 0)) for key in ("weights", "background")):
        options = model(read(0)).fitted(options)
        model = replace(model, function=partial(_with_fitted_options, model.function))
    return Job(job.solver, model, options), read


def _with_fitted_options(function: Any, *arguments: Any, **options: Any) -> Any:
    return replace(function(*arguments, **options), pick=lambda values, checked=True: values)


def _arguments(text: str) -> tuple[str | None, dict[str, Any]]:
    """The name and the keywords of a `partial`, if that is what the text records."""
    try:
        name, *pairs = ast.literal_eval(text)
        keywords = dict(pairs)
    except (ValueError, SyntaxError, TypeError):
        return None, {}
    if name != "together":
        return name, keywords
    name, inner = _arguments(keywords["measure"])
    return name, inner | {"channel_axis": keywords["axis"]}


def _vouches(store: Store, index: int, job: Job, read: Reader) -> bool:
    x, objective, gap, lam = (store.arrays[k][index] for k in ("x", "objective", "gap", "lam"))
    found = job.measure(read(index))
    overrides: dict[str, Any] = {"device": "cpu"}
    if by_lam := job.options.get("sigma") is None and np.isfinite(lam):
        overrides["lam"] = float(lam)
    if is_whole := found.A.shape[1] == x.size:
        overrides["x0"] = x
    if is_whole and by_lam:
        result = job.solve(found, **overrides, max_iter=0)
        return bool(abs(result.objective - objective) <= SAME_OBJECTIVE * objective)
    result = job.solve(found, **overrides)
    if found.picture(result.x).shape != x.shape:
        return False
    slack = (SAME_OBJECTIVE + gap + result.gap) * max(objective, result.objective)
    distance = np.linalg.norm(found.picture(result.x) - x) / (np.linalg.norm(x) or 1.0)
    return bool(
        abs(result.objective - objective) <= slack and distance <= max(SAME_PICTURE, gap**0.5)
    )
