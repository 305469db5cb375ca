"""Sharing a loop among threads."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gpucs.backend import threads


def test_parts_cover_the_range_in_order():
    with threads.limited(4):
        assert threads.share(range, 10, 10**9) == [range(2), range(2, 5), range(5, 7), range(7, 10)]


@pytest.mark.parametrize("failing, error", [(0, KeyboardInterrupt), (1, MemoryError)])
def test_an_error_reaches_the_caller_once_every_part_has_ended(failing, error):
    ended = set()

    def loop(start, stop):
        if start == failing:
            raise error
        time.sleep(0.02 * start)
        ended.add(start)

    with threads.limited(3), pytest.raises(error):
        threads.share(loop, 3, 10**9)
    assert ended == {0, 1, 2} - {failing}


def test_the_caller_does_the_parts_that_no_thread_comes_for(monkeypatch):
    monkeypatch.setattr(threads._Pool, "grow", lambda *_: None)
    monkeypatch.setattr(threads, "_pool", lambda _: threads._Pool())
    with threads.limited(3):
        assert threads.share(range, 3, 10**9) == [range(1), range(1, 2), range(2, 3)]


def test_each_part_runs_once_when_callers_compete():
    def call(_):
        runs = []
        with threads.limited(4):
            threads.share(lambda start, _: time.sleep(0) or runs.append(start), 4, 10**9)
        return sorted(runs)

    with ThreadPoolExecutor(3) as callers:
        assert list(callers.map(call, range(300))) == [[0, 1, 2, 3]] * 300
