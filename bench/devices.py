"""One table for a GPU's owner to paste."""

from functools import partial

import numpy as np

import gpucs
from bench.common import best_time, random_mask, table, time_to
from bench.peers import against_sigpy
from gpucs import operators as ops
from gpucs.backend import cuda, threads
from gpucs.phantoms import low_frequency_mask, shepp_logan


def _sampled(image, rng):
    A = ops.PartialDCT(low_frequency_mask(image.shape, 0.25))
    return A, (A @ image + 0.05 * rng.standard_normal(A.oshape)).astype("f4")


def _coils(side, rng):
    u, turns = np.linspace(-1, 1, side), np.arange(8)[:, None, None] * np.pi / 4
    maps = np.exp((1 + 1j) * (np.cos(turns) * u + np.sin(turns) * u[:, None]))
    maps = (maps / np.linalg.norm(maps, axis=0)).astype("c8")
    mask = random_mask((side, side), 0.2, rng) | (np.hypot(u, u[:, None]) < 0.1)
    kspace, clean = np.zeros_like(maps), ops.Sense(maps, mask) @ shepp_logan(side)
    kspace[:, mask] = clean + 0.05 * rng.standard_normal(clean.shape)
    return kspace, maps, mask


def _solves(side, rng):
    for n, method in ((side, "admm"), (4 * side, "admm"), (side, "pdncg")):
        A, b = _sampled(shepp_logan(n), rng)
        yield f"TV at {n}², {method}", partial(gpucs.tv, A, b, 0.02, method=method)
    kspace, maps, mask = _coils(side // 2, rng)
    A = ops.Sense(maps, mask)
    yield f"TV at {side // 2}², eight coils", partial(gpucs.tv, A, kspace[:, mask], 0.02)
    A, b = _sampled(10.0 * (rng.random((side, side)) < 0.01), rng)
    yield f"lasso, {side}² by a DCT", partial(gpucs.lasso, A, b, 0.2, tol=1e-3)
    M = rng.standard_normal((4 * side, 16 * side))
    b = M[:, : side // 4].sum(axis=1)
    yield f"lasso, {4 * side}×{16 * side}", partial(gpucs.lasso, M, b, 0.2 * side)


def gpu(setting):
    """Whole calls on --device and on the CPU, transfers and proof included, and SigPy's."""
    side, devices, rows = setting.size or 512, (setting.device, "cpu"), []
    for name, solve in _solves(side, setting.rng()):
        (there, result), (here, _) = (best_time(partial(solve, device=d), 2) for d in devices)
        rows.append((name, result.iterations, f"{result.gap:.0e}", there, here, here / there))
    kspace, maps, _ = _coils(side // 2, setting.rng())
    try:
        races = [against_sigpy(kspace, maps, 0.005, device) for device in devices]
    except Exception as error:  # a peer that fails on this CuPy must not cost the rows above
        rows.append((f"the race with SigPy failed: {type(error).__name__}", *[""] * 5))
    else:
        for name in races[0][0]:
            there, here = (time_to(curves[name], goal) for curves, goal in races)
            rows.append((f"the coils to SigPy's error: {name}", "", "", there, here, here / there))
    cards = "; ".join(line.removesuffix(": ready") for line in cuda.describe())
    title = f"gpucs {gpucs.__version__}; {cards}; {threads.count()} CPU threads"
    table((title, "steps", "gap", f"{devices[0]}, s", "cpu, s", "speed-up"), rows)
