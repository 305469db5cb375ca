"""What a solve holds in memory, and the thickest slabs that fit.

The figures are peaks of tracemalloc, in arrays of the type of x; bench/volumes.py measures them.
"""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gpucs.backend import Device, Shape, device_of, on_host, real_type
from gpucs.methods.imaging.near_circulant import LARGE_VOLUME
from gpucs.operators.sense import BATCH, Sense
from gpucs.problems.certificate import past
from gpucs.slabs.job import Job

Place = Literal["host", "gpu", "worker"]

HALO, THIN_HALO = 4, 2
THINNEST = 2
# A visit's images, those that x ≥ 0 adds, and its real spectra.
IMAGES, BOX_IMAGES, SPECTRA = 16.0, 3.0, 4.0
MEASUREMENTS, WEIGHTED, COUNTED = 4.0, 2.0, 10.0  # a visit's arrays of measurements, and more
# A proof's arrays of measurements, which are in double precision.
PROOF_MEASUREMENTS, PROOF_WEIGHTED, PROOF_COUNTED = 4.0, 2.0, 7.0
FRAGMENTS = 1.3  # what CuPy's pool takes, over what it hands out
FIXED = 2**13  # bytes: one allocation on a GPU takes 512 at least
MOST_PLANES = 2**27  # voxels in a window; thicker slabs save nothing
# A whole solve's arrays. A direct one is that of denoising, which needs no dual for its data.
WHOLE_IMAGES, DIRECT_IMAGES, WHOLE_BOX_IMAGES, WHOLE_FIELDS, CHOOSING = 9, 7, 7, 6, 14
WHOLE_MEASUREMENTS, DIRECT_MEASUREMENTS, WHOLE_WEIGHTED, WHOLE_COUNTED = 12, 2, 6, 18
PAST_IMAGES, COIL_BYTES = 14, 24
MOST_PARTS = 1000  # of a list that may hold arrays; a longer one holds numbers


def state_bytes(job: Job) -> int:
    return sum(layout.nbytes for layout in job.state.values())


def working_bytes(job: Job) -> float:
    """The most that any task holds on its device."""
    cut, real = job.cut, real_type(job.dtype).itemsize
    area, row = math.prod(cut.ishape[1:]), math.prod(cut.oshape) / cut.rows
    slices = max(len(slab.window) for slab in job.slabs)
    rows = max(len(slab.window_rows) for slab in job.slabs)
    is_weighted, datum = "weights" in job.inputs, job.data_type.itemsize
    own = sum(
        layout.nbytes / layout.planes * slices
        for name, layout in job.inputs.items()
        if name == "maps"
    )
    scratch = cut.scratch * max(slices, rows if cut.axis == 0 else 0) * area * datum
    images = (IMAGES + BOX_IMAGES * job.nonneg) * job.dtype.itemsize + SPECTRA * real
    measurements = (MEASUREMENTS + WEIGHTED * is_weighted + COUNTED * job.is_counted) * datum
    visit = images * (slices + 1) * area + measurements * rows * row + scratch
    widening = np.dtype(np.float64).itemsize / real
    measurements = (
        PROOF_MEASUREMENTS + PROOF_WEIGHTED * is_weighted + PROOF_COUNTED * job.is_counted
    )
    proof = widening * (measurements * datum * rows * row + 2 * (scratch + slices * area * datum))
    return max(visit, proof) + own + FIXED


