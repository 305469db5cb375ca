"""Locally low rank: the nuclear norms of small blocks of a series."""

import math
from dataclasses import dataclass

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, cast, empty, namespace, with_precision
from gpucs.operators import Operator
from gpucs.primitives import eigen
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.penalty import Penalty
from gpucs.priors.term import Term

EIGENVALUE_ROUNDING = 2.0**-40  # of the largest eigenvalue of a Gram matrix


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(Regulariser):
    """Locally low rank, for a series whose frames lie along the first axis.

    Each block of pixels is a matrix of frames × pixels. The prior is 2^−½ times the sum of their
    nuclear norms, over two tilings that are offset by half a block. Blocks at the edges are cut
    short. After Trzasko and Manduca, "Local versus global low-rank promotion in dynamic MRI series
    reconstruction". The frames may as well be echoes, energies or colours.

    Parameters
    ----------
    block : int
        The side of a block, in pixels along each axis of a frame.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> rng = np.random.default_rng(0)
    >>> series = np.linspace(1, 2, 6)[:, None, None] * rng.random((16, 16))
    >>> b = series + 0.1 * rng.standard_normal(series.shape)
    >>> x = gpucs.solve(gpucs.operators.Identity(b.shape), b, 0.5, prior=gpucs.priors.LowRank()).x
    >>> bool(np.linalg.norm(x - series) < 0.8 * np.linalg.norm(b - series))
    True
    """

    block: int = 8

    order = 0

    def __post_init__(self) -> None:
        self._keep(block=checks.count("block", self.block))

    def term(self, image: Image) -> Term:
        site = image.site
        if site.given[0] == 1 or len(site.working) < 2 or site.channel_axis:
            raise ValueError(
                f"LowRank needs a series with its frames on the first axis and no other "
                f"channel_axis, but x has shape {site.given}. Pass shape=(frames, ...)."
            )
        T = Blocks(site.working, self.block)
        return Term(T, NuclearNorms(T.oshape))


class Blocks(Operator):
    """The blocks of both tilings as a stack of matrices, filled up with zeros. TᴴT = I."""

    norm = tight = 1.0

    def __init__(self, shape: Shape, block: int) -> None:
        frames, *extents = self.ishape = shape
        self.sides = [min(block, n) for n in extents]
        # For each tiling, the zeros before each axis, and the count of blocks along it.
        self.tilings = []
        for first in (block, block // 2 or block):  # the length of the first block
            before = [side - min(first, side) for side in self.sides]
            along = zip(extents, before, self.sides, strict=True)
            self.tilings.append((before, [-(-(n + b) // side) for n, b, side in along]))
        blocks = sum(math.prod(counts) for _, counts in self.tilings)
        self.oshape = blocks, frames, math.prod(self.sides)
        self.vetted = True

    def _views(self, stack: Array) -> list[tuple[Array, Shape, tuple[slice, ...]]]:
        """For each tiling: its matrices with the axes (frame, block, pixel, block, pixel, …), the
        shape of the padded series, and the place of x in that.
        """
        frames, *extents = self.ishape
        axes, start, views = len(extents), 0, []
        order = axes, *(k for axis in range(axes) for k in (axis, axes + 1 + axis))
        for before, counts in self.tilings:
            stop = start + math.prod(counts)
            tiles = stack[start:stop].reshape(*counts, frames, *self.sides)
            tiles = namespace(stack).moveaxis(tiles, order, tuple(range(len(order))))
            padded = frames, *(c * side for c, side in zip(counts, self.sides, strict=True))
            inside = (slice(b, b + n) for b, n in zip(before, extents, strict=True))
            views.append((tiles, padded, (slice(None), *inside)))
            start = stop
        return views

    def forward(self, x: Array) -> Array:
        out, x = empty(x, self.oshape), x * 0.5**0.5
        for tiles, shape, inside in self._views(out):
            padded = namespace(x).zeros(shape, dtype=x.dtype)
            padded[inside] = x
            tiles[...] = padded.reshape(tiles.shape)
        return out

    def adjoint(self, y: Array) -> Array:
        first, second = (tiles.reshape(shape)[inside] for tiles, shape, inside in self._views(y))
        return cast((first + second) * 0.5**0.5, y.dtype)


class NuclearNorms(Penalty):
    """Σ‖u‖* over a stack of matrices. Its conjugate is zero where no singular value exceeds one.

    The SVDs come from each matrix's smaller Gram matrix, in one batched call that does not wait
    for a GPU. That squares the condition number, so it is in double precision.
    """

    homogeneous = True

    def __init__(self, shape: Shape) -> None:
        self._count, self._is_tall = shape[0] * min(shape[1:]), shape[1] > shape[2]

    def summands(self, entries: int) -> int:
        return self._count

    def value(self, u: Array) -> float:
        """The norms of the rows of Qu add up to at least ‖u‖*, for any unitary Q, and for the Q of
        the singular vectors to just that. Small eigenvalues themselves would be mostly rounding.
        """
        xp, rotations = namespace(u), eigen.decompose(self._gram(u))[1]
        turned = rotations @ (_adjoints(u) if self._is_tall else u)
        return float(xp.sum(xp.sqrt(xp.sum(abs(turned) ** 2, axis=2))))

    def prox_conjugate(self, w: Array, step: float, out: Array) -> None:
        squares, rotations = eigen.decompose(self._gram(w))
        factors = namespace(w).maximum(squares, 1.0) ** -0.5
        clip = with_precision(_adjoints(rotations) @ (factors[:, :, None] * rotations), w.dtype)
        out[...] = w @ clip if self._is_tall else clip @ w

    def dual_norm(self, g: Array, error: float) -> float:
        xp = namespace(g)
        if not bool(xp.all(xp.isfinite(g))):
            return math.nan
        largest = abs(float(xp.max(eigen.eigenvalues(self._gram(g)))))
        return float((largest * (1 + EIGENVALUE_ROUNDING)) ** 0.5 + error)

    def conjugate(self, g: Array, error: float) -> float:
        return 0.0

    def _gram(self, w: Array) -> Array:
        """With zeros for NaN, on which LAPACK would raise. The driver reports it at its check."""
        xp, w = namespace(w), with_precision(w, np.float64)
        gram = _adjoints(w) @ w if self._is_tall else w @ _adjoints(w)
        return xp.where(xp.isfinite(gram), gram, 0.0)


def _adjoints(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)
