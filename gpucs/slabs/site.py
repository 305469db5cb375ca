"""Where a task runs: one slab, its device, and its view of the arrays."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpucs.backend import Array, Device, cast, namespace, real_type, with_precision
from gpucs.operators import Operator
from gpucs.operators.algebra import Weighted
from gpucs.operators.base import Wrapper
from gpucs.operators.views import OnReals
from gpucs.primitives.vectors import combine
from gpucs.slabs.job import Job, within

Task = Callable[..., Any]  # of a `Site`, and that slab's arguments


class Arrays(Protocol):
    """The inputs and the state. What the tasks of one pass write, only the next pass reads."""

    def read(self, name: str, planes: range) -> Array:
        """On the task's device. The state is the task's own copy, but an input may be a view."""

    def write(self, name: str, planes: range, values: Array) -> None: ...

    def meanwhile(self) -> None:
        """The task has queued much work on its device, and has no more to read."""


class Crew(Protocol):
    """What runs a task for each slab, and keeps the arrays."""

    job: Job
    products: float  # with A and Aᴴ so far, in units of one with the whole volume

    def map(
        self, task: Task, arguments: Sequence[tuple[Any, ...]], writes: Sequence[str] = ()
    ) -> list[Any]:
        """One pass. The tasks write all of each array in `writes`, and no other."""

    def commit(self, record: dict[str, Any]) -> None:
        """Mark the state as one from which a run can resume with this record."""


class Data(NamedTuple):
    """Some rows. The roots of the weights are a part of b, and of the operators of `Site`."""

    b: Array
    roots: Array | None = None
    counts: Array | None = None
    background: Array | None = None

    def inverse_counts(self) -> Array | None:
        """The misfit's typical curvatures, or None if they are all one."""
        if self.counts is None:
            return None
        is_lit = self.counts > 0
        return cast(is_lit / (self.counts + ~is_lit), self.counts.dtype)


class Site:
    def __init__(self, job: Job, arrays: Arrays, device: Device, index: int) -> None:
        self.job, self.arrays, self.device, self.index = job, arrays, device, index
        self.slab, self.xp = job.slabs[index], device.xp
        self.products = 0.0

    def read(self, name: str, planes: range) -> Array:
        return self.arrays.read(name, planes)

    def write(self, name: str, planes: range, values: Array, held: range | None = None) -> None:
        """`values` holds these planes, or those of `held`."""
        if planes:
            own = self.job.state[name].at(within(planes, held or planes))
            self.arrays.write(name, planes, values[own])

    def own_rows(self, values: Array, held: range) -> Array:
        """The slab's own, of measurements that hold those rows."""
        own = self.job.measurements.at(within(self.slab.rows, held))
        return cast(values[own], values.dtype)

    def data(self, rows: range, precision: Any) -> Data:
        job, real = self.job, real_type(precision)
        b = with_precision(cast(self.read("b", rows), self._widest("b", job.data_type)), real)
        roots = None
        if "weights" in job.inputs:
            roots = cast(self.read("weights", rows), real) ** 0.5
            b = cast(self.xp.where(roots > 0, b, 0) * roots, b.dtype)
        if not job.is_counted:
            return Data(b, roots)
        background = cast(self.read("background", rows), real)
        background = background if roots is None else background * roots
        return Data(b - background, roots, b, background)

    def _widest(self, name: str, dtype: np.dtype) -> np.dtype:
        return np.result_type(self.job.inputs[name].dtype, dtype)

    def operator(self, rows: range, slices: range, data: Data) -> Operator:
        A = self.job.cut.block(rows, slices, self.read)
        if data.roots is not None:
            A = _Weighted(A, data.roots)
        if self.job.has_complex_data and self.job.dtype.kind != "c":
            A = OnReals(A)
        return _Tallied(A, self)

    def parts_seen(self, rows: range) -> Iterator[range]:
        """The slices that these rows read, in parts that fit."""
        most = 2 * len(self.slab.window)
        for slices in self.job.cut.slices_seen(rows):
            yield from (slices[start : start + most] for start in range(0, len(slices), most))

    def measured(self, rows: range, data: Data, image: Callable[[range], Array]) -> Array:
        """Ax in these rows, for an x that `image` gives some slices of."""
        total = None
        for slices in self.parts_seen(rows):
            part = cast(self.operator(rows, slices, data).forward(image(slices)), data.b.dtype)
            total = part if total is None else combine(1.0, total, 1.0, part, out=total)
        return namespace(data.b).zeros_like(data.b) if total is None else total

    def residual(self, rows: range, data: Data, image: Callable[[range], Array]) -> Array:
        measured = self.measured(rows, data, image)
        return combine(1.0, data.b, -1.0, measured, out=measured)

    def levels(self, slices: range, values: Array) -> Array:
        """An image in double precision that is constant in each slice, at the host's `values`."""
        dtype = np.result_type(self.job.dtype, np.float64)
        image = self.xp.zeros((len(slices), *self.job.cut.ishape[1:]), dtype=dtype)
        image += self.device.put(cast(values[slices].reshape(-1, 1, 1), dtype))
        return image


def run(
    job: Job, arrays: Arrays, device: Device, task: Task, index: int, arguments: tuple[Any, ...]
) -> tuple[Any, float]:
    """A task's result, and its products."""
    site = Site(job, arrays, device, index)
    with device.active():
        return task(site, *arguments), site.products


class _Weighted(Weighted):
    """Some of its weights may be zero."""

    def __init__(self, inner: Operator, roots: Array) -> None:
        super().__init__(inner, roots)
        self.roots = roots

    def direct(self, b: Array) -> Array | None:
        return self.inner.direct(cast(b / (self.roots + (self.roots == 0)), b.dtype))


class _Tallied(Wrapper):
    def __init__(self, inner: Operator, site: Site) -> None:
        super().__init__(inner)
        self.site, self.share = site, inner.ishape[0] / site.job.cut.ishape[0]

    def forward(self, x: Array) -> Array:
        self.site.products += self.share
        return self.inner.forward(x)

    def adjoint(self, y: Array) -> Array:
        self.site.products += self.share
        return self.inner.adjoint(y)
