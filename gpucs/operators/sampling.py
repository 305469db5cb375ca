"""Operators that keep some of an image's coefficients in an orthonormal basis."""

import copy
import math
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Constant, cast, complex_type, device_of, namespace, real_type
from gpucs.operators.base import Operator
from gpucs.operators.bases import COSINE, FOURIER, PIXELS, WALSH, Basis


class Identity(Operator):
    """x itself, for denoising."""

    norm = tight = 1.0

    def __init__(self, shape: Any) -> None:
        self.ishape = self.oshape = checks.shape("shape", shape)

    def forward(self, x: Array) -> Array:
        return x.copy()

    def adjoint(self, y: Array) -> Array:
        return y.copy()


class Sampled(Operator):
    """`full[mask]`, where `full` holds all the coefficients of x."""

    norm = 1.0
    basis: Basis
    _phases: Constant | None = None

    def __init__(self, mask: Any) -> None:
        mask = checks.mask("mask", mask)
        self.ishape = checks.shape("mask's shape", mask.shape, None if self.basis == PIXELS else 3)
        with device_of(mask).active():
            # Indices, since a mask would make a GPU wait to learn the size of the result.
            self._keep(self._locate(namespace(mask).nonzero(mask.reshape(-1))[0]))

    def _locate(self, positions: Array) -> Array:
        """Where the basis keeps the coefficients at these flat positions of the mask."""
        return positions

    def _keep(self, indices: Array) -> None:
        self._indices, self.oshape = Constant(indices), (indices.size,)
        self.tight = 1.0 if indices.size == math.prod(self.ishape) else None

    def forward(self, x: Array) -> Array:
        full = x if self.basis == PIXELS else self.basis.forward(x, x.ndim)
        out = namespace(x).take(full.reshape(-1), self._indices.like(x), axis=0)
        return out if self._phases is None else out * self._phases.like(x)

    def adjoint(self, y: Array) -> Array:
        dtype = complex_type(y.dtype) if self.is_complex else y.dtype
        full = namespace(y).zeros(self.ishape, dtype=dtype)
        values = y if self._phases is None else y * self._phases.like(y).conj()
        full.reshape(-1)[self._indices.like(y)] = values
        return self.basis.inverse(full, full.ndim, overwrite=True)

    def eigenvalues(self, like: Array) -> Array:
        values = namespace(like).zeros(self.ishape, dtype=real_type(like.dtype))
        values.reshape(-1)[self._indices.like(like)] = 1
        return values

    def rows(self, keep: Array) -> Operator:
        subset, keep = copy.copy(self), device_of(self._indices.array).put(keep)
        subset._keep(self._indices.array[keep])
        if self._phases is not None:
            subset._phases = Constant(self._phases.array[keep])
        return subset


class Mask(Sampled):
    """`x[mask]`, for inpainting."""

    basis = PIXELS


class PartialDCT(Sampled):
    """`scipy.fft.dctn(x, norm="ortho")[mask]`."""

    basis = COSINE


class PartialFourier(Sampled):
    """`fftn(x, norm="ortho")[mask]`; if `centered`, `fftshift(fftn(ifftshift(x)))[mask]`."""

    basis = FOURIER
    is_complex = True

    def __init__(self, mask: Any, centered: bool = False) -> None:
        self.centered = checks.flag("centered", centered)
        super().__init__(mask)

    def _locate(self, positions: Array) -> Array:
        if self.centered:
            positions, phases = uncenter(positions, self.ishape)
            self._phases = Constant(phases)
        return positions


def uncenter(positions: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The indices and phases that pick centred k-space samples from a plain FFT, with no shifts."""
    xp = namespace(positions)
    indices, phases, stride = xp.zeros_like(positions), 1, math.prod(shape)
    for n in shape:
        stride //= n
        frequency = (xp.arange(n) - n // 2) % n
        place = positions // stride % n
        indices += xp.take(frequency * stride, place, axis=0)
        turns = cast(frequency * (n // 2) % n, np.float64) / n
        phases = phases * xp.take(xp.exp(2j * np.pi * turns), place, axis=0)
    return indices, phases


class PartialWalsh(Sampled):
    """The orthonormal Walsh-Hadamard transform along every axis, then `full[mask]`.

    In "sequency" order, coefficient k of an axis belongs to the pattern with k changes of sign.
    "natural" order is that of `scipy.linalg.hadamard`. Each axis is a power of two long.
    """

    basis = WALSH

    def __init__(self, mask: Any, order: str = "sequency") -> None:
        self.order = checks.choice("order", order, ("sequency", "natural"))
        super().__init__(mask)

    def _locate(self, positions: Array) -> Array:
        if any(n & (n - 1) for n in self.ishape):
            raise ValueError(
                f"mask has shape {self.ishape}, but a Walsh transform needs every axis to be a "
                "power of two long. Pad the image, or use PartialDCT."
            )
        if self.order == "natural":
            return positions
        indices, shift = namespace(positions).zeros_like(positions), 0
        for n in reversed(self.ishape):
            place, bits = positions >> shift & (n - 1), n.bit_length() - 1
            gray = place ^ place >> 1
            for bit in range(bits):
                indices += (gray >> bit & 1) << (shift + bits - 1 - bit)
            shift += bits
        return indices
