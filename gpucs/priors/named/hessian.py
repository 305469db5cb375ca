"""The norm of the second differences."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpucs.backend import Array, empty, multiplied, namespace
from gpucs.operators.gradient import Differences
from gpucs.primitives.stencil import MOST_CHANNELS, Stencil
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.norm import NormTerm
from gpucs.priors.term import CosineFilters, Term


@dataclass(frozen=True, eq=False, repr=False)
class Hessian(Regulariser):
    """The sum over the pixels of the Frobenius norm of the second differences.

    It favours ramps where total variation favours steps, and `TV() + 0.5 * Hessian()` keeps both.
    After Papafitsoros and Schönlieb, "A combined first and second order variational approach for
    image reconstruction". The image is mirrored at its edges.

    Parameters
    ----------
    spacing : sequence of float, optional
        A step for each axis, which divides its differences. `inf` leaves an axis free.
    channel_axis : int, optional
        An axis with no differences and no step. Its channels share each pixel's norm.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> from gpucs.priors import TV, Hessian
    >>> roof = abs(np.arange(-20.0, 20)) + np.zeros((8, 1))
    >>> A = gpucs.operators.Identity(roof.shape)
    >>> gpucs.solve(A, roof, 0.5, prior=TV() + 0.5 * Hessian()).converged
    True
    """

    _: KW_ONLY
    spacing: Any = None
    channel_axis: int | None = None

    order = 2

    def term(self, image: Image) -> Term:
        T = SecondDifferences(image.site.stencil(True, self.spacing, self.channel_axis))
        if T.oshape[0] > MOST_CHANNELS:
            raise ValueError(
                f"Hessian would put {T.oshape[0]} differences under one norm, and at most "
                f"{MOST_CHANNELS} fit. Use a spacing of inf in place of channel_axis."
            )
        return NormTerm(T, grouped=True)


class SecondDifferences(CosineFilters):
    """DₐᵀDₐx for each axis a, and √2·DₐD_b x for each pair, times a factor. TᴴT is (∇ᴴ∇)².

    The first axis of the result runs over those and over any channels.
    """

    def __init__(self, stencil: Stencil, factor: float = 1.0) -> None:
        self.gradient, self.factor = Differences(stencil), factor
        self.ishape, self.null_axes = stencil.shape, stencil.differenced_axes
        self.inverse_norm = stencil.inverse_norm**2 / factor
        self.norm = factor * 4 * sum(scale**2 for scale in stencil.scales)
        components = [k for k, scale in enumerate(stencil.scales) if scale]
        # For each: the component of ∇x, the axis of the next difference, whether that is the same
        # axis, and its scale.
        self.pairs = []
        for a, b in itertools.combinations_with_replacement(components, 2):
            scale = factor * stencil.scales[b] * (1 if a == b else 2**0.5)
            self.pairs.append((a, b + stencil.channelled, a == b, scale))
        channels = math.prod(self.ishape) // math.prod(stencil.extents)
        self.oshape = (len(self.pairs) * channels, *stencil.extents)
        self.vetted = True

    def times(self, factor: float) -> "SecondDifferences":
        return SecondDifferences(self.gradient.stencil, self.factor * factor)

    def forward(self, x: Array) -> Array:
        slopes = self.gradient.forward(x)
        out = empty(x, (len(self.pairs), *self.ishape))
        for k, (component, axis, is_pure, scale) in enumerate(self.pairs):
            _difference(slopes[component], axis, is_pure, scale, out[k])
        return out.reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        y = y.reshape(len(self.pairs), *self.ishape)
        slopes, part = namespace(y).zeros(self.gradient.oshape, dtype=y.dtype), empty(y[0])
        for k, (component, axis, is_pure, scale) in enumerate(self.pairs):
            _difference(y[k], axis, not is_pure, scale, part)
            slopes[component] += part
        return self.gradient.adjoint(slopes)

    def normal(self, x: Array) -> Array:
        return multiplied(self.gradient.normal(self.gradient.normal(x)), self.factor**2)

    def eigenvalues(self, like: Array) -> Array:
        return (self.factor * self.gradient.eigenvalues(like)) ** 2


def _difference(v: Array, axis: int, transposed: bool, scale: float, out: Array) -> None:
    """out ← scale·Dv or scale·Dᵀv, where the last row of the square matrix D is zero."""
    xp, source, target = namespace(v), v.swapaxes(0, axis), out.swapaxes(0, axis)
    if len(source) == 1:
        target[...] = 0
    elif transposed:
        xp.subtract(source[:-2], source[1:-1], out=target[1:-1])
        target[:1], target[-1:] = -source[:1], source[-2:-1]
    else:
        xp.subtract(source[1:], source[:-1], out=target[:-1])
        target[-1:] = 0
    out *= scale
