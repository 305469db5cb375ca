"""Multi-coil Cartesian MRI."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Constant, cast, complex_type, device_of, namespace
from gpucs.operators.base import Operator
from gpucs.operators.bases import FOURIER, Basis
from gpucs.operators.sampling import uncenter

CALIBRATION = 24  # samples across the centre of k-space, at most
LEAST_CALIBRATION = 4


class Sense(Operator):
    """`kspace[:, mask]`, where kspace[c] is the orthonormal FFT of `maps[c] * x`.

    `maps` has shape (coils, *mask.shape). k-space is centred, as scanners store it, unless
    `centered` is false.
    """

    is_complex = True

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
            sampled = xp.zeros(self.ishape)
            sampled.reshape(-1)[indices] = 1
            # The coils smear each frequency, so the diagonal is the mask blurred by their spectra.
            spread = xp.sum(xp.abs(FOURIER.forward(maps, mask.ndim)) ** 2, axis=0)
            product = FOURIER.analyse(sampled) * xp.conj(FOURIER.analyse(cast(spread, np.float64)))
            diagonal = FOURIER.synthesise(product, self.ishape, True) / sampled.size**0.5
            tables = maps, xp.conj(maps), indices, phases, xp.maximum(diagonal, 0.0)
        self._maps, self._conjugates, self._indices, self._phases, self._diagonal = map(
            Constant, tables
        )

    def forward(self, x: Array) -> Array:
        kspace = FOURIER.forward(self._maps.like(x) * x, x.ndim, overwrite=True)
        kspace = kspace.reshape(len(kspace), -1)
        return namespace(x).take(kspace, self._indices.like(x), axis=1) * self._phases.like(x)

    def adjoint(self, y: Array) -> Array:
        kspace = namespace(y).zeros((len(y), *self.ishape), dtype=complex_type(y.dtype))
        kspace.reshape(len(y), -1)[:, self._indices.like(y)] = y * self._phases.like(y).conj()
        images = FOURIER.inverse(kspace, len(self.ishape), overwrite=True)
        images *= self._conjugates.like(y)
        return namespace(y).sum(images, axis=0)

    def diagonal(self, basis: Basis, like: Array) -> Array | None:
        return self._diagonal.like(like).copy() if basis == FOURIER else None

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
