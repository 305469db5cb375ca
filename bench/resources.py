"""Time, memory and bandwidth."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import gpucs
from bench.common import best_time, in_new_process, peak_bytes, reset_peak, table
from gpucs import operators as ops
from gpucs.backend import select
from gpucs.phantoms import low_frequency_mask, shepp_logan
from gpucs.selftest.bandwidth import rates


def _problem(shape, dtype):
    mask, image = low_frequency_mask(shape, 0.25), shepp_logan(shape[-1])
    if len(shape) == 3:
        image = image * (np.abs(np.arange(shape[0]) / shape[0] - 0.5) < 0.3)[:, None, None]
    b = ops.PartialDCT(mask) @ image
    return mask, (b + 0.05 * np.random.default_rng(0).standard_normal(b.shape)).astype(dtype)


def _solve(shape, dtype, method, device):
    warnings.simplefilter("ignore", gpucs.ConvergenceWarning)
    steps = 2 if method == "pdncg" else None  # its peak comes in the first step; `sizes` times it

    def solve(mask, b):
        return gpucs.tv(ops.PartialDCT(mask), b, 0.02, method=method, max_iter=steps, device=device)

    solve(*_problem((128, 128) if len(shape) == 2 else (32,) * 3, dtype))  # loads the loops
    mask, b = _problem(shape, dtype)
    before = reset_peak() - mask.nbytes - b.nbytes
    result = solve(mask, b)
    return (
        result.iterations,
        result.seconds,
        (peak_bytes() - before) / mask.size,
        peak_bytes() / 1e9,
    )


def scaling(setting):
    """A phantom from 25% of its DCT to a gap of 1e-3: time, and peak memory with inputs."""
    cases = [((p, p), "float32", "auto") for p in (256, 512, 1024, 2048, 4096)]
    cases += [
        ((128,) * 3, "float64", "auto"),
        *(((p, p), "float64", "pdncg") for p in (512, 2048)),
    ]
    rows = [
        ("×".join(map(str, case[0])), *case[1:], *in_new_process(_solve, *case, setting.device))
        for case in cases
    ]
    table(
        ("image", "precision", "method", "steps", "seconds", "bytes a pixel", "whole process, GB"),
        rows,
    )


def bandwidth(setting):
    """The hot loops at 4096² in single precision, from the least bytes that each must move."""
    found = rates(select(setting.device), setting.size or 4096)
    table(("loop", "GB/s", "of a copy"), [(*rate[:2], f"{rate.share:.0%}") for rate in found])


def _stack(count, workers, tol):
    """Seconds for the whole call, and the peak memory of this process and of its busiest worker."""
    from gpucs.stacks import cluster

    mask, b = _problem((256, 256), float)
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder) / "b.npy", "wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (count, b.size)}
            np.lib.format.write_array_header_1_0(file, header)
            for k in range(count):
                (b * (1 + k / count)).tofile(file)
        with cluster.local_client(cluster.worker_environments(workers, [], 1)) as client:
            solve = partial(
                gpucs.solve_stack, ops.PartialDCT(mask), lam=0.02, tol=tol, scheduler=client
            )
            solve(np.stack([b] * 6), store=Path(folder) / "warm.zarr")
            seconds, _ = best_time(partial(solve, path, store=Path(folder) / "x.zarr"), 1)
            return seconds, peak_bytes() / 1e6, max(client.run(peak_bytes).values()) / 1e6


def stacks(setting):
    """Slices of 256² on the local cluster, once started, with one thread a worker."""
    cases = (64, 1, 1e-3), (64, 2, 1e-3), (640, 2, 1e-3)
    rows = [
        (count, workers, *in_new_process(_stack, count, workers, tol))
        for count, workers, tol in cases
    ]
    table(("slices", "workers", "seconds", "client, MB", "a worker, MB"), rows)
    print(f"Two workers are {rows[0][2] / rows[1][2]:.2f}× faster than one.")
