"""Dual variables, which are plain data.

The dual of misfit(Ax) + λ·Σ hₖ(Tₖx) has a vector y for the misfit and a field gₖ for each term. It
asks for the equality Aᴴy = Σ Tₖᴴgₖ, with each gₖ in the domain of the conjugate hₖ*.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, with_precision
from gpucs.primitives.vectors import combine
from gpucs.priors.prior import Fields
from gpucs.priors.term import Term
from gpucs.problems.base import Point
from gpucs.problems.certificate.past import Span


class Duals(NamedTuple):
    y: Array  # minus the misfit's gradient, over λ, in double precision
    g: Fields


@dataclass
class PrimalDual(Point):
    """An iterate with its method's estimate of the duals. No certificate writes to its arrays."""

    g: Fields
    y: Array = None  # None stands for the residual of x, over λ
    rhos: tuple[float, ...] = (1.0,)  # how freely each field may move towards the equality
    rounds: int = 1  # of the search that moves y too, that are worth their cost
    restored: bool = False  # whether the equality holds already, so that no search is needed
    past: Span | None = None  # within which y may move

    def carried(self) -> Point:
        return replace(self, y=None, past=None)


def in_double(fields: Fields) -> Fields:
    return tuple(with_precision(g, np.float64) for g in fields)


def dual_residual(back_projection: Array, terms: Sequence[Term], fields: Sequence[Array]) -> Array:
    """Aᴴy − Σ Tₖᴴgₖ, as a new array."""
    return less(back_projection, (term.adjoint(g) for term, g in zip(terms, fields, strict=True)))


def less(image: Array, parts: Iterable[Array]) -> Array:
    """image − Σ parts, in the memory of the first part."""
    parts = iter(parts)
    first = next(parts)
    combine(1.0, image, -1.0, first, out=first)
    for part in parts:
        combine(1.0, first, -1.0, part, out=first)
    return first
