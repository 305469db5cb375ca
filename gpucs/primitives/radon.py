"""Line integrals through a stack of real images, and their adjoint.

After Joseph, "An improved algorithm for reprojecting rays through pixel images": a steep ray takes
one interpolated value from each row, and a shallow one from each column. In the adjoint each pixel
of a GPU, and each line on the host, gathers from the rays in a fixed order, so results repeat.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpucs.backend import Array, Constant, Shape, empty, kernels, on_host, threads
from gpucs.primitives import parallel_rays, ray_bundles
from gpucs.primitives.jit import RUN, add_pair, compiled, scratch
from gpucs.primitives.ray_bundles import crossing

FEWEST_BUNDLED = 7  # slices
LINES = 16  # that gather from one run of rays, while it is in cache


class Projector:
    """From images (slice, row, column) to sinograms (view, slice, detector).

    `pitch` is the size of a detector, and `nearness` one over the distance of a fan's source.
    """

    def __init__(
        self, shape: Shape, angles: Array, detectors: int, center: float, pitch: float,
        nearness: float,
    ) -> None:  # fmt: skip
        self.shape, self.views, self.detectors = shape, len(angles), detectors
        self.geometry = float(center), float(pitch), float(nearness)
        cos, sin = turns = np.stack([np.cos(angles), np.sin(angles)])[..., None]
        seen = (np.arange(detectors) - center) * pitch
        # A ray is right·(column − middle) + down·(row − middle) = seen.
        right, down = cos + nearness * seen * sin, nearness * seen * cos - sin
        steep = abs(right) >= abs(down)
        major, minor = np.where(steep, right, down), np.where(steep, down, right)
        offsets = seen / major + (np.where(steep, shape[1], shape[0]) + 1) / 2
        lengths = np.hypot(1, minor / major) * np.where(steep, 1, -1)
        self.rays = Constant(np.stack([offsets, -minor / major, lengths]).reshape(3, -1))
        self.turns = Constant(turns)

    def forward(self, images: Array) -> Array:
        out = empty(images, (self.views, len(images), self.detectors))
        if not on_host(images):
            _launch("project", len(images), out, images, *self._scan(images), out)
            return out
        if self._is_even(images):
            for k, image in enumerate(images):
                for views, lines in zip(self._even_views, (image, image.T), strict=True):
                    parallel_rays.project(views, lines, out[:, k])
            return out
        if len(images) > 1:
            return self._forward_in_bundles(images, out)
        for rays, places, (image,) in self._parts(images):
            lines = empty(image, (len(image), image.shape[1] + 3))
            lines[:, 0], lines[:, 1:-2], lines[:, -2:] = 0, image, 0
            work = 2 * places.size * len(image)
            threads.share(_project, places.size, work, rays, places, lines, out.reshape(-1))
        return out

    def _forward_in_bundles(self, images: Array, out: Array) -> Array:
        for rays, places, stack in self._parts(images):
            for layers, lines, sums in _bundles(stack, places.size):
                lines[:, 1:-2, : len(stack[layers])] = stack[layers].transpose(1, 2, 0)
                flat = lines.reshape(len(lines), -1), sums.reshape(-1)
                threads.share(
                    ray_bundles.project, len(sums), 4 * len(sums) * len(lines), rays, *flat
                )
                views, detectors = np.divmod(places, self.detectors)
                out[views, layers, detectors] = sums[:, : len(stack[layers])] * rays[2, :, None]
        return out

    def adjoint(self, sinograms: Array) -> Array:
        out = empty(sinograms, (sinograms.shape[1], *self.shape))
        if not on_host(out):
            more = self.turns.like(out), *self.geometry, out
            _launch("back_project", len(out), out, sinograms, *self._scan(out), *more)
            return out
        out[...] = 0
        if self._is_even(out):
            for k, image in enumerate(out):
                for views, lines in zip(self._even_views, (image, image.T), strict=True):
                    parallel_rays.back_project(views, sinograms[:, k], lines)
            return out
        if len(out) > 1:
            return self._adjoint_in_bundles(sinograms, out)
        for rays, places, (image,) in self._parts(out):
            work, lines = 2 * places.size * len(image), empty(image)
            threads.share(_gather, len(image), work, rays, places, sinograms.reshape(-1), lines)
            image += lines
        return out

    def _adjoint_in_bundles(self, sinograms: Array, out: Array) -> Array:
        for rays, places, stack in self._parts(out):
            for layers, lines, values in _bundles(stack, places.size):
                views, detectors = np.divmod(places, self.detectors)
                count = len(stack[layers])
                values[:, :count] = sinograms[views, layers, detectors] * rays[2, :, None]
                flat = values.reshape(-1), lines.reshape(len(lines), -1)
                work = 4 * len(values) * len(lines)
                threads.share(ray_bundles.back_project, len(lines), work, rays, *flat)
                stack[layers] += lines[:, 1:-2, :count].transpose(2, 0, 1)
        return out

    def _scan(self, images: Array) -> tuple[Array, ...]:
        return *images.shape, self.views, self.detectors, self.rays.like(images)

    def _is_even(self, images: Array) -> bool:
        """Whether `parallel_rays` serves, and is quicker than bundles."""
        _, pitch, nearness = self.geometry
        is_parallel = not nearness and parallel_rays.PITCHES[0] <= pitch <= parallel_rays.PITCHES[1]
        is_small = images.dtype == np.float32 and len(images) < FEWEST_BUNDLED
        return is_parallel and is_small and self.detectors > 1

    @cached_property
    def _even_views(self) -> list[parallel_rays.Views]:
        """The steep ones and the shallow ones."""
        rays = self.rays.array.reshape(3, self.views, self.detectors)
        kinds = zip(self.shape, (rays[2, :, 0] > 0, rays[2, :, 0] < 0), strict=True)
        return [parallel_rays.views_of(rays, lines, np.flatnonzero(kind)) for lines, kind in kinds]

    @cached_property
    def _halves(self) -> list[tuple[Constant, Array]]:
        """The steep rays and the shallow ones, each with their numbers."""
        rays = self.rays.array
        numbers = np.flatnonzero(rays[2] > 0), np.flatnonzero(rays[2] < 0)
        return [(Constant(np.stack([*rays[:2, k], abs(rays[2, k])])), k) for k in numbers]

    def _parts(self, images: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Rays, their places in a slice's sinogram, and images of the lines that they cross."""
        for (rays, numbers), stack in zip(self._halves, (images, images.mT), strict=True):
            yield rays.like(images), numbers, stack


