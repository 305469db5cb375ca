"""The discrete wavelet transform."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, cast, namespace
from gpucs.operators.base import Operator
from gpucs.primitives.transforms.wavelet import FilterBank

DEFAULT_LEVELS = 4  # at most; fewer where the filter would outgrow the coarsest level


class Wavelet(Operator):
    """The periodised transform with PyWavelets' filters of that `name`, in one to three dimensions.

    The coefficients form one array, with the coarsest level in its first corner. An axis that
    2**levels does not divide is padded with zeros first, so WᴴW = I at any size if the wavelet is
    orthogonal. For a biorthogonal one `.H` is still the adjoint, and so not the inverse.
    """

    def __init__(self, shape: Any, name: str = "db4", levels: int | None = None) -> None:
        import pywt

        self.ishape = checks.shape("shape", shape, 3)
        if name not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f"name is {name!r}; use one of pywt.wavelist(kind='discrete'), such as 'haar', "
                "'db4' or 'sym8'."
            )
        filters = pywt.Wavelet(name)
        self._axes = [axis for axis, n in enumerate(self.ishape) if n > 1]
        shortest = min((self.ishape[axis] for axis in self._axes), default=2)
        if levels is None:
            levels = max(1, min(DEFAULT_LEVELS, pywt.dwt_max_level(shortest, filters.dec_len)))
        self.levels = checks.count("levels", levels)
        if self.levels > (most := (shortest - 1).bit_length()):
            raise ValueError(f"levels is {levels}, but shape {self.ishape} has room for {most}.")
        self.oshape = tuple(n + -n % 2**self.levels * (n > 1) for n in self.ishape)
        low = np.array(filters.dec_lo)
        self._bank = FilterBank(low, np.array(filters.dec_hi))
        shifts = np.correlate(low, low, "full")[len(low) - 1 :: 2]
        if filters.orthogonal and np.abs(shifts - np.eye(1, len(shifts))).max() < 1e-10:
            self.norm = self.tight = 1.0

    def _levels(self, c: Array, adjoint: bool) -> Array:
        for level in sorted(range(self.levels), reverse=adjoint):
            corner = tuple(slice(max(1, n >> level)) for n in self.oshape)
            part = cast(c[corner], c.dtype)
            for axis in self._axes:
                part = self._bank.apply(part, axis, adjoint)
            if level:
                c[corner] = part
            else:
                c = part
        return c

    def forward(self, x: Array) -> Array:
        c = namespace(x).zeros(self.oshape, dtype=x.dtype)
        c[tuple(map(slice, self.ishape))] = x
        return self._levels(c, False)

    def adjoint(self, y: Array) -> Array:
        return cast(self._levels(y.copy(), True)[tuple(map(slice, self.ishape))], y.dtype)
