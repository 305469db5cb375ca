"""A map C that is diagonal in a fast basis and lies above AᴴA, for any operator, from 7 products.

Let S be a mean of |·|² over nearby coefficients. From v = Aᴴ(noise), each turn takes
C ← √(S(AᴴAv)/S(v)) and v ← AᴴAv/C. That is the power method on C⁻¹AᴴA, run in each neighbourhood
apart. It is an estimate: a method that needs C ⪰ AᴴA must guard it, and no proof rests on it.
"""

from typing import Any

import numpy as np

from gpucs.backend import Array, Shape, cast, device_of, linalg, namespace, real_type
from gpucs.operators import Operator
from gpucs.operators.bases import FOURIER, Basis

TURNS = 3
# S's weights are triangles, WIDTH + k/SPREAD apart at coefficient k of an axis.
WIDTH, SPREAD = 2.0, 8.0
FLOOR = 1e-7  # of C's peak; single precision resolves no less


def majoriser(A: Operator, basis: Basis, like: Array) -> Array:
    """The eigenvalues of C, from products in the type of the measurements `like`."""
    return from_knots(at_knots(A, basis, like), A.ishape, basis, like)


def at_knots(A: Operator, basis: Basis, like: Array) -> Array:
    """The same at a few coefficients along each axis, which takes little room."""
    xp, dims = namespace(like), len(A.ishape)
    hats = [_Hats(n, basis == FOURIER, like) for n in A.ishape]

    def sizes(c: Array) -> Array:
        return _along_each_axis([h.means for h in hats], cast(abs(c), np.float64) ** 2) ** 0.5

    noise = np.random.default_rng(0).standard_normal(A.oshape, np.float32)
    image = basis.forward(A.adjoint(cast(device_of(like).put(noise), like.dtype)), dims, True)
    knots = sizes(image)
    for _ in range(TURNS):
        v = cast(image / _spread(knots, hats), image.dtype)
        before = sizes(v)
        v = _in_domain(basis.inverse(v, dims, True), A, like)
        image = basis.forward(A.adjoint(A.forward(v)), dims, True)  # too few to repay `normal`
        knots = sizes(image) / (before + 1e-4 * xp.max(before) + (before == 0))
    return knots


def from_knots(knots: Array, shape: Shape, basis: Basis, like: Array) -> Array:
    """At every coefficient. One knot along an axis stands for all of it."""
    hats = [_Hats(n, basis == FOURIER, like) for n in shape]
    knots = knots + namespace(knots).zeros(tuple(h.lines.shape[1] for h in hats))
    return cast(_spread(knots, hats), real_type(like.dtype))


def _spread(knots: Array, hats: list["_Hats"]) -> Array:
    xp = namespace(knots)
    knots = xp.maximum(knots, FLOOR * xp.max(knots) + np.finfo(np.float64).tiny)
    return _along_each_axis([h.lines for h in hats], knots)


def _in_domain(x: Array, A: Operator, like: Array) -> Array:
    """The Fourier basis makes even a real image complex."""
    real = A.real_domain or like.dtype.kind != "c"
    return cast(x.real, real_type(x.dtype)) if real else x


class _Hats:
    """Piecewise linear functions of the coefficients along one axis, known at a few knots."""

    def __init__(self, n: int, wraps: bool, like: Array) -> None:
        k = np.arange(n)
        frequency = 2 * np.minimum(k, n - k) if wraps else k
        place = SPREAD * np.log1p(frequency / (WIDTH * SPREAD))
        knots = int(place.max()) + 2
        place *= (knots - 1) / (place.max() or 1.0)
        left = np.minimum(place.astype(np.int32), knots - 2)
        weights = np.stack([left + 1 - place, place - left], axis=1).ravel()
        columns, starts = (
            (left[:, None] + np.arange(2, dtype=np.int32)).ravel(),
            2 * np.arange(n + 1),
        )
        lines = linalg.csr(weights, columns, starts.astype(np.int32), (n, knots))
        means = lines.multiply(1 / np.maximum(lines.sum(axis=0), 1e-30)).T.tocsr()
        self.lines, self.means = device_of(like).put(lines), device_of(like).put(means)


def _along_each_axis(matrices: list[Any], values: Array) -> Array:
    for matrix in matrices:  # each turn brings the next axis to the front
        values = (matrix @ cast(values, np.float64).reshape(matrix.shape[1], -1)).T
    return cast(values, np.float64).reshape([matrix.shape[0] for matrix in matrices])
