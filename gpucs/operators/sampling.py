"""Operators that keep some of an image's coefficients in an orthonormal basis."""

import copy
import math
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
    real_type,
)
from gpucs.operators.base import Operator
from gpucs.operators.bases import COSINE, FOURIER, PIXELS, WALSH, Basis
from gpucs.operators.holes import filled
from gpucs.operators.views import Reshaped
from gpucs.primitives.sampling import pick, place


class Identity(Operator):
    """The identity, for denoising.

    Parameters
    ----------
    shape : tuple of int
        That of x.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.Identity(3) @ [1, 2, 3]
    array([1., 2., 3.])
    """

    norm = tight = 1.0
    reentrant = True

    def __init__(self, shape: Any) -> None:
        self.ishape = self.oshape = checks.shape("shape", shape)

    def forward(self, x: Array) -> Array:
        return copied(x)

    def adjoint(self, y: Array) -> Array:
        return copied(y)

    def rows(self, keep: Array) -> Operator:
        return Mask(keep.reshape(self.ishape))

    def weighted(self, roots: Array) -> Operator:
        everything = Mask(namespace(roots).ones(self.ishape, dtype=np.bool_))
        return Reshaped(everything.weighted(roots.reshape(-1)), self.ishape, self.oshape)


class Sampled(Operator):
    """`full[mask]`, where `full` holds all the coefficients of x."""

    norm: float = 1.0
    reentrant = True
    basis: Basis
    _factors: Constant | None = None  # of the samples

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
        return pick(full.reshape(1, -1), *self._tables(full))[0]

    def adjoint(self, y: Array) -> Array:
        y = cast(y, complex_type(y.dtype)) if self.is_complex else y
        full = place(y.reshape(1, -1), *self._tables(y), self.shape[1]).reshape(self.ishape)
        return self.basis.inverse(full, full.ndim, overwrite=True)

    def _tables(self, like: Array) -> tuple[Array, Array | None]:
        return self._indices.like(like), self._factors and self._factors.of_type(like)

    def eigenvalues(self, like: Array) -> Array:
        values = namespace(like).zeros(self.ishape, dtype=real_type(like.dtype))
        squares = 1 if self._factors is None else abs(self._factors.like(like)) ** 2
        values.reshape(-1)[self._indices.like(like)] = squares
        return values

    def direct(self, b: Array) -> Array:
        """The zero-filled image."""
        return self.adjoint(b if self._factors is None else b / abs(self._factors.like(b)) ** 2)

    def rows(self, keep: Array) -> Operator:
        subset = copy.copy(self)
        subset._keep(self._indices.like(keep, convert=False)[keep])
        subset._scale(self._factors and self._factors.like(keep, convert=False)[keep], self.norm)
        return subset

    def weighted(self, roots: Array) -> Operator:
        other = copy.copy(self)
        factors = roots if self._factors is None else roots * self._factors.like(roots)
        other._scale(factors, self.norm * float(roots.max()))
        return other

    def _scale(self, factors: Array | None, norm: float) -> None:
        self._factors, self.norm = None if factors is None else Constant(factors), norm
        self.tight = self.tight if factors is None else None
        self.is_white &= factors is None


class Mask(Sampled):
    """Some of an image's pixels, `x[mask]`, for inpainting.

    Parameters
    ----------
    mask : array of bool
        True where a pixel is known, in the shape of x.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.Mask([True, False, True]) @ [1, 2, 3]
    array([1., 3.])
    """

    basis = PIXELS
    is_white = True

    @property
    def indices(self) -> Array:
        """The flat places of its samples."""
        return self._indices.array

    @property
    def is_weighted(self) -> bool:
        return self._factors is not None

    def direct(self, b: Array) -> Array:
        """Holes are filled from their surroundings, unless they are complex, as in k-space."""
        x = super().direct(b)
        if is_complex(b):
            return x
        return filled(x, cast(self.eigenvalues(b) > 0, x.dtype))


class PartialDCT(Sampled):
    """An undersampled discrete cosine transform: `scipy.fft.dctn(x, norm="ortho")[mask]`.

    Parameters
    ----------
    mask : array of bool
        True where a coefficient is measured, in the shape of x, with one to three axes.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.PartialDCT([True, False, False, False]) @ np.ones(4)
    array([2.])
    """

    basis = COSINE


class PartialFourier(Sampled):
    """An undersampled Fourier transform, as in MRI with one coil: `fftn(x, norm="ortho")[mask]`.

    Parameters
    ----------
    mask : array of bool
        True where a coefficient is measured, in the shape of x, with one to three axes.
    centered : bool
        Whether k-space is centred, as scanners store it: `fftshift(fftn(ifftshift(x)))[mask]`.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> abs(ops.PartialFourier([False, False, True, False], centered=True) @ np.ones(4))
    array([2.])
    """

    basis = FOURIER
    is_complex = True

    def __init__(self, mask: Any, centered: bool = False) -> None:
        self.centered = checks.flag("centered", centered)
        super().__init__(mask)

    def _locate(self, positions: Array) -> Array:
        if self.centered:
            positions, phases = uncenter(positions, self.ishape)
            self._factors = Constant(phases)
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
    """An undersampled orthonormal Walsh-Hadamard transform, as in a single-pixel camera.

    Parameters
    ----------
    mask : array of bool
        True where a coefficient is measured, in the shape of x, with one to three axes. Each axis
        is a power of two long.
    order : {"sequency", "natural"}
        In "sequency" order, coefficient k of an axis belongs to the pattern with k changes of sign.
        "natural" order is that of `scipy.linalg.hadamard`.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.PartialWalsh([True, True, False, False]) @ [1, 1, -1, -1]
    array([0., 2.])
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
