"""IMRO at two products a step, with conjugate gradients once the support settles.

IMRO-2D fits its metric to the plane of the gradient and the last step, and pays a product for the
gradient's image. Here the plane is that of the last two steps, whose images are known. Complex
entries and groups have no breakpoints, so for them the metric is Barzilai and Borwein's multiple
of I. A step must beat the worst recent objective.

On one support the objective is smooth, and for real entries a quadratic. So after a step that keeps
the support, conjugate gradients run on it, until the entries outside pull much harder than those on
it. An entry that they take through zero leaves, at the cost of a third product.
"""

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, namespace
from gpucs.methods.sparse.imro import fit_plane, step_in_metric
from gpucs.methods.sparse.proximal import Iterate, ProximalMethod, Terms
from gpucs.primitives.vectors import combine, ratio, read_dot, read_grams
from gpucs.problems.lasso import Lasso

# Tuned on spikes from partial DCTs, Gaussian and ill-conditioned matrices, blurs and steps.
MEMORY = 10  # objectives
ENTER, LEAVE = 1.0, 0.1  # CG, by the squared subgradient on the support over that off it


class _Move(NamedTuple):
    step: Array
    image: Array

    def curvature(self) -> float:
        (step, _, _), (image, _, _) = read_grams((self.step,) * 2, (self.image,) * 2)
        return ratio(image, step)


@dataclass(frozen=True)
class IMROCG(ProximalMethod):
    continuation: bool = True

    name = "imro-cg"
    solved_at = 0.5

    def refuse(self, problem: Lasso) -> str | None:
        return None

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        xp, now, first = namespace(start.x), start, terms.subgradient(start)
        recent = deque([float(terms.value(now.x, now.r))], maxlen=MEMORY)
        rounding = 1 + 8 * float(np.finfo(start.x.dtype).eps)
        moves, sigma = deque([_Move(first, terms.A.forward(first))], maxlen=2), 1.0
        while True:
            planar = len(moves) == 2 and terms.norms.is_polyhedral(now.x)
            found, u = fit_plane(*moves[1], *moves[0]) if planar else (moves[-1].curvature(), None)
            sigma = found or sigma
            for _ in range(100):
                if u is None:
                    x = terms.descend(now.x, now.correlation, 1 / sigma)
                else:
                    x = step_in_metric(terms, now, sigma, u)
                r = terms.residual(x)
                move = _Move(combine(1.0, x, -1.0, now.x), combine(1.0, now.r, -1.0, r))
                value = float(terms.value(x, r))
                if value + 1e-4 * read_dot(move.image, move.image) <= max(recent) * rounding:
                    break
                sigma, u = max(2 * sigma, move.curvature()), None
            else:
                return
            settled = bool(xp.all((x == 0) == (now.x == 0)))
            moves.append(move)
            yield (now := Iterate(x, r, terms.A.adjoint(r)))
            if settled:
                now = yield from _on_the_support(terms, now, moves)
            recent.append(value if now.x is x else float(terms.value(now.x, now.r)))


def _on_the_support(
    terms: Terms, now: Iterate, moves: deque[_Move]
) -> Generator[Iterate, None, Iterate]:
    """Polak and Ribière's iteration, with Newton's step along each direction."""
    xp, weights, p, old, old_size = namespace(now.x), terms.weights, None, None, 0.0
    while terms.weights is weights:  # which continuation changes
        x, whole, support = now.x, terms.subgradient(now), now.x != 0
        on = whole * support
        (size, _, total), (_, overlap, _) = read_grams((on, whole), (on, on if p is None else old))
        if size <= (ENTER if p is None else LEAVE) * (total - size):
            break
        p = on if p is None else combine(1.0, on, max(0.0, size - overlap) / old_size, p * support)
        old, old_size, image = on, size, terms.A.forward(p)
        alpha = ratio(read_dot(on, p), read_dot(image, image) + _bend(terms, x, p))
        new = combine(1.0, x, alpha, p)
        crossed = new < 0 if terms.nonneg else (terms.norms.inner(x, new) < 0) & (weights > 0)
        if leaves := bool(xp.any(crossed)):
            r = terms.residual(new := new * ~crossed)
        else:
            r = combine(1.0, now.r, -alpha, image)
        exact = terms.norms.is_polyhedral(x) and not leaves
        if not exact and bool(terms.value(new, r) > terms.value(x, now.r)):
            break
        moves.append(_Move(p, image))
        yield (now := Iterate(new, r, terms.A.adjoint(r)))
    return now


def _bend(terms: Terms, x: Array, p: Array) -> float:
    """The prior's second derivative along p."""
    if terms.norms.is_polyhedral(x):
        return 0.0
    sizes = terms.norms.sizes(x)
    sizes += sizes == 0
    across = p - x / sizes * (terms.norms.inner(x, p) / sizes)
    return read_dot(across, across * (terms.weights / sizes))
