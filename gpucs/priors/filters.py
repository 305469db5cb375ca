"""The adaptive prior's transform: every product of five cosines along each axis, but the mean."""

import math

import numpy as np

from gpucs.backend import Array, Constant, Shape, cast, copied, empty, namespace
from gpucs.primitives.filter_bank import FILTERS, TAPS
from gpucs.primitives.transforms.dct import idct
from gpucs.primitives.transforms.wavelet import filter_round
from gpucs.primitives.vectors import reals
from gpucs.priors.term import CosineFilters

_FILTERS = Constant(FILTERS)
MARGIN = TAPS // 2


class CosineBank(CosineFilters):
    """A factor times those filters, along the last `dims` axes of a mirrored image.

    The whole bank is a tight frame, so without the mean's filter M, TᴴT is I − M². If
    `channelled`, the filters act on the DCT of the first axis, which parts brightness from colour.
    """

    def __init__(
        self, shape: Shape, dims: int, factor: float = 1.0, channelled: bool = False
    ) -> None:
        self._mix = Constant(idct(np.eye(shape[0]), 1)) if channelled else None
        self.ishape, self.oshape = shape, (TAPS**dims - 1, *shape)
        self.dims, self.norm, self.factor = dims, factor, factor
        self.null_axes = tuple(range(len(shape) - dims, len(shape)))
        # 1 − M² is least at the lowest frequency of the longest axis, or at M's first side lobe.
        longest = max(shape[-dims:])
        self.inverse_norm = 1.01 / factor / min(0.9, 1 - _mean_response(longest + 1)[1] ** 2) ** 0.5
        self.vetted = True

    def times(self, factor: float) -> "CosineBank":
        return CosineBank(self.ishape, self.dims, self.factor * factor, self._mix is not None)

    def mixed(self, x: Array, undo: bool = False) -> Array:
        """The DCT of the channels, if there are any."""
        if self._mix is None:
            return x
        mix, rows = self._mix.like(x), reals(cast(x, x.dtype)).reshape(len(x), -1)
        return ((mix.T if undo else mix) @ rows).view(x.dtype).reshape(x.shape)

    def forward(self, x: Array) -> Array:
        stack = self.mixed(x)[None] * self.factor
        for axis in self.null_axes:
            stack = namespace(x).concat([correlate(stack, 1 + axis, a) for a in range(TAPS)])
        return copied(stack[1:])

    def adjoint(self, y: Array) -> Array:
        xp = namespace(y)
        stack = xp.concat([xp.zeros_like(y[:1]), y])
        for axis in reversed(self.null_axes):
            bands = stack.reshape(TAPS, -1, *self.ishape)
            stack = sum(spread(bands[a], 1 + axis, a) for a in range(TAPS))
        return self.mixed(stack[0] * self.factor, undo=True)

    def normal(self, x: Array) -> Array:
        smooth = x
        for axis in 2 * self.null_axes:
            smooth = correlate(smooth, axis, 0)
        return (x - smooth) * self.factor**2

    def eigenvalues(self, like: Array) -> Array:
        mean = namespace(like).ones(self.ishape)
        for axis in self.null_axes:
            response = _mean_response(self.ishape[axis])
            trailing = [1] * (len(self.ishape) - 1 - axis)
            mean *= Constant(response.reshape(-1, *trailing)).like(mean)
        mean *= mean
        mean -= 1  # in double precision, since this cancels at low frequencies
        mean *= -(self.factor**2)
        return mean.astype(np.finfo(like.dtype).dtype, copy=False)


def _mean_response(n: int) -> Array:
    angles = math.pi * np.arange(n) / n
    return (1 + 2 * np.cos(angles) + 2 * np.cos(2 * angles)) / TAPS


def _mirrored(n: int) -> list[int]:
    """The pixel at each place of an axis with its margins."""
    return [int(i) for i in np.pad(np.arange(n), MARGIN, "symmetric")]


def _padded(x: Array, axis: int) -> tuple[Array, Array]:
    """Zeros with margins along this axis, and a view of them with that axis first."""
    shape = *x.shape[:axis], x.shape[axis] + 2 * MARGIN, *x.shape[axis + 1 :]
    padded = namespace(x).zeros(shape, dtype=x.dtype)
    padded.swapaxes(0, axis)[MARGIN:-MARGIN] = x.swapaxes(0, axis)
    return padded, padded.swapaxes(0, axis)


def correlate(x: Array, axis: int, frequency: int) -> Array:
    """One filter along one axis."""
    padded, lines = _padded(x, axis)
    sources = _mirrored(x.shape[axis])
    for place in (*range(MARGIN), *range(-MARGIN, 0)):
        lines[place] = lines[MARGIN + sources[place]]
    out = empty(padded)
    filter_round(padded, axis, _FILTERS.like(x)[frequency], 1, 0.0, out)
    return copied(out.swapaxes(0, axis)[MARGIN:-MARGIN].swapaxes(0, axis))


def spread(y: Array, axis: int, frequency: int) -> Array:
    """The adjoint of `correlate`."""
    padded, _ = _padded(y, axis)
    out = empty(padded)
    filter_round(padded, axis, _FILTERS.like(y)[frequency], -1, 0.0, out)
    lines, sources = out.swapaxes(0, axis), _mirrored(y.shape[axis])
    for place in (*range(MARGIN), *range(-MARGIN, 0)):
        lines[MARGIN + sources[place]] += lines[place]
    return copied(lines[MARGIN:-MARGIN].swapaxes(0, axis))
