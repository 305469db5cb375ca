"""Multi-coil Cartesian MRI."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Constant,
    cast,
    complex_type,
    copied,
    device_of,
    is_complex,
    namespace,
)
from gpucs.operators.base import Operator
from gpucs.operators.bases import FOURIER
from gpucs.operators.sampling import uncenter
from gpucs.primitives.sampling import from_coils, pick, place, to_coils

CALIBRATION = 24  # samples across the centre of k-space, at most
LEAST_CALIBRATION = 4


class Sense(Operator):
    """`kspace[:, mask]`, where kspace[c] is the orthonormal FFT of `maps[c] * x`.

    `maps` has shape (coils, *mask.shape). k-space is centred, as scanners store it, unless
    `centered` is false.
    """

    is_complex = reentrant = True

    def __init__(self, maps: Any, mask: Any, centered: bool = True) -> None:
        maps, mask = checks.array("maps", maps), checks.mask("mask", mask)
        self.ishape = checks.shape("mask's shape", mask.shape, 3)
        if maps.shape[1:] != mask.shape:
            raise ValueError(
                f"maps has shape {maps.shape} and mask {mask.shape}; maps needs the coils on its "
                "first axis, followed by the shape of mask."
            )
        xp = namespace(maps)
        with device_of(maps).active():
            maps = cast(maps, complex_type(maps.dtype))
            indices = xp.nonzero(device_of(maps).put(mask).reshape(-1))[0]
            phases = xp.ones(indices.size, dtype=np.complex128)
            if checks.flag("centered", centered):
                indices, phases = uncenter(indices, self.ishape)
            self.oshape = len(maps), indices.size
            self.norm = float(xp.max(xp.sum(xp.abs(maps) ** 2, axis=0))) ** 0.5 * (1 + 1e-6)
        self._maps, self._indices, self._phases = map(Constant, (maps, indices, phases))

    def forward(self, x: Array) -> Array:
        x = x if is_complex(x) else copied(x, complex_type(x.dtype))
        kspace = FOURIER.forward(to_coils(self._maps.like(x), x), x.ndim, overwrite=True)
        return pick(kspace.reshape(len(kspace), -1), self._indices.like(x), self._phases.like(x))

    def adjoint(self, y: Array) -> Array:
        y, maps = cast(y, complex_type(y.dtype)), self._maps.like(y)
        kspace = place(y, self._indices.like(y), self._phases.like(y), self.shape[1])
        images = FOURIER.inverse(kspace.reshape(maps.shape), len(self.ishape), overwrite=True)
        return from_coils(maps, images)

    @staticmethod
    def estimate_maps(kspace: Any, calibration: int | None = None) -> Array:
        """Coil maps from centred k-space of shape (coils, ...), zero where it was not measured.

        Each is that coil's low-resolution image over the root sum of squares of all of them. The
        images come from the central `calibration` samples along each axis: by default the widest
        fully measured block, up to 24.
        """
        kspace = checks.array("kspace", kspace)
        xp = namespace(kspace)
        shape = checks.shape("kspace's shape after the coils", kspace.shape[1:], 3)
        axes = tuple(range(1, kspace.ndim))

        def centre(width: int) -> tuple[slice, ...]:
            return tuple(
                slice(max(0, n // 2 - width // 2), n // 2 + (width + 1) // 2) for n in shape
            )

        with device_of(kspace).active():
            if calibration is None:
                measured = xp.any(kspace != 0, axis=0)
                widths = range(CALIBRATION, LEAST_CALIBRATION - 1, -1)
                calibration = next((w for w in widths if bool(xp.all(measured[centre(w)]))), None)
            if calibration is None:
                raise ValueError(
                    "kspace has no fully measured block at its centre to estimate coil maps from. "
                    "Check that it is centred with the coils first, or supply the maps."
                )
            block, low = centre(checks.count("calibration", calibration)), xp.zeros_like(kspace)
            low[:, *block] = kspace[:, *block]
            for axis, n in zip(axes, shape, strict=True):
                taper = xp.cos(np.pi * (xp.arange(n) - n // 2) / (calibration + 2))
                low *= cast(taper, low.real.dtype).reshape(n, *[1] * (kspace.ndim - 1 - axis))
            half = tuple(n // 2 for n in shape)
            low = FOURIER.inverse(xp.roll(low, tuple(-n for n in half), axis=axes), len(axes))
            images = xp.roll(low, half, axis=axes)
            size = xp.sqrt(xp.sum(xp.abs(images) ** 2, axis=0))
            return images / (size + (size == 0))