def with_slabs(job: Job, thickness: int, halo: int = HALO) -> Job:
    """A halo holds half of what a row reads, unless that is more than half a slab."""
    wanted = -(-job.cut.reach // 2)
    is_coupled = wanted > max(halo, thickness // 2) and thickness < job.cut.ishape[0]
    halo = halo if is_coupled else max(halo, wanted)
    return replace(job, thickness=thickness, halo=halo, is_coupled=is_coupled)


def fitted(job: Job, room: float, place: Place, fewest_slabs: int = 1) -> Job | None:
    """In slabs of even thickness that fit `room` bytes."""
    depth, area = job.cut.ishape[0], math.prod(job.cut.ishape[1:])
    most = min(-(-depth // fewest_slabs), max(MOST_PLANES // area, 4 * HALO))
    for thickness in sorted({-(-depth // count) for count in range(1, depth + 1)}, reverse=True):
        if min(THINNEST, depth) <= thickness <= max(most, THINNEST):
            halo = HALO if thickness >= 2 * HALO else THIN_HALO
            if needed(found := with_slabs(job, thickness, halo), place) <= room:
                return found
    return None


def needed(job: Job, place: Place) -> float:
    """Bytes. A GPU also holds the slabs that come and go, and the host the state."""
    if place == "worker":
        return working_bytes(job)
    if place == "gpu":
        thickest = max(max(len(s.window), len(s.window_rows)) for s in job.slabs)
        arrays = (job.state | job.inputs).values()
        moving = 2 * thickest * sum(layout.nbytes / layout.planes for layout in arrays)
        return FRAGMENTS * (working_bytes(job) + moving)
    old = min(1.0, (job.halo + 1 + job.cut.reach) / job.cut.ishape[0])
    return working_bytes(job) + state_bytes(job) * (1 + old)


def least(job: Job, place: Place) -> float:
    return needed(with_slabs(job, THINNEST, THIN_HALO), place)


class Whole(NamedTuple):
    """A solve that is not cut."""

    shape: Shape  # of x
    measurements: int
    real_size: int  # in bytes
    is_complex: bool = False  # x
    has_complex_data: bool = False
    penalties: int = 1
    has_box: bool = False
    is_counted: bool = False
    is_weighted: bool = False
    chooses_lam: bool = False

    def nbytes(self, A: Any) -> float:
        """About its peak, without its inputs."""
        is_direct = getattr(A, "tight", None) and not (self.is_weighted or self.is_counted)
        images = (DIRECT_IMAGES if is_direct else WHOLE_IMAGES) + WHOLE_BOX_IMAGES * self.has_box
        images += WHOLE_FIELDS * len(self.shape) * self.penalties + CHOOSING * self.chooses_lam
        data = DIRECT_MEASUREMENTS if is_direct else WHOLE_MEASUREMENTS
        data += WHOLE_WEIGHTED * self.is_weighted + WHOLE_COUNTED * self.is_counted
        reals = images * math.prod(self.shape) * (1 + self.is_complex)
        reals += data * self.measurements * (1 + self.has_complex_data)
        return float(reals * self.real_size) + (0.0 if is_direct else self._more(A))

    def _more(self, A: Any) -> float:
        """What only a smaller solve holds: many coils' images at once, or its duals' past."""
        voxels = math.prod(self.shape)
        if isinstance(A, Sense):
            return COIL_BYTES * min(A.oshape[0] * voxels, BATCH)
        data = self.measurements * self.real_size * (1 + self.has_complex_data)
        is_large = len(self.shape) > 2 and voxels >= LARGE_VOLUME
        if is_large or data * (past.TUNING.fewest + 1) > past.MOST_BYTES:
            return 0.0
        images = PAST_IMAGES * voxels * self.real_size * (1 + self.is_complex)
        return images + min(past.MOST_BYTES, (past.TUNING.most + 2) * data)


def held_bytes(things: Any, device: Device | None = None) -> int:
    """Those of the arrays in these, and in gpucs's own objects among them, on one device or any."""
    found: dict[int, int] = {}
    pending = [things]
    while pending:
        if id(thing := pending.pop()) in found:
            continue
        found[id(thing)] = 0
        if isinstance(thing, np.ndarray) and isinstance(thing.base, np.ndarray):
            pending.append(thing.base)
        elif isinstance(thing, np.ndarray) or not on_host(thing):
            is_there = device in (None, device_of(thing)) and not isinstance(thing, np.memmap)
            found[id(thing)] = getattr(thing, "nbytes", 0) if is_there else 0
        elif isinstance(thing, list | tuple | dict):
            values = thing.values() if isinstance(thing, dict) else thing
            pending += values if len(thing) <= MOST_PARTS else ()
        elif type(thing).__module__.startswith("gpucs."):
            pending.append(getattr(thing, "__dict__", None))
    return sum(found.values())
