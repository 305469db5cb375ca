"""The arrays of a volume in the host's memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.slabs.job import Job, Layout


def planes_of(array: Any, layout: Layout, planes: range) -> Array:
    """From anything that can be sliced. Numbers beyond either end go round in a circle."""
    count = layout.planes
    if planes.start >= 0 and planes.stop <= count:
        return np.asarray(array[layout.at(planes)])
    turns = (
        range(max(planes.start + k, 0), min(planes.stop + k, count)) for k in (count, 0, -count)
    )
    return np.concatenate([array[layout.at(part)] for part in turns if part], layout.axis)


class Held:
    """The state is updated in place. Old planes are kept for as long as the pass may read them."""

    def __init__(self, job: Job, inputs: Mapping[str, Any]) -> None:
        self.job, self.inputs = job, inputs
        self.state = {name: np.empty(each.shape, each.dtype) for name, each in job.state.items()}
        self.old: dict[tuple[str, int], Array] = {}
        self.last_readers = self._last_readers()

    def _last_readers(self) -> dict[str, Array]:
        """For each plane of each array, the last slab whose visit reads it."""
        job = self.job
        readers = {name: np.full(layout.planes, -1) for name, layout in job.state.items()}
        for index, (_, _, window, rows) in enumerate(job.slabs):
            for name, last in readers.items():
                if name in ("h", "mean_y"):
                    last[np.mod(rows, len(last))] = index
                elif name != "r":  # which the pass that writes it reads only in its own rows
                    last[max(window.start - 1, 0) : window.stop] = index
            for slices in () if job.is_coupled else job.cut.slices_seen(rows):
                readers["x"][slices] = index
        return readers

    def read(self, name: str, planes: range) -> Array:
        if name in self.inputs:
            layout = self.job.inputs[name]
            return planes_of(self.inputs[name], layout, planes)
        layout = self.job.state[name]
        values = planes_of(self.state[name], layout, planes).copy()
        for place, plane in enumerate(planes):
            if (old := self.old.get((name, plane % layout.planes))) is not None:
                values[layout.at(range(place, place + 1))] = old
        return values

    def write(self, index: int, name: str, planes: range, values: Array) -> None:
        layout, array = self.job.state[name], self.state[name]
        for plane in planes:
            if self.last_readers[name][plane] > index:
                self.old[name, plane] = array[layout.at(range(plane, plane + 1))].copy()
        array[layout.at(planes)] = values

    def release(self, index: int) -> None:
        """Forget the old planes that no slab after this one reads."""
        for name, plane in [key for key in self.old if self.last_readers[key[0]][key[1]] <= index]:
            del self.old[name, plane]
