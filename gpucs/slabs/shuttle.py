"""The copies between the host and a GPU that slabs take turns on, overlapped with the steps.

A visit queues its steps without waiting for them. While they run, a second stream takes the last
slab's state down and brings the next slab's up. What a visit reads is learnt in the first round.
Every array is allocated on the main stream while that is idle, and is held until its copy has
ended, so the two streams never share memory that either is still using.
"""

from typing import Any

import numpy as np

from gpucs.backend import Array, Device, cast, cuda
from gpucs.slabs.held import Held

Key = tuple[str, range]  # an array's name, and some of its planes


class Shuttle:
    def __init__(self, held: Held, device: Device) -> None:
        assert device.index is not None
        self.held, self.device, self.stream = held, device, cuda.side_stream(device.index)
        self.plans: dict[tuple[Any, int], list[Key]] = {}  # of each task that lets copies overlap
        self.turn: tuple[Any, int] = None, 0
        self.reads: list[Key] = []
        self.arrived: dict[Key, Array] = {}
        self.awaited: dict[Key, Array] = {}
        self.leaving: list[tuple[int, str, range, Array]] = []
        self.written: list[tuple[int, str, range, Array]] = []

    def begin(self, task: Any, index: int) -> None:
        self.turn, self.reads = (task, index), []
        self.device.synchronize()
        layouts = self.held.job.inputs | self.held.job.state
        with self.device.active():
            for name, planes in self.plans.get((task, index + 1), ()):
                shape, dtype = layouts[name].shape_of(len(planes)), layouts[name].dtype
                self.awaited[name, planes] = cuda.cupy().empty(shape, dtype=dtype.newbyteorder("="))

    def read(self, name: str, planes: range) -> Array:
        self.reads.append((name, planes))
        if (values := self.arrived.pop((name, planes), None)) is not None:
            return values
        return self.device.put(self._on_host(name, planes))

    def _on_host(self, name: str, planes: range) -> Array:
        values = self.held.read(name, planes)
        return np.ascontiguousarray(values, values.dtype.newbyteorder("="))

    def write(self, name: str, planes: range, values: Array) -> None:
        if self.turn in self.plans:
            self.written.append((self.turn[1], name, planes, cast(values, values.dtype)))
        else:
            self.held.write(self.turn[1], name, planes, values.get())

    def meanwhile(self) -> None:
        self.plans[self.turn] = list(dict.fromkeys(self.reads))
        self._take_down()
        for key, values in self.awaited.items():
            values.set(on_host := self._on_host(*key), self.stream)
            self.stream.synchronize()
            del on_host
        self.arrived, self.awaited = self.awaited, {}

    def end(self) -> None:
        self.leaving += self.written
        self.written, self.awaited = [], {}

    def flush(self) -> None:
        """At the end of a pass. A slab that was cut off is not written."""
        self.written, self.arrived, self.awaited = [], {}, {}
        self.device.synchronize()
        with self.device.active():
            self._take_down()
            # The next pass has arrays of other sizes, which would split these blocks.
            cuda.cupy().get_default_memory_pool().free_all_blocks()

    def _take_down(self) -> None:
        while self.leaving:
            index, name, planes, values = self.leaving.pop()
            self.held.write(index, name, planes, values.get(self.stream))
