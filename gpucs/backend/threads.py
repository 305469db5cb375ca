"""Threads for the host's compiled loops.

The loops release the GIL and run on a plain thread pool. Numba's own `parallel=True` takes several
times longer to compile, is either not fork-safe or not thread-safe depending on what is installed,
and its idle threads spin against those of the FFT and BLAS.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

GRAIN = 60_000  # elements; with fewer, waking a thread (about 50 µs) costs more than it saves

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Use this many threads for the work that the calling thread starts."""
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def count() -> int:
    """GPUCS_NUM_THREADS, else OMP_NUM_THREADS, else the cores that this process may use."""
    if (limit := _limit.get()) is not None:
        return limit
    for name in ("GPUCS_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "")
        if value.isdigit() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def count_for(work: int) -> int:
    return 1 if work < 2 * GRAIN else min(count(), work // GRAIN)


@cache
def _pool(process: int) -> ThreadPoolExecutor:  # keyed by process: threads do not survive a fork
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gpucs")


def share(loop: Callable[..., Any], items: int, work: int, *arguments: Any) -> list[Any]:
    """Call `loop(start, stop, *arguments)` on parts of range(items); `work` is their total cost."""
    if work < 2 * GRAIN or (parts := min(count_for(work), items)) <= 1:
        return [loop(0, items, *arguments)]
    cuts = [items * part // parts for part in range(parts + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(loop, cuts[k], cuts[k + 1], *arguments) for k in range(1, parts)]
    try:
        return [loop(0, cuts[1], *arguments), *(other.result() for other in others)]
    except BaseException:  # on Ctrl-C, no thread may still be writing when the caller goes on
        wait(others)
        raise
