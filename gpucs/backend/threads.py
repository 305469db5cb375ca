"""Threads for the host's compiled loops.

The loops release the GIL and run on a plain thread pool. Numba's own `parallel=True` takes several
times longer to compile, is either not fork-safe or not thread-safe depending on what is installed,
and its idle threads spin against those of the FFT and BLAS.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from queue import SimpleQueue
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


class _Job:
    """One part of a loop. A Future costs some 40 µs more, which is a fifth of a 512² pass."""

    def __init__(self, loop: Callable[..., Any], *arguments: Any) -> None:
        self.loop, self.arguments = loop, arguments
        self.result: Any = None
        self.error: BaseException | None = None
        self.done, self.running = False, threading.Lock()
        self.running.acquire()

    def run(self) -> None:
        try:
            self.result = self.loop(*self.arguments)
        except BaseException as error:  # raised again in the caller
            self.error = error
        self.done = True
        self.running.release()

    def outcome(self) -> Any:
        if not self.done:
            self.running.acquire()
        if self.error is not None:
            raise self.error
        return self.result


class _Pool:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.size = 0

    def grow(self, size: int) -> None:
        while self.size < size:
            threading.Thread(target=self._serve, name="gpucs", daemon=True).start()
            self.size += 1

    def _serve(self) -> None:
        while True:
            self.jobs.get().run()


@cache
def _pool(process: int) -> _Pool:  # keyed by process: threads do not survive a fork
    return _Pool()


def share(loop: Callable[..., Any], items: int, work: int, *arguments: Any) -> list[Any]:
    """Call `loop(start, stop, *arguments)` on parts of range(items); `work` is their total cost."""
    if work < 2 * GRAIN or (parts := min(count_for(work), items)) <= 1:
        return [loop(0, items, *arguments)]
    cuts = [items * part // parts for part in range(parts + 1)]
    pool, posted = _pool(os.getpid()), []
    pool.grow(parts - 1)
    try:
        for k in range(1, parts):
            pool.jobs.put(job := _Job(loop, cuts[k], cuts[k + 1], *arguments))
            posted.append(job)
        return [loop(0, cuts[1], *arguments), *[job.outcome() for job in posted]]
    except BaseException:  # on Ctrl-C, no thread may still be writing when the caller goes on
        for job in posted:
            with suppress(Exception):
                job.outcome()
        raise
