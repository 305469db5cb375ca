"""New arrays for hot loops.

CuPy keeps the memory of a dead array for the next one of its size. NumPy gives it back to the
system, whose fresh pages then cost as much as a pass over them, on one thread. Within `recycling`,
the host does as CuPy does.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from math import prod
from typing import Any

import numpy as np

from gpucs.backend.arrays import Array, Shape, namespace, on_host

Block = tuple[Array, int]  # memory, and its address
Pool = defaultdict[int, list[Block]]  # idle blocks, by their size in bytes

LARGE_POOL = 2**25  # bytes

_pool: ContextVar[Pool | None] = ContextVar("pool", default=None)


def new_pool() -> Pool:
    return defaultdict(list)


def release(pool: Pool) -> None:
    """Give back a large pool's idle blocks, ahead of work that has no use for them."""
    if sum(size * len(idle) for size, idle in pool.items()) > LARGE_POOL:
        for idle in pool.values():
            idle.clear()


@contextmanager
def recycling(pool: Pool) -> Iterator[None]:
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)


@cache
def keep_freed_pages() -> None:
    """glibc holds on to twice as much free memory as the largest block that it has unmapped, up to
    32 MB. Without a large one, each check of a 512² solve faults its pages in anew: a fifth of its
    time. This block is never touched, so it costs nothing there or elsewhere.
    """
    np.empty(31 * 2**20, np.uint8)


class _Lease:
    """The base of one array. It dies with the last view of that array, and frees the block."""

    def __init__(self, idle: list[Block], size: int, shape: Shape, dtype: np.dtype) -> None:
        self.idle = idle
        try:
            self.block = idle.pop()
        except IndexError:  # no test beforehand would hold, as threads share the pool
            self.block = (memory := np.empty(size, np.uint8)), memory.ctypes.data
        data = self.block[1], False
        self.__array_interface__ = {
            "version": 3,
            "shape": shape,
            "typestr": dtype.str,
            "data": data,
        }

    def __del__(self) -> None:
        if hasattr(self, "block"):  # it has none if memory ran out
            self.idle.append(self.block)


def empty(like: Array, shape: Shape | None = None, dtype: Any = None) -> Array:
    """A C-contiguous array on the device of `like`, by default of its shape and type."""
    shape, dtype = like.shape if shape is None else shape, np.dtype(dtype or like.dtype)
    if (pool := _pool.get()) is None or not on_host(like):
        return namespace(like).empty(shape, dtype=dtype)
    size = prod(shape) * dtype.itemsize
    return np.asarray(_Lease(pool[size], size, shape, dtype))


def copied(array: Array, dtype: Any = None) -> Array:
    """A C-contiguous copy, of `dtype` if one is given."""
    out = empty(array, dtype=dtype)
    out[...] = array
    return out


def multiplied(array: Array, factor: Any, dtype: Any = None) -> Array:
    """array·factor, where the product has the shape of `array`."""
    return namespace(array).multiply(array, factor, out=empty(array, dtype=dtype))
