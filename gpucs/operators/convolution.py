"""Blur."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Constant,
    cast,
    device_of,
    empty,
    fft,
    is_complex,
    namespace,
    real_type,
)
from gpucs.operators.base import Operator
from gpucs.operators.bases import FOURIER


class Convolution(Operator):
    """Circular convolution of images of `shape`: `scipy.ndimage.convolve(x, kernel, mode="wrap")`.

    The kernel's centre is at index n // 2 along an axis of length n. A kernel that sums to zero
    within the rounding of its entries counts as summing to zero.
    """

    basis = FOURIER
    reentrant = True

    def __init__(self, kernel: Any, shape: Any) -> None:
        kernel = checks.array("kernel", kernel)
        self.ishape = self.oshape = shape = checks.shape("shape", shape, 3)
        if kernel.ndim != len(shape) or np.greater(kernel.shape, shape).any():
            raise ValueError(
                f"kernel has shape {kernel.shape}, which does not fit in shape {shape}. It needs "
                "as many axes as the image, and may be no longer along any."
            )
        xp, self.is_complex = namespace(kernel), is_complex(kernel)
        with device_of(kernel).active():
            padded = xp.zeros(shape, dtype=np.complex128)
            padded[tuple(map(slice, kernel.shape))] = kernel
            shifts = tuple(-(n // 2) for n in kernel.shape)
            padded = xp.roll(padded, shifts, axis=tuple(range(len(shape))))
            gains = fft.transform("fftn", padded, None, norm="backward")
            if bool(abs(xp.sum(padded)) <= np.finfo(kernel.dtype).eps * xp.sum(abs(padded))):
                gains.reshape(-1)[:1] = 0  # else the rounding of its entries would measure the mean
            self._gains, self.norm = Constant(gains), float(xp.max(xp.abs(gains)))

    def _filter(self, x: Array, adjoint: bool) -> Array:
        real = not (self.is_complex or is_complex(x))
        c = FOURIER.analyse(x) if real else FOURIER.forward(x, x.ndim)
        gains = self._gains.like(x)[..., : c.shape[-1]]
        c *= namespace(c).conj(gains, out=empty(c)) if adjoint else gains
        return FOURIER.synthesise(c, self.ishape, real)

    def forward(self, x: Array) -> Array:
        return self._filter(x, False)

    def adjoint(self, y: Array) -> Array:
        return self._filter(y, True)

    def eigenvalues(self, like: Array) -> Array:
        return cast(namespace(like).abs(self._gains.like(like)) ** 2, real_type(like.dtype))