def _launch(name: str, slices: int, out: Array, *arguments: Array) -> None:
    """A GPU's thread takes one slice of a few, and a bundle of many."""
    bundle = kernels.constant("BUNDLE", "radon.cu")
    bundle = bundle if 2 * slices >= bundle else 1
    count = out.size // slices * -(-slices // bundle)
    kernels.launch_over(f"radon:{name} SLICES={bundle}", out, count, *arguments)


def _bundles(stack: Array, rays: int) -> Iterator[tuple[slice, Array, Array]]:
    """Some slices, and zeros for their padded lines and for their rays."""
    width = ray_bundles.BYTES // stack.itemsize
    shapes = (stack.shape[1], stack.shape[2] + 3, width), (rays, width)
    lines, values = (_aligned(stack, shape) for shape in shapes)
    for first in range(0, len(stack), width):
        lines[...] = values[...] = 0
        yield slice(first, first + width), lines, values


def _aligned(like: Array, shape: Shape) -> Array:
    """An array whose last axis fills one cache line."""
    room = empty(like, (math.prod(shape) + shape[-1],))
    start = -room.ctypes.data % ray_bundles.BYTES // room.itemsize
    return room[start : start + math.prod(shape)].reshape(shape)


@compiled
def _project(start: int, stop: int, rays: Array, places: Array, lines: Array, out: Array) -> None:
    sums, top = scratch(lines, 1)[0], lines.dtype.type(lines.shape[1] - 2)
    for first in range(start, stop, RUN):
        count, offsets, slopes = min(RUN, stop - first), rays[0, first:], rays[1, first:]
        for j in range(count):
            sums[j] = 0
        for i in range(len(lines)):
            line, rest, step = lines[i], lines[i, 1:], lines.dtype.type(i - (len(lines) - 1) / 2)
            for j in range(count):
                k, share = crossing(offsets[j], slopes[j], step, top)
                sums[j] += line[k] + share * (rest[k] - line[k])
        for j in range(count):
            out[places[first + j]] = sums[j] * rays[2, first + j]


def _gather(start: int, stop: int, rays: Array, places: Array, y: Array, out: Array) -> None:
    _back_project(start, stop, rays, places, y, empty(out, (LINES, 2 * out.shape[1] + 4)), out)


@compiled
def _back_project(
    start: int, stop: int, rays: Array, places: Array, y: Array, sums: Array, out: Array
) -> None:
    """`sums` holds, side by side, what the rays give to each entry and pass on to the next."""
    room, top = scratch(y, 4), y.dtype.type(out.shape[1] + 1)
    values, lefts, parts = room[0], room[1].view(np.uint32), room[2:].reshape(-1)
    for low in range(start, stop, LINES):
        block = sums[: stop - low]
        for line in block:
            for j in range(line.size):
                line[j] = 0
        for first in range(0, places.size, RUN):
            count, offsets, slopes = min(RUN, places.size - first), rays[0, first:], rays[1, first:]
            for j in range(count):
                values[j] = y[places[first + j]] * rays[2, first + j]
            for i in range(len(block)):
                line, step = block[i], y.dtype.type(low + i - (len(out) - 1) / 2)
                for j in range(count):
                    k, share = crossing(offsets[j], slopes[j], step, top)
                    lefts[j], passed = 2 * k, share * values[j]
                    parts[2 * j], parts[2 * j + 1] = values[j] - passed, passed
                for j in range(count):
                    add_pair(line, lefts[j], parts, 2 * j)
        for i in range(len(block)):
            for j in range(out.shape[1]):
                out[low + i, j] = block[i, 2 * j + 1] + block[i, 2 * j + 2]
