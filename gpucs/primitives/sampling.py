"""Picking samples from each of a stack of images, and weighing an image by a stack of coil maps."""

import numpy as np

from gpucs.backend import Array, empty, kernels, on_host, threads
from gpucs.primitives.jit import compiled


def pick(stack: Array, indices: Array, factors: Array | None) -> Array:
    """stack[:, indices]·factors, for a stack of flat images. The factors have its type."""
    out = empty(stack, (len(stack), indices.size))
    if on_host(stack):
        threads.share(_pick, indices.size, 2 * out.size, stack, indices, factors, out)
    else:
        arguments = stack, *stack.shape, indices, factors, indices.size, out
        kernels.launch_over("sampling:pick", stack, indices.size, *arguments)
    return out


def place(values: Array, indices: Array, factors: Array | None, size: int) -> Array:
    """The adjoint of `pick` from images of `size`. No index may come twice."""
    out = empty(values, (len(values), size))
    if on_host(values):
        threads.share(_place, len(out), out.size, values, indices, factors, out)
    else:
        out[...] = 0
        arguments = values, *out.shape, indices, factors, indices.size, out
        kernels.launch_over("sampling:place", values, indices.size, *arguments)
    return out


def to_coils(maps: Array, x: Array) -> Array:
    """maps[c]·x for each coil c. x may have frames first."""
    out, size = empty(maps, (len(maps), *x.shape)), maps[0].size
    if on_host(x):
        threads.share(_to_coils, size, out.size, *_flat(maps, out, x))
    else:
        sizes = len(maps), x.size // size, size
        kernels.launch_over("sampling:to_coils", x, size, maps, *sizes, x, out)
    return out


def from_coils(maps: Array, images: Array) -> Array:
    """Σ conj(maps[c])·images[c]."""
    out, size = empty(maps, images.shape[1:]), maps[0].size
    if on_host(out):
        threads.share(_from_coils, size, images.size, *_flat(maps, images, out))
    else:
        sizes = len(maps), out.size // size, size
        kernels.launch_over("sampling:from_coils", out, size, maps, *sizes, images, out)
    return out


def _flat(maps: Array, images: Array, x: Array) -> tuple[Array, Array, Array]:
    coils, size = len(maps), maps[0].size
    return maps.reshape(coils, size), images.reshape(coils, -1, size), x.reshape(-1, size)


@compiled
def _pick(start: int, stop: int, stack: Array, indices: Array, factors: Array, out: Array) -> None:
    for k in range(len(stack)):
        for i in range(np.uintp(start), np.uintp(stop)):
            value = stack[k, np.uintp(indices[i])]
            out[k, i] = value if factors is None else value * factors[i]


@compiled
def _place(
    start: int, stop: int, values: Array, indices: Array, factors: Array, out: Array
) -> None:
    for k in range(start, stop):
        row, image = values[k], out[k]
        for j in range(image.size):
            image[j] = 0
        for i in range(indices.size):
            value = row[i] if factors is None else row[i] * factors[i].conjugate()
            image[np.uintp(indices[i])] = value


@compiled
def _to_coils(start: int, stop: int, maps: Array, out: Array, frames: Array) -> None:
    for frame in range(len(frames)):
        x = frames[frame, start:stop]
        for coil in range(len(maps)):
            weights, image = maps[coil, start:stop], out[coil, frame, start:stop]
            for j in range(x.size):
                image[j] = weights[j] * x[j]


@compiled
def _from_coils(start: int, stop: int, maps: Array, images: Array, frames: Array) -> None:
    for frame in range(len(frames)):
        out = frames[frame, start:stop]
        for j in range(out.size):
            out[j] = 0
        for coil in range(len(maps)):
            weights, image = maps[coil, start:stop], images[coil, frame, start:stop]
            for j in range(out.size):
                out[j] += weights[j].conjugate() * image[j]
