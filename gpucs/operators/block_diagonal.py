"""Block-diagonal operators."""

from collections.abc import Sequence
from itertools import takewhile
from operator import call
from typing import Any

from gpucs.backend import Array, on_host
from gpucs.operators.algebra import Composite, join, split
from gpucs.operators.base import Normal
from gpucs.operators.matrix import Matrix

SMALL_BLOCK = 2**14  # entries; with fewer, a call for each block costs more than its product


class BlockDiagonal(Composite):
    """A block-diagonal operator: each block maps its own part of a flat x to its own part of b.

    Parameters
    ----------
    blocks : list
        Operators or matrices, such as one for each frame of a series.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.BlockDiagonal([np.ones((1, 2)), ops.Identity(1)]) @ [1, 2, 5]
    array([3., 5.])
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        super().__init__(blocks)
        self.oshape, self.ishape = ((sum(part.shape[k] for part in self.parts),) for k in (0, 1))
        self.norm = self._norm_by(max)
        self.blurs = all(part.blurs for part in self.parts)
        self.is_white = all(
            part.is_white and 0.9 * (self.norm or 0) < (part.norm or 0) for part in self.parts
        )
        if len({part.tight for part in self.parts}) == 1:
            self.tight = self.parts[0].tight
        if all(
            part.matrix
            and on_host(part.matrix.home)
            and part.shape[0] * part.shape[1] <= SMALL_BLOCK
            for part in self.parts
        ):
            import scipy.sparse

            entries = [part.matrix.entries(part.matrix.home) for part in self.parts]
            self.matrix = Matrix(scipy.sparse.block_diag(entries, format="csr"))
            self.parts = [self.matrix]

    def forward(self, x: Array) -> Array:
        return join(self._each(split(x, [part.ishape for part in self.parts])))

    def adjoint(self, y: Array) -> Array:
        return join(self._each(split(y, [part.oshape for part in self.parts]), True))

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        shares = [None] * len(self.parts)
        if weights is not None:
            shares = split(weights.reshape(-1), [part.oshape for part in self.parts])
        found = (part.quick_normal(own, like) for part, own in zip(self.parts, shares, strict=True))
        if len(normals := list(takewhile(bool, found))) < len(self.parts):
            return None
        shapes = [part.ishape for part in self.parts]
        return lambda x: join(list(map(call, normals, split(x, shapes))))  # type: ignore[arg-type]

    def direct(self, b: Array) -> Array | None:
        shares = split(b, [part.oshape for part in self.parts])
        images = [part.direct(own) for part, own in zip(self.parts, shares, strict=True)]
        return None if any(x is None for x in images) else join(images)
