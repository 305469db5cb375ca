"""One line on standard error that says what a long run is doing, and how long that may take.

A thread redraws it, so its clock goes on during a long step. Without `shown`, reports do nothing.
"""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

REDRAW = 0.25  # seconds


class _Line:
    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.part = self.stage = ""
        self.end: float | None = None  # of the stage, as far as that is known
        self.later = 0.0  # seconds, for the parts after this one
        self.width = 0  # of what is on the screen
        self.lock, self.is_over = threading.RLock(), threading.Event()

    def keep_drawn(self, delay: float) -> None:
        while not self.is_over.wait(delay):
            delay = REDRAW
            with self.lock:
                self.draw(self.text())

    def text(self) -> str:
        if not self.stage:
            return ""
        now = time.perf_counter()
        text = f"{self.part}{self.stage}; {_duration(now - self.started)}"
        if self.end is None or (left := max(0.0, self.end - now) + self.later) < 1:
            return text
        return f"{text}, about {_duration(left)} left"

    def draw(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        with self.lock:
            if text or self.width:
                sys.stderr.write(f"\r{text:{self.width}}" + ("" if text else "\r"))
                sys.stderr.flush()
            self.width = len(text)


_line: ContextVar[_Line | None] = ContextVar("status", default=None)


@contextmanager
def shown(wanted: bool, delay: float = 0.0) -> Iterator[None]:
    """A line that appears only after a delay goes at the end. Any other leaves its last state."""
    if not wanted or _line.get() is not None:
        yield
        return
    token = _line.set(line := _Line())
    thread = threading.Thread(target=line.keep_drawn, args=(delay or REDRAW,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        line.is_over.set()
        thread.join()
        _line.reset(token)
        line.end = None
        line.draw("" if delay else line.text())
        if line.width:
            print(file=sys.stderr)


def report(stage: str, seconds_left: float | None = None) -> None:
    if (line := _line.get()) is not None:
        line.stage = stage
        line.end = None if seconds_left is None else time.perf_counter() + seconds_left


def report_part(name: str, seconds_for_later_ones: float) -> None:
    if (line := _line.get()) is not None:
        line.part, line.later = f"{name}: ", seconds_for_later_ones


def hide() -> None:
    """Until the next report."""
    with cleared():
        report("")


@contextmanager
def cleared() -> Iterator[None]:
    """Around anything else that is printed."""
    if (line := _line.get()) is None:
        yield
        return
    with line.lock:
        line.draw("")
        yield


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
