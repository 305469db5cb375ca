"""The crew of one process: slabs take turns on its device, and the state waits on the host."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpucs.backend import CPU, Array, Device
from gpucs.slabs import site
from gpucs.slabs.certificate import Answer
from gpucs.slabs.held import Held
from gpucs.slabs.job import Job
from gpucs.slabs.shuttle import Shuttle
from gpucs.slabs.survey import feasible


class _Direct:
    """The host's view of its own arrays, with the turns of a `Shuttle`."""

    def __init__(self, held: Held) -> None:
        self.held, self.index = held, 0

    def read(self, name: str, planes: range) -> Array:
        return self.held.read(name, planes)

    def begin(self, task: site.Task, index: int) -> None:
        self.index = index

    def write(self, name: str, planes: range, values: Array) -> None:
        self.held.write(self.index, name, planes, values)

    def meanwhile(self) -> None:
        pass

    end = flush = meanwhile


class InTurn:
    def __init__(self, job: Job, inputs: Mapping[str, Any], device: Device) -> None:
        self.job, self.device, self.held = job, device, Held(job, inputs)
        self.arrays = _Direct(self.held) if device == CPU else Shuttle(self.held, device)
        self.products = 0.0

    def map(
        self, task: site.Task, arguments: Sequence[tuple[Any, ...]], writes: Sequence[str] = ()
    ) -> list[Any]:
        results = []
        try:
            for index, own in enumerate(arguments):
                self.arrays.begin(task, index)
                result, products = site.run(self.job, self.arrays, self.device, task, index, own)
                self.arrays.end()
                self.held.release(index)
                self.products += products
                results.append(result)
        finally:  # after Ctrl-C some slabs are a round ahead, which is as good a point as any
            self.arrays.flush()
            self.held.release(len(arguments))
        return results

    def commit(self, record: dict[str, Any]) -> None:
        pass

    def image(self, answer: Answer, is_final: bool) -> Array:
        """On the host. The final one takes the memory of the state."""
        x = self.held.state["x"] if is_final else self.held.state["x"].copy()
        if answer.level is not None:
            x[...] = answer.level
        return feasible(self.job, x)
