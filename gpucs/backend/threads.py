"""Threads for the host's compiled loops.

The loops release the GIL and run on a plain thread pool. Numba's own `parallel=True` takes several
times longer to compile, is either not fork-safe or not thread-safe depending on what is installed,
and its idle threads spin against those of the FFT and BLAS.
"""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import Any

GRAIN = 60_000  # elements; with fewer, waking a thread (about 50 µs) costs more than it saves
# A thread waits in short naps at first. On a busy virtual machine, one that sleeps through the gap
# between two passes loses its core, and two threads are then slower than one.
NAP, NAPS = 5e-5, 30  # seconds, and how many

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


def _waits() -> Iterator[float]:
    """Timeouts for waiting on another thread."""
    return itertools.chain(itertools.repeat(NAP, NAPS), itertools.repeat(60.0))


class _Job:
    """One part of a loop, run by whichever thread comes to it first.

    A Future costs some 40 µs more, which is a fifth of a 512² pass.
    """

    def __init__(self, work: Callable[[], Any]) -> None:
        self.work: Callable[[], Any] | None = work  # None once it has run
        self.result: Any = None
        self.error: BaseException | None = None
        self.lock = threading.RLock()  # after Ctrl-C, the caller may still hold it

    def attempt(self, wait: float = 0.0) -> bool:
        """See it done, unless another thread is still at it after `wait` seconds."""
        if not self.lock.acquire(timeout=wait):
            return False
        try:
            if self.work is not None:
                self.result = self.work()
        except BaseException as error:  # raised again in the caller
            self.error = error
        self.work = None
        self.lock.release()
        return True


def _finish(jobs: list[_Job]) -> None:
    """Run the jobs that no thread has begun, since it may be slow to wake, and await the rest."""
    for job in [job for job in jobs if not job.attempt()]:
        any(map(job.attempt, _waits()))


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
            for wait in _waits():
                with suppress(Empty):
                    self.jobs.get(timeout=wait).attempt()
                    break


@cache
def _pool(process: int) -> _Pool:  # keyed by process: threads do not survive a fork
    return _Pool()


def share(loop: Callable[..., Any], items: int, work: int, *arguments: Any) -> list[Any]:
    """Call `loop(start, stop, *arguments)` on parts of range(items); `work` is their total cost."""
    if work < 2 * GRAIN or (parts := min(count_for(work), items)) <= 1:
        return [loop(0, items, *arguments)]
    cuts = [items * part // parts for part in range(parts + 1)]
    spans = itertools.pairwise(cuts)
    jobs = [_Job(partial(copy_context().run, loop, *ends, *arguments)) for ends in spans]
    pool = _pool(os.getpid())
    pool.grow(parts - 1)
    try:
        for job in jobs[1:]:
            pool.jobs.put(job)
        _finish(jobs)
    except BaseException:  # on Ctrl-C, no thread may still be writing when the caller goes on
        _finish(jobs)
        raise
    for job in jobs:
        if job.error is not None:
            raise job.error
    return [job.result for job in jobs]
