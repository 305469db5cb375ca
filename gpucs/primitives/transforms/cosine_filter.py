"""`divide_spectrum` between a DCT and its inverse, fused.

The host transforms, divides and transforms back each bundle of columns while it is in cache. That
saves two of the five trips through memory, and two of the times that threads must meet. A GPU
makes one pass between two FFTs, on an image that is already in the order that they need.
"""

import math

from gpucs.backend import Array, Scalar, fft, is_complex, kernels, on_host, threads
from gpucs.primitives.jit import compiled
from gpucs.primitives.transforms import butterflies, lanes
from gpucs.primitives.transforms.butterflies import GROUP, padding, plan_for, room_for
from gpucs.primitives.transforms.dct import twiddles
from gpucs.primitives.transforms.fourier import on_the_host
from gpucs.primitives.transforms.lanes import load, store
from gpucs.primitives.transforms.radices import transform_bundle
from gpucs.primitives.vectors import as_arguments, divide_range


def folds(spectrum: Array) -> bool:
    """Whether `apply_folded` serves."""
    return not on_host(spectrum) and spectrum.ndim <= 3


def apply_folded(
    x: Array, offset: Array | None, weight: Scalar, first: Array, second: Array
) -> Array:
    """Filter an x that is in the order of `dct.fold`, and so is the result. It overwrites x."""
    there, back = ("fftn", "ifftn") if is_complex(x) else ("rfftn", "irfftn")
    spectrum = fft.transform(there, x, None, True, norm="backward")
    extents = (*x.shape[::-1], 1, 1)[:3]
    halves = [n // 2 + 1 for n in extents]
    sizes = *extents, *kernels.divisor(halves[0]), *kernels.divisor(halves[1]), math.prod(halves)
    tables = [twiddles(n, False).like(x) for n in extents]
    kernel = kernels.indexing(f"cosine_filter:cosine_filter AXES={x.ndim}", x.size)
    arguments = *sizes, *tables, offset, *as_arguments(weight), first, second, spectrum
    kernels.launch_over(kernel, x, sizes[-1], *arguments)
    return fft.transform(back, spectrum, None, True, s=x.shape, norm="forward")


def _step(x: Array) -> int:
    """The columns in a bundle."""
    return 2 * lanes.HALF_BYTES // x.itemsize


def covers(spectrum: Array) -> bool:
    whole_bundles = on_host(spectrum) and spectrum[0].size % _step(spectrum) == 0
    return whole_bundles and butterflies.covers(spectrum, 0)


def bundled(spectrum: Array) -> Array:
    """A spectrum in the order in which `apply` reads it."""
    return spectrum.reshape(len(spectrum), -1, _step(spectrum)).swapaxes(0, 1).copy()


def apply(x: Array, offset: Array | None, weight: float, first: Array, second: Array) -> Array:
    """Filter a real x, overwriting it. The spectra are `bundled`, and in the precision of x."""
    n, others = len(x), range(1, x.ndim)
    x = on_the_host(x, others, True, False, True)
    there, back = (tuple(plan_for(n, True, way, x.dtype, 1)) for way in (False, True))
    flat = x.reshape(-1), (x[:0] if offset is None else offset).reshape(-1)
    divisor = x.dtype.type(weight), first.reshape(-1), second.reshape(-1)

    def part(start: int, stop: int) -> None:
        _columns(start, stop, *flat, *divisor, room_for(n, x, GROUP + 1), there, back)

    threads.share(part, len(first), 2 * x.size)
    return on_the_host(x, others, True, True, True)


@compiled
def _columns(
    start: int,
    stop: int,
    x: Array,
    offset: Array,
    weight: float,
    first: Array,
    second: Array,
    room: Array,
    there: tuple[Array, ...],
    back: tuple[Array, ...],
) -> None:
    """Bundle b of a group enters buffer b + 1, and leaves from buffer b."""
    work, n, step = room[padding(room) :], there[0].size, 2 * lanes.HALF_BYTES // x.itemsize
    length, size = x.size // n, (n + 1) * step
    spare = work[(GROUP + 1) * size :]
    for left in range(start, stop, GROUP):
        count = min(GROUP, stop - left)
        for j in range(n):
            for b in range(count):
                store(work, (b + 1) * size + there[0][j], load(x, j * length + (left + b) * step))
        for b in range(count):
            c, at = work[(b + 1) * size :], (left + b) * n * step
            transform_bundle(c, spare, n, there)  # which leaves the coefficients in order
            divide_range(at, at + n * step, c, offset, weight, first, second)
            for k in range(n):
                store(work, b * size + back[0][k], load(c, k * step))
            transform_bundle(work[b * size :], spare, n, back)
        for j in range(n):
            for b in range(count):
                store(x, j * length + (left + b) * step, load(work, b * size + back[1][j]))
