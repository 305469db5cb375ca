"""ISTA, and FISTA with restart.

Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems":

    x⁺ = shrink(y − ∇f(y)/L, λ/L),   t⁺ = (1 + √(1 + 4t²))/2,   y⁺ = x⁺ + (t − 1)/t⁺·(x⁺ − x)

The momentum restarts when it points uphill, which is O'Donoghue and Candès's gradient test. ∇f is
linear, so its value at y follows from those at the last two x, and a step takes two products.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gpucs.methods.momentum import momentum
from gpucs.methods.sparse.proximal import Iterate, ProximalMethod, Terms
from gpucs.primitives.vectors import combine
from gpucs.problems.lasso import Lasso


@dataclass(frozen=True)
class ISTA(ProximalMethod):
    """The iterative shrinkage-thresholding algorithm: proximal gradient steps for the lasso.

    Parameters
    ----------
    continuation : bool
        Whether to start from a large λ, and lower it in stages.
    """

    name = "ista"

    def refuse(self, problem: Lasso) -> str | None:
        return None

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        now = start
        while True:
            now = terms.at(terms.descend(now.x, now.correlation, 1 / terms.lipschitz))
            yield now


@dataclass(frozen=True)
class FISTA(ISTA):
    """ISTA with Nesterov's momentum, for the lasso.

    Parameters
    ----------
    continuation : bool
        Whether to start from a large λ, and lower it in stages.
    restart : bool
        Whether to drop the momentum whenever it points uphill.

    References
    ----------
    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems".
    """

    restart: bool = True

    name = "fista"

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        now, y, correlation, t = start, start.x, start.correlation, 1.0
        while True:
            old, now = now, terms.at(terms.descend(y, correlation, 1 / terms.lipschitz))
            yield now
            t, beta = momentum(t, now.x - y, now.x - old.x) if self.restart else momentum(t)
            y = combine(1 + beta, now.x, -beta, old.x)
            correlation = combine(1 + beta, now.correlation, -beta, old.correlation)
