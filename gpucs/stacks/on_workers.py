"""The crew of a Dask cluster: one future for each slab and pass, over the arrays of a store.

Each array of the state has two generations. A pass reads one and writes the other, so a task that
is killed or run twice does no harm. The record names the generations of the last whole pass.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucs.backend import Array, Device, select, to_host
from gpucs.io.volume_store import Planes, VolumeStore
from gpucs.slabs import site
from gpucs.slabs.job import Job
from gpucs.stacks import cluster

Call = tuple[site.Task, int, tuple[Any, ...], dict[str, int]]  # with its slab and the generations


@dataclass(frozen=True)
class _View:
    arrays: Mapping[str, Sequence[Planes]]
    generations: Mapping[str, int]
    device: Device

    def read(self, name: str, planes: range) -> Array:
        return self.device.put(self.arrays[name][self.generations.get(name, 0)].read(planes))

    def write(self, name: str, planes: range, values: Array) -> None:
        each = self.arrays[name]
        each[(self.generations.get(name, 0) + 1) % len(each)].write(planes, to_host(values))

    def meanwhile(self) -> None:
        """A worker does not know its next slab."""


@dataclass(frozen=True)
class _Worker:
    """What each worker is sent once."""

    job: Job
    arrays: Mapping[str, Sequence[Planes]]
    device: str

    def __call__(self, call: Call) -> tuple[Any, float]:
        task, index, arguments, generations = call
        if not (folder := self.arrays["b"][0].folder).is_dir():
            raise ValueError(
                f"A worker cannot see {folder.parent.parent}. Put the store on a file system that "
                "all the workers share, under one path."
            )
        device = select(self.device)
        view = _View(self.arrays, generations, device)
        return site.run(self.job, view, device, task, index, arguments)


def least_free(client: Any, device: str) -> tuple[float, str]:
    """The bytes that a task may count on in any worker, and the name of its device."""
    threads = client.nthreads()
    found = client.run(_room, device, on_error="ignore")
    hosts = [address.rpartition(":")[0] for address in found]
    rooms = [
        min(limit or math.inf, free / (hosts.count(host) if name == "cpu" else 1))
        / threads.get(address, 1)
        for (address, (free, limit, name)), host in zip(found.items(), hosts, strict=True)
    ]
    if not rooms:  # then the error is that of the workers
        client.run(_room, device)
        raise ValueError("The cluster has no workers; start some, and call again.")
    return min(rooms), next(iter(found.values()))[2]


def _room(device: str, dask_worker: Any) -> tuple[float, float | None, str]:
    found = select(device)
    limit = dask_worker.memory_manager.memory_limit if found.index is None else None
    return found.free(), limit and 0.6 * limit, str(found)  # Dask pauses a worker at 0.8


class OnWorkers:
    def __init__(
        self,
        job: Job,
        store: VolumeStore,
        inputs: Mapping[str, Planes],
        client: Any,
        device: str,
        threads_each: int,
    ) -> None:
        self.job, self.store, self.products = job, store, 0.0
        self.arrays = {name: [planes] for name, planes in inputs.items()}
        for name, layout in job.state.items():
            self.arrays[name] = [store.planes(f"state/{name}-{k}", *layout) for k in (0, 1)]
        self.arrays["answer"] = [store.planes("x", *job.state["x"])]
        self.generations = dict.fromkeys(job.state, 0)
        self.team = cluster.Team(client, _Worker(job, self.arrays, device), threads_each)

    def resumed(self) -> dict[str, Any] | None:
        """The record of the last whole pass, if all of its state is still there."""
        record = self.store.record()
        kept = {} if record is None else record["generations"]
        if record is not None and self.job.is_coupled and "r" not in kept:  # the slabs were thicker
            layout, kept["r"] = self.job.state["r"], 0
            for row in range(layout.planes):
                self.arrays["r"][0].write(range(row, row + 1), np.zeros(layout.shape_of(1)))
        if record is None or not all(
            name in kept and self.arrays[name][kept[name]].is_whole() for name in self.job.state
        ):
            self.store.set_record(None)
            return None
        self.generations = {name: kept[name] for name in self.job.state}
        return record

    def map(
        self, task: site.Task, arguments: Sequence[tuple[Any, ...]], writes: Sequence[str] = ()
    ) -> list[Any]:
        calls = [(task, index, own, dict(self.generations)) for index, own in enumerate(arguments)]
        results, products = zip(*self.team.map(calls), strict=True)
        self.products += sum(products)
        self.generations |= {name: 1 - self.generations[name] for name in writes}
        return list(results)

    def commit(self, record: dict[str, Any]) -> None:
        self.store.set_record(record | {"generations": self.generations})
