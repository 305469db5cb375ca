"""Timing, tables and plots."""

import contextlib
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import gpucs

PICTURES = ("house", "peppers", "boat", "barbara")
LADDER = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)


@dataclass(frozen=True)
class Setting:
    device: str
    data: Path | None
    seed: int
    out: Path
    size: int | None = None

    def rng(self):
        return np.random.default_rng(self.seed)

    def path(self, source):
        if self.data is None:
            raise FileNotFoundError(f"needs {source} in the folder given by --data")
        return self.data / source

    def load(self, source):
        return gpucs.io.load(self.path(source))


def best_time(run, repeats=3):
    """The least of several timings, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - started)
    return min(times), result


def table(header, rows):
    def cell(value):
        if isinstance(value, float):
            return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
        return str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(cell, row)), "|")
    print()


def relative(a, b):
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def random_mask(shape, fraction, rng):
    mask = rng.random(shape) < fraction
    mask.flat[0] = True
    return mask


class _Done(Exception):
    pass


def trace(run, error, goal, limit, every=1):
    """(seconds, error) along `run(callback)`, until the goal or the time limit. Judging is free."""
    points, calls, started = [], 0, time.perf_counter()

    def callback(x, *_):
        nonlocal started, calls
        calls, now = calls + 1, time.perf_counter()
        if calls % every == 0:
            points.append((now - started, error(x)))
            started += time.perf_counter() - now
            if not points[-1][1] > goal or points[-1][0] > limit:
                raise _Done

    with contextlib.suppress(_Done):
        run(callback)
    return points


def tuned(runs, error, goal, limit, every=1):
    """The trace of whichever setting in `runs` reaches the goal first, or else comes closest."""
    best = None
    for run in runs:
        points = trace(run, error, goal, limit, every)
        limit = min(limit, time_to(points, goal))
        if best is None or (time_to(points, goal), points[-1][1]) < (
            time_to(best, goal),
            best[-1][1],
        ):
            best = points
    return best


def ladder(solve, error, settings=LADDER, goal=0.0):
    """(seconds, error) of a whole solve at each setting, set-up and certificate included."""
    points = []
    for setting in settings:
        seconds, x = best_time(lambda setting=setting: solve(setting))
        points.append((seconds, error(x)))
        if points[-1][1] <= goal:
            break
    return points


def time_to(points, goal):
    return min((seconds for seconds, error in points if error <= goal), default=np.inf)


def race(setting, name, curves, goal):
    """Tabulate the times to the goal, the first curve being ours, and draw error against time."""
    from matplotlib.figure import Figure

    ours, rows = time_to(next(iter(curves.values())), goal), []
    axes = (figure := Figure(figsize=(6, 4), layout="constrained")).subplots()
    for label, points in curves.items():
        seconds, (last, error) = time_to(points, goal), points[-1]
        reached = seconds, f"{seconds / ours:.1f}×"
        missed = f"at {error:.0e} after {last:.1f}", f"over {last / ours:.0f}×"
        rows.append((label, *(reached if seconds < np.inf else missed)))
        axes.loglog(
            *np.maximum(points, 1e-9).T, marker="." if len(points) < 20 else None, label=label
        )
    table((name, f"seconds to {goal:.0e}", "over gpucs"), rows)
    axes.set(xlabel="seconds", ylabel="relative error", title=name)
    axes.legend()
    figure.savefig(setting.out / f"{name.replace(' ', '-')}.png")


def peak_bytes():
    """The most memory that this process has held. It reads Linux's /proc."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def reset_peak():
    Path("/proc/self/clear_refs").write_text("5")
    return peak_bytes()


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
