"""Refusing a job that cannot fit, before any work on it."""

import math
from argparse import Namespace

from gpucs.backend import CPU, select
from gpucs.cli.devices import chosen
from gpucs.cli.flags import is_scan
from gpucs.instruments import Measurement
from gpucs.operators import Sense
from gpucs.operators.map_sets import SenseOfSets
from gpucs.slabs.described import CUTS, unmasked

# The least that a solve was seen to hold at its peak, in bytes. The certificate sets that peak, and
# works in double precision whatever the data's is.
A_VOXEL, A_VOXEL_AND_AXIS, A_BOUNDED_VOXEL, A_MEASUREMENT, A_COIL_VOXEL = 48, 16, 40, 24, 32
SLAB_IMAGES, SLAB_BOUNDED_IMAGES, SLAB_MEASUREMENTS = 7, 2, 3  # arrays of the type of b
IF_COMPLEX, FOR_A_PREVIEW = 1.5, 0.2
SIZING = "shape", "detector_size", "trajectory", "psf", "matrix"  # flags that set the size of x


def needed(arguments: Namespace, measurement: Measurement, joined: int = 1) -> float:
    """Bytes, for that many such slices as one problem."""
    A, b = measurement.A, measurement.b
    a_voxel = A_VOXEL + A_VOXEL_AND_AXIS * (len(A.ishape) + (joined > 1))
    if arguments.nonneg or arguments.noise == "poisson":
        a_voxel += A_BOUNDED_VOXEL
    size = float(a_voxel * A.shape[1] + A_MEASUREMENT * b.size)
    if A.is_complex or b.dtype.kind == "c":
        size *= IF_COMPLEX
    if isinstance(A, Sense | SenseOfSets):
        size += A_COIL_VOXEL * len(b) * A.shape[1]
    return joined * size * (FOR_A_PREVIEW if arguments.preview else 1)


def _in_slabs(arguments: Namespace, measurement: Measurement, joined: int) -> float | None:
    """The bytes that the host holds for a solve in slabs, or None if it cannot be cut."""
    A, b = unmasked(measurement.A)[0], measurement.b
    is_volume = len(A.ishape) + (joined > 1) == 3 and type(A) in CUTS
    if not is_volume or arguments.prior != "tv" or arguments.sigma is not None or arguments.preview:
        return None
    images = SLAB_IMAGES + SLAB_BOUNDED_IMAGES * (arguments.nonneg or arguments.noise == "poisson")
    return float(joined * (images * A.shape[1] + SLAB_MEASUREMENTS * b.size) * b.dtype.itemsize)


def _require_room_for_slabs(size: float, grid: str) -> None:
    if size > CPU.memory():
        raise MemoryError(
            f"{grid} need over {_gib(size)} as one volume, even in slabs, but there are "
            f"{_gib(CPU.memory())} of memory. End the name after -o with .zarr, to solve them "
            "apart; with --joined too, they stay one volume, on disk."
        )


def require_room(arguments: Namespace, measurement: Measurement, count: int) -> None:
    """For one solve, and the pictures of `count`."""
    solve, device = needed(arguments, measurement), select(chosen(arguments))
    pictures = float(count * math.prod(measurement.shape) * measurement.b.dtype.itemsize)
    if (cut := _in_slabs(arguments, measurement, 1)) is not None and cut <= CPU.memory():
        solve = cut if device == CPU else 0.0
    if solve > device.memory():
        flags = [f"--{name.replace('_', '-')}" for name in SIZING if getattr(arguments, name)]
        cause = (
            "its header's matrixSize" if is_scan(arguments) and measurement.A.is_complex else "DATA"
        )
        raise MemoryError(
            f"{' with '.join(flags) or cause} makes x {'x'.join(map(str, measurement.A.ishape))}, "
            f"whose solve needs over {_gib(solve)}, but {device} has {_gib(device.memory())} of "
            "memory. Make it smaller, or solve it in parts, as --stack-axis and --joined do."
        )
    if (total := 2 * pictures + (solve if device == CPU else 0)) > CPU.memory() and count > 1:
        raise MemoryError(
            f"the {count} pictures need over {_gib(total)}, but there are {_gib(CPU.memory())} of "
            "memory. End the name after -o with .zarr, to keep them on disk."
        )


def require_room_for_volume(arguments: Namespace, measurement: Measurement, count: int) -> None:
    """`measurement` is that of one of its slices."""
    require_room(arguments, measurement, 1)
    device = select(chosen(arguments))
    grid = "x".join(map(str, measurement.A.ishape))
    if (cut := _in_slabs(arguments, measurement, count)) is not None:
        _require_room_for_slabs(
            cut, f"{count} slices of {'--shape ' if arguments.shape else ''}{grid}"
        )
    elif (solve := needed(arguments, measurement, count)) > device.memory():
        raise MemoryError(
            f"{count} slices of {'--shape ' if arguments.shape else ''}{grid} need over "
            f"{_gib(solve)} as one volume, but {device} has {_gib(device.memory())} of memory. End "
            "the name after -o with .zarr, to solve them apart."
        )


def workers_that_fit(arguments: Namespace, measurement: Measurement, usual: int) -> int | None:
    """For a local cluster, if that is fewer than `usual` or the user says how many."""
    if arguments.scheduler is not None:  # its workers' memory is not known here
        return arguments.workers
    require_room(arguments, measurement, 1)
    room = (
        CPU.memory() / needed(arguments, measurement)
        if select(chosen(arguments)) == CPU
        else math.inf
    )
    if arguments.workers is None:
        return int(room) if room < usual else None
    if min(arguments.workers, usual) > room:
        raise MemoryError(
            f"--workers is {arguments.workers}, but {_gib(CPU.memory())} of memory hold the solves "
            f"of only {int(room)} slices at once. Pass fewer."
        )
    return int(arguments.workers)


def _gib(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB"
