"""How near the hot loops come to the speed at which a device copies memory."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, Device, cast
from gpucs.linear.spectral import quick_filter
from gpucs.operators.bases import COSINE
from gpucs.primitives import admm, breakpoints, dual_bound, fronts, huber, vectors
from gpucs.primitives.stencil import Stencil
from gpucs.primitives.transforms import dct, walsh

SIDES = 64, 128, 256, 512, 1024, 2048, 4096  # the last is beyond every cache
ROOM = 16  # images that the loops hold at once
FACTORED = 1024  # the largest side for the preconditioner
PATIENCE = 0.02  # seconds; once a pass takes this long, no larger image is tried

Loop = tuple[float, Callable[[], Any]]  # the bytes that it must move, and a call of it


class Rate(NamedTuple):
    name: str
    speed: float  # in GB/s
    share: float  # of a copy's


def largest_side(device: Device) -> int:
    """That fits the device's memory, and takes it no more than a moment."""
    for side, larger in zip(SIDES, SIDES[1:], strict=False):
        try:
            with device.active():
                device.xp.empty((ROOM, larger, larger), dtype=np.float32)
                x, stencil = _noise(device, side, side), Stencil((side, side), True)
                w, out = _noise(device, 2, side, side), x.copy()
                run = partial(admm.admm_pass, stencil, x, w, 1.8, 1.0, w.copy(), out)
                if _seconds(device, run) > PATIENCE:
                    return side
        except MemoryError:
            return side
    return SIDES[-1]


def rates(device: Device, side: int) -> list[Rate]:
    """In single precision, on images of this side. The first is the copy."""
    with device.active():
        loops = _loops(device, side)
        speeds = {name: size / _seconds(device, run) / 1e9 for name, (size, run) in loops.items()}
    return [Rate(name, speed, speed / speeds["copy"]) for name, speed in speeds.items()]


def _noise(device: Device, *shape: int) -> Array:
    places = device.xp.arange(math.prod(shape), dtype=np.float64).reshape(shape)
    return cast(device.xp.sin(places**2), np.float32)


def _loops(device: Device, side: int) -> dict[str, Loop]:
    stencil, pixels = Stencil((side, side), True), side**2
    x, y, z, ones = (_noise(device, side, side) * 0.5**k for k in range(4))
    w, spare, u = _noise(device, 2, side, side), _noise(device, 2, side, side), z / side
    ones[...] = 1
    divide = quick_filter(COSINE, ones, ones, x, lasting=True)
    each = {
        "copy": (8, partial(y.__setitem__, ..., x)),
        "a·x + y": (12, partial(vectors.combine, 0.5, x, 0.5, y, y)),
        "inner product": (8, partial(vectors.dot, x, y)),
        "ADMM pass": (24, partial(admm.admm_pass, stencil, x, w, 1.8, 1.0, spare, y)),
        "DCT, division and inverse": (20, partial(getattr(divide, "folded", divide), y, 1.0, x)),
        "dual bound's round": (24, partial(dual_bound.repair_pass, stencil, x, w, spare, y)),
        "Hessian-vector product": (20, partial(huber.product, stencil, x, w, 0.1, z, y)),
        "breakpoint search": (20, partial(breakpoints.rank_one_prox, z, x, u, 0.1, ones)),
        "Walsh transform": (8, partial(walsh.walsh, y)),
        "DCT": (8, partial(dct.dct, y, 2, True)),
    }
    loops: dict[str, Loop] = {name: (size * pixels, run) for name, (size, run) in each.items()}
    part = cast(x[:FACTORED, :FACTORED], np.float64)
    g = device.xp.stack([part, part]) / 2
    bands = huber.bands(Stencil(part.shape, True), part, g, 0.1, 1.0)
    factor = fronts.factor(bands, part.shape, np.float32)
    loops["preconditioner's solve"] = 2 * factor.nbytes, partial(factor.solve, part)
    return loops


def _seconds(device: Device, run: Callable[[], Any]) -> float:
    """The least of a few batches, after one call that compiles."""

    def batch(calls: int) -> float:
        device.synchronize()
        started = time.perf_counter()
        for _ in range(calls):
            run()
        device.synchronize()
        return (time.perf_counter() - started) / calls

    run()
    calls = max(1, min(20, int(PATIENCE / batch(1))))
    return min(batch(calls) for _ in range(3))
