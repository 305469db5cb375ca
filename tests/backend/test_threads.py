"""Sharing a loop among threads."""

import time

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
