"""Checking a device against the CPU: every kernel, a small solve of each kind, and their speed."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version

import numpy as np

import gpucs
from gpucs.backend import CPU, Device, cuda
from gpucs.selftest import bandwidth, kernels, solves

SHAPES = ((257,), (71, 67), (3, 7, 13), (2, 3, 4, 5))


def report(device: Device) -> Iterator[tuple[str, bool]]:
    """Lines fit to paste into a bug report, each with whether it passed."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    yield f"gpucs {gpucs.__version__}, Python {platform.python_version()}, {packages}", True
    yield from ((line, True) for line in (platform.platform(), *cuda.describe()))
    yield f"testing {device}; a first run's times include compiling", True
    if device == CPU:
        yield "no CUDA kernel is tested on the CPU", True
    else:
        for name, case in kernels.CASES.items():
            yield _attempt(f"kernel {name}", partial(_kernel, case, device))
    for name, solve in solves.SOLVES.items():
        yield _attempt(f"solve {name}", partial(solves.compare, solve, device))
    if device != CPU:
        yield _attempt("bandwidth", partial(_bandwidth, device))


def _bandwidth(device: Device) -> tuple[str, bool]:
    side = bandwidth.largest_side(device)
    lines = [f"at {side}², from the least bytes that each loop must move"]
    for name, speed, share in bandwidth.rates(device, side):
        lines.append(f"{'':5}{name:26} {speed:9.4g} GB/s {share:7.1%} of a copy")
    return "\n".join(lines), True


def _kernel(case: kernels.Case, device: Device) -> tuple[str, bool]:
    worst = np.max([kernels.disagreement(case, device, s, t) for s in SHAPES for t in "fdFD"])
    return f"differs by {worst:.1f} roundings", bool(worst < kernels.ALLOWED)


def _attempt(name: str, check: Callable[[], tuple[str, bool]]) -> tuple[str, bool]:
    started = time.perf_counter()
    try:
        detail, passed = check()
    except Exception as error:  # the report is for exactly these
        detail, passed = f"{type(error).__name__}: {error}", False
    seconds = time.perf_counter() - started
    return f"{'ok  ' if passed else 'FAIL'} {name:26} {seconds:6.2f} s  {detail}", passed
