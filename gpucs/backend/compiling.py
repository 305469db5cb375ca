"""The wait for a compiler: saying what it is, keeping it off a run's clock, and ending it."""

import gc
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from gpucs.backend import status

NOTICE = "gpucs: compiling the loops for this kind of problem; later runs find them on disk."

seconds = 0.0  # that this process has spent on it


@dataclass
class _Call:
    asked: bool  # whether it shows progress
    interrupted: bool = False


_call: ContextVar[_Call | None] = ContextVar("call", default=None)
_said = False


@contextmanager
def watched(progress: bool) -> Iterator[None]:
    """Around one call of the library."""
    token = _call.set(_Call(progress))
    try:
        yield
    finally:
        _call.reset(token)


@contextmanager
def timed() -> Iterator[None]:
    """One within another counts once."""
    global seconds
    started, before = time.perf_counter(), seconds
    try:
        yield
    finally:
        seconds = before + time.perf_counter() - started


@contextmanager
def waiting() -> Iterator[None]:
    """Around the compiling of one loop. Ctrl-C takes effect after it, and refuses any more.

    LLVM calls back into Python, where a KeyboardInterrupt would be lost.
    """
    call = _call.get() or _Call(False)
    if call.interrupted:
        raise KeyboardInterrupt
    _announce(call.asked)

    def note(*_: Any) -> None:
        call.interrupted = True

    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, note)
    collecting = gc.isenabled()
    gc.disable()  # it would search the compiler's many objects again and again
    try:
        with timed():
            yield
    finally:
        if collecting:
            gc.enable()
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if call.interrupted:
        raise KeyboardInterrupt


def _announce(asked: bool) -> None:
    """Once, and unasked only where a person is watching."""
    global _said
    watching = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not _said and (asked or watching):
        _said = True
        with status.cleared():
            print(NOTICE, file=sys.stderr, flush=True)
