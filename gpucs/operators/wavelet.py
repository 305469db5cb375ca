"""The discrete wavelet transform."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Constant, Shape, copied, empty
from gpucs.operators.base import Operator
from gpucs.primitives.transforms.wavelet import FilterBank, filter_round

DEFAULT_LEVELS = 4  # at most; fewer where the filter would outgrow the coarsest level


class Wavelet(Operator):
    """The periodised wavelet transform W, in one to three dimensions.

    The coefficients form one array, with the coarsest level in its first corner. An axis that
    2**levels does not divide is padded with zeros first, so WᴴW = I at any size if the wavelet is
    orthogonal. For a biorthogonal one, `.H` is still the adjoint, and so not the inverse.

    Parameters
    ----------
    shape : tuple of int
        That of x.
    name : str
        That of a wavelet in PyWavelets, such as "haar", "db4" or "sym8".
    levels : int, optional
        By default it suits the shape and the filter's length.
    undecimated : bool
        Whether every band has the image's shape. The bands are then stacked from the coarsest to
        the finest, nothing is padded, and a shift of x only shifts each band.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> abs(ops.Wavelet(4, "haar", 2) @ np.ones(4)).round(9)
    array([2., 0., 0., 0.])
    """

    reentrant = True

    def __init__(
        self, shape: Any, name: str = "db4", levels: int | None = None, *, undecimated: bool = False
    ) -> None:
        import pywt

        self.ishape = checks.shape("shape", shape, 3)
        if name not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f"name is {name!r}; use one of pywt.wavelist(kind='discrete'), such as 'haar', "
                "'db4' or 'sym8'."
            )
        filters = pywt.Wavelet(name)
        axes = [axis for axis, n in enumerate(self.ishape) if n > 1]
        shortest = min((self.ishape[axis] for axis in axes), default=2)
        if levels is None:
            levels = max(1, min(DEFAULT_LEVELS, pywt.dwt_max_level(shortest, filters.dec_len)))
        self.levels = checks.count("levels", levels)
        if self.levels > (most := (shortest - 1).bit_length()):
            raise ValueError(f"levels is {levels}, but shape {self.ishape} has room for {most}.")
        low, high = np.array(filters.dec_lo), np.array(filters.dec_hi)
        kind = _Undecimated if checks.flag("undecimated", undecimated) else _Decimated
        self._form = kind(self.ishape, axes, self.levels, low, high)
        self.oshape = self._form.oshape
        shifts = np.correlate(low, low, "full")[len(low) - 1 :: 2]
        if filters.orthogonal and np.abs(shifts - np.eye(1, len(shifts))).max() < 1e-10:
            self.norm = self.tight = 1.0

    def forward(self, x: Array) -> Array:
        return self._form.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self._form.adjoint(y)


class _Decimated:
    def __init__(self, shape: Shape, axes: list[int], levels: int, low: Array, high: Array) -> None:
        self.ishape, self._axes, self.levels, self._bank = (
            shape,
            axes,
            levels,
            FilterBank(low, high),
        )
        self.oshape = tuple(n + -n % 2**levels * (n > 1) for n in shape)

    def _levels(self, c: Array, adjoint: bool) -> Array:
        for level in sorted(range(self.levels), reverse=adjoint):
            corner = tuple(slice(max(1, n >> level)) for n in self.oshape)
            part = copied(c[corner]) if level else c
            for axis in self._axes:
                part = self._bank.apply(part, axis, adjoint)
            if level:
                c[corner] = part
            else:
                c = part
        return c

    def forward(self, x: Array) -> Array:
        c = empty(x, self.oshape)
        if self.oshape != self.ishape:
            c[...] = 0
        c[tuple(map(slice, self.ishape))] = x
        return self._levels(c, False)

    def adjoint(self, y: Array) -> Array:
        x = self._levels(copied(y), True)
        return x if self.oshape == self.ishape else copied(x[tuple(map(slice, self.ishape))])


class _Undecimated:
    """Each level filters the last one's smooth band along every axis, with taps twice as far apart.

    Its bands are written with the smooth one first, where the next level's last band then goes.
    """

    def __init__(self, shape: Shape, axes: list[int], levels: int, low: Array, high: Array) -> None:
        self.axes, self.levels = axes or [0], levels
        self.bands = 2 ** len(self.axes)
        self.oshape = (1 + levels * (self.bands - 1), *shape)
        self.filters = [Constant(taps * 0.5**0.5) for taps in (low, high)]

    def _bands(self, c: Array, level: int) -> Array:
        first = (self.levels - 1 - level) * (self.bands - 1)
        return c[first : first + self.bands]

    def forward(self, x: Array) -> Array:
        c, stack = empty(x, self.oshape), x[None]
        for level in range(self.levels):
            for axis in self.axes:
                count, is_last = len(stack), axis == self.axes[-1]
                out = self._bands(c, level) if is_last else empty(x, (2 * count, *x.shape))
                for taps, half in zip(self.filters, (out[:count], out[count:]), strict=True):
                    filter_round(stack, 1 + axis, taps.like(x), -(2**level), 0.0, half)
                stack = out
            stack = copied(stack[:1])
        return c

    def adjoint(self, y: Array) -> Array:
        smooth = y[:1]
        for level in reversed(range(self.levels)):
            stack = copied(self._bands(y, level))
            stack[:1] = smooth
            for axis in reversed(self.axes):
                count = len(stack) // 2
                smooth = empty(stack[:count])
                for keep, half in enumerate((stack[:count], stack[count:])):
                    filter_round(half, 1 + axis, self.filters[keep].like(y), 2**level, keep, smooth)
                stack = smooth
        return smooth[0]
