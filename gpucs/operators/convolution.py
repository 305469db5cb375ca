"""Blur."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Constant,
    Shape,
    cast,
    copied,
    device_of,
    empty,
    fft,
    is_complex,
    namespace,
    real_type,
)
from gpucs.operators.base import Operator
from gpucs.operators.bases import FOURIER
from gpucs.operators.reduction import Reduced, binned, half_of
from gpucs.primitives.transforms.fourier import quick_size

MODES = "wrap", "constant", "reflect", "valid"
LEAST_SUM = (
    0.999  # of a kernel, over that of its moduli, for it to count as having no negative entry
)
WIDE = 0.15  # of a kernel's sum, the most that one pixel of a wide one holds

Box = tuple[slice, ...]


class Convolution(Operator):
    """Convolution with a kernel, such as a blur, in one to three dimensions.

    Parameters
    ----------
    kernel : array
        The point spread function, with as many axes as x, and its centre at index n // 2. If it
        sums to zero within the rounding of its entries, it counts as summing to zero.
    shape : tuple of int
        That of x.
    mode : {"wrap", "constant", "reflect", "valid"}
        What lies beyond the edges. The first three are those of `scipy.ndimage.convolve`. "valid"
        is that of `scipy.signal.convolve`, and the one for a real picture: x is a larger scene, and
        the output is smaller than it by the kernel's size less one.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> (ops.Convolution([0.5, 0.5], 4, "valid") @ [2, 4, 8, 8]).round(9)
    array([3., 6., 8.])
    """

    reentrant = True

    def __init__(self, kernel: Any, shape: Any, mode: str = "wrap") -> None:
        kernel, self.mode = checks.array("kernel", kernel), checks.choice("mode", mode, MODES)
        self.ishape = self.oshape = shape = checks.shape("shape", shape, 3)
        longest = np.multiply(shape, 1 if mode in ("wrap", "valid") else 2)
        if kernel.ndim != len(shape) or np.greater(kernel.shape, longest).any():
            raise ValueError(
                f"kernel has shape {kernel.shape}, which does not fit in shape {shape}. It needs "
                f"as many axes as the image, and in this mode at most {longest.tolist()} entries."
            )
        self._lay_out(kernel.shape)
        xp, self.is_complex = namespace(kernel), is_complex(kernel)
        with device_of(kernel).active():
            if not bool(xp.any(kernel != 0)):
                raise ValueError("kernel is empty: all its entries are zero, so it passes nothing.")
            padded = xp.zeros(self._grid, dtype=np.complex128)
            padded[tuple(map(slice, kernel.shape))] = kernel
            shifts = tuple(-(n // 2) for n in kernel.shape)
            padded = xp.roll(padded, shifts, axis=tuple(range(len(shape))))
            gains = fft.transform("fftn", padded, None, norm="backward")
            if bool(abs(xp.sum(padded)) <= np.finfo(kernel.dtype).eps * xp.sum(abs(padded))):
                gains.reshape(-1)[:1] = 0  # else the rounding of its entries would measure the mean
            self._kernel = Constant(kernel)
            self._sum = float(xp.sum(padded).real)
            self.blurs = self._sum > LEAST_SUM * float(xp.sum(abs(kernel))) and not self.is_complex
            self._gains, self.norm = Constant(gains), float(xp.max(xp.abs(gains)))
        self.norm *= 3 ** (len(shape) / 2) if mode == "reflect" else 1  # a pixel's copies

    @property
    def kernel(self) -> Array:
        return self._kernel.array

    def _lay_out(self, kernel: Shape) -> None:
        """Every mode is a circular convolution on a grid that holds x, and then a crop."""
        sides, zeros = np.array(self.ishape), np.zeros(len(kernel), int)
        after = np.array(kernel) // 2  # how far a pixel of the output looks ahead in x, and back
        before = np.array(kernel) - 1 - after
        self._margins = (before, after) if self.mode == "reflect" else (zeros, zeros)
        least = sides + (after if self.mode == "constant" else sum(self._margins))
        self._grid = tuple(map(quick_size, np.maximum(least, kernel)))
        self._scene = self._seen = _box(self._margins[0], self._margins[0] + sides)
        if self.mode == "wrap":
            self._grid, self.basis = self.ishape, FOURIER
        elif self.mode == "valid":
            self._seen = _box(before, sides - after)
            self.oshape = tuple((sides - before - after).tolist())

    def _mirrors(self) -> Iterator[tuple[int, Box, Box]]:
        """An axis, a margin of the grid along it, and the part of the scene that it reflects."""
        for axis, (before, after) in enumerate(zip(*self._margins, strict=True)):
            start, stop, rest = before, before + self.ishape[axis], [slice(None)] * axis
            for outer, inner, width in ((0, start, before), (stop, stop - after, after)):
                if width:
                    parts = ((*rest, slice(k, k + width)) for k in (outer, inner))
                    yield axis, next(parts), next(parts)

    def _filter(self, x: Array, adjoint: bool) -> Array:
        real = not (self.is_complex or is_complex(x))
        c = FOURIER.analyse(x) if real else FOURIER.forward(x, x.ndim)
        gains = self._gains.like(x)[..., : c.shape[-1]]
        c *= namespace(c).conj(gains, out=empty(c)) if adjoint else gains
        return FOURIER.synthesise(c, self._grid, real)

    def _padded(self, x: Array, box: Box) -> Array:
        if x.shape == self._grid:
            return x
        grid = empty(x, self._grid)
        grid[...] = 0
        grid[box] = x
        return grid

    def forward(self, x: Array) -> Array:
        grid = self._padded(x, self._scene)
        for axis, margin, source in self._mirrors():
            grid[margin] = namespace(x).flip(grid[source], axis)
        return _cropped(self._filter(grid, False), self._seen)

    def adjoint(self, y: Array) -> Array:
        grid = self._filter(self._padded(y, self._seen), True)
        for axis, margin, source in self._mirrors():
            grid[source] += namespace(y).flip(grid[margin], axis)
        return _cropped(grid, self._scene)

    def direct(self, b: Array) -> Array | None:
        """The blurred picture itself, with its edges repeated into any margin."""
        if not self.blurs:
            return None
        for axis, (size, seen, scene) in enumerate(
            zip(self.ishape, self._seen, self._scene, strict=True)
        ):
            nearest = (np.arange(size) - (seen.start - scene.start)).clip(0, b.shape[axis] - 1)
            b = namespace(b).take(b, device_of(b).put(nearest), axis=axis)
        return b / self._sum

    def reduced(self) -> Reduced | None:
        """Only a wide blur is still a blur at half the resolution."""
        xp, kernel = namespace(self._kernel.array), self._kernel.array
        if self.mode != "valid" or not self.blurs:
            return None
        # What a block of the scene sends to a block of the picture, in the mean over the latter.
        for axis, size in enumerate(kernel.shape):
            kernel = xp.moveaxis(kernel, axis, 0)
            padded = xp.zeros((size + 4 + (size + 1) % 2, *kernel.shape[1:]), dtype=kernel.dtype)
            padded[-2 - size : -2] = kernel
            coarse = padded[1:-3:2] / 2 + padded[2:-2:2] + padded[3:-1:2] / 2
            kernel = xp.moveaxis(coarse, 0, axis)
        if float(xp.max(kernel)) > WIDE * self._sum:
            return None
        shape = np.add(half_of(self.oshape), kernel.shape) - 1
        extra = [quick_size(n) - n for n in shape]
        padded = xp.zeros(tuple(np.add(kernel.shape, extra).tolist()), dtype=kernel.dtype)
        padded[*(slice(k, None) for k in extra)] = kernel
        return Reduced(Convolution(padded, tuple((shape + extra).tolist()), "valid"), binned)

    def eigenvalues(self, like: Array) -> Array:
        return cast(namespace(like).abs(self._gains.like(like)) ** 2, real_type(like.dtype))


def _box(starts: Array, stops: Array) -> Box:
    return tuple(map(slice, starts.tolist(), stops.tolist()))


def _cropped(grid: Array, box: Box) -> Array:
    part = grid[box]
    return grid if part.shape == grid.shape else copied(part)
