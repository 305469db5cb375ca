"""`memory=`: whether a solve fits its device whole, in slabs, or not at all."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.api import volumes
from gpucs.api.call import Call
from gpucs.api.volumes import Described, Request
from gpucs.backend import CPU, real_type
from gpucs.backend.capacity import in_units
from gpucs.operators import Operator
from gpucs.priors.named.box import Box
from gpucs.result import Result
from gpucs.slabs import sizes
from gpucs.slabs.cuts import CannotCut
from gpucs.slabs.in_turn import InTurn

SMALL = 2**22  # bytes; a solve that needs less does not ask what is free
HOPELESS = 2.0  # times all that a device has; an estimate is never so far off
ON_DISK = "gpucs.solve_volume, which keeps its state on disk"


def room_for(call: Call, request: Request, memory: Any) -> tuple[float, float]:
    """The bytes that a whole solve needs, and those that it may hold, both with its inputs."""
    given = request.A, request.b, *request.noise[::2]
    inputs = sizes.held_bytes(given, call.device)
    needed = _whole_bytes(call, request) + (
        sizes.held_bytes(given) if call.device != CPU else inputs
    )
    if memory is None:
        return needed, math.inf if needed < SMALL else call.device.free() + inputs
    if isinstance(memory, float) and memory == math.inf:
        return needed, memory
    return needed, checks.number("memory", memory, cure="Pass bytes, as in 8e9.")


def _whole_bytes(call: Call, request: Request) -> float:
    A, b, parts = request.A, request.b, request.prior.parts
    if isinstance(A, Operator):
        shape, rows = A.ishape, A.shape[0]
    elif len(getattr(A, "shape", ())) == 2:
        shape, rows = (A.shape[1],), A.shape[0]
    else:
        return 0.0  # what it is will be found out, or refused, later
    given = call.asked_type or getattr(b, "dtype", None)
    dtype = given if isinstance(given, np.dtype) and given.kind in "fc" else np.dtype(np.float64)
    has_complex_data = dtype.kind == "c" or getattr(A, "is_complex", False) is True
    boxes = sum(isinstance(part, Box) for _, part in parts)
    return sizes.Whole(
        shape,
        rows,
        real_type(dtype).itemsize,
        is_complex=has_complex_data and not request.real,
        has_complex_data=has_complex_data,
        penalties=len(parts) - boxes,
        has_box=bool(boxes),
        is_counted=request.noise.counted,
        is_weighted=request.noise.weights is not None,
        chooses_lam=request.lam == "auto",
    ).nbytes(A)


def in_slabs(
    call: Call,
    request: Request,
    needed: float,
    room: float,
    is_given: bool,
    tol: float,
    tv: Callable[..., Result],
) -> Result | None:
    """None if it cannot be cut, but may yet fit: then `memory` was not given."""
    limit = (
        f"memory is {in_units(room)}" if is_given else f"{call.device} has {in_units(room)} free"
    )
    try:
        volume = volumes.describe(call, request)
        job = _fitted(call, request, volume, room, limit)
        lam = request.lam
        if lam == "auto":
            slices = int(job.cut.ishape[0] * (room - _inputs(call, request, volume)) / needed)
            lam = volumes.sampled_lam(call, volume, slices, tv)
        crew = InTurn(job, volume.inputs, call.device)

        def image(answer: Any, is_final: bool) -> Any:
            x = crew.image(answer, is_final)
            return call.home.put(x) if is_final else x

        return volumes.run(call, crew, lam, call.limits(tol), image)
    except CannotCut as cause:
        if not is_given and needed < HOPELESS * call.device.memory():
            return None
        raise MemoryError(
            f"This solve needs about {in_units(needed)}, but {limit}. It cannot be cut into slabs, "
            f"since {cause}."
        ) from None


def _inputs(call: Call, request: Request, volume: Described) -> int:
    given = request.A, request.b, *request.noise[::2], volume.inputs
    return sizes.held_bytes(given, call.device)


def _fitted(call: Call, request: Request, volume: Described, room: float, limit: str) -> Any:
    on_host, inputs = call.device == CPU, _inputs(call, request, volume)
    place: sizes.Place = "host" if on_host else "gpu"
    if (job := sizes.fitted(volume.job, room - inputs, place)) is None:
        least = inputs + sizes.least(volume.job, place)
        cure = f"Allow more, or use {ON_DISK}." if on_host else "Allow more, or pass device='cpu'."
        raise MemoryError(f"Even in slabs this solve needs {in_units(least)}, but {limit}. {cure}")
    if not on_host and (state := sizes.state_bytes(job)) > CPU.free():
        raise MemoryError(
            f"The slabs' state would take {in_units(state)} of the host's memory, which has "
            f"{in_units(CPU.free())} free. Use {ON_DISK}."
        )
    return job
