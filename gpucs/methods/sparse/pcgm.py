"""The projected conjugate gradient method.

Yu, Yan and Zhou, "A projected conjugate gradient method for sparse reconstruction with applications
to compressed sensing". With x = u − v and z = (u, v), it solves F(z) = min(z, Hz + c) = 0 by the
direction (2.6), the line search (2.7) and the projection (2.8).

Departures: F is monotone only if ‖A‖ ≤ 1, and (2.7) depends on the units of x, so A and b are
scaled to unit norm. z is never exactly sparse, so the point reported is one ISTA step from it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gpucs import checks
from gpucs.backend import Array, namespace
from gpucs.methods.sparse.proximal import Iterate, ProximalMethod, Terms
from gpucs.primitives.vectors import combine, dot, norm, ratio
from gpucs.problems.lasso import Lasso


@dataclass(frozen=True)
class PCGM(ProximalMethod):
    """The projected conjugate gradient method, for a real lasso.

    Parameters
    ----------
    continuation : bool
        Whether to start from a large λ, and lower it in stages.
    sigma1 : float
        The first step that the line search tries.
    sigma2 : float
        How much descent it demands.
    rho : float
        The factor by which it shortens a step that fails.

    References
    ----------
    Yu, Yan and Zhou, "A projected conjugate gradient method for sparse reconstruction with
    applications to compressed sensing".
    """

    sigma1: float = 0.95
    sigma2: float = 0.93
    rho: float = 0.1

    name = "pcgm"

    def __post_init__(self) -> None:
        checks.number("sigma1", self.sigma1)
        checks.number("sigma2", self.sigma2)
        if checks.number("rho", self.rho) >= 1:
            raise ValueError(f"rho is {self.rho}; pass a number between 0 and 1.")

    def refuse(self, problem: Lasso) -> str | None:
        if problem.dtype.kind == "c":
            return "complex x, which has no split u − v"
        return super().refuse(problem)

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        xp, step = namespace(start.x), 1 / terms.lipschitz
        unit = norm(terms.b) * step**0.5  # of x

        def both(v: Array) -> Array:
            return xp.stack([v] if terms.nonneg else [v, -v])

        def joined(z: Array) -> Array:
            return z[0] if terms.nonneg else z[0] - z[1]

        def F(z: Array, correlation: Array) -> Array:
            return xp.minimum(z, (terms.weights - both(correlation)) * step)

        z, correlation = xp.maximum(both(start.x), 0.0), start.correlation
        value = F(z, correlation)
        d = -value
        while True:
            change, length, size = terms.A.normal(joined(d)), self.sigma1, dot(d, d)
            for _ in range(30):
                trial = F(combine(1.0, z, length, d), combine(1.0, correlation, -length, change))
                descent, square = -dot(trial, d), dot(trial, trial)
                if bool(descent >= self.sigma2 * length * square**0.5 * size / unit):
                    break
                length *= self.rho
            else:
                return
            z = combine(1.0, z, -length * ratio(descent, square), trial)
            x, _, correlation = terms.at(joined(z))
            yield Iterate(terms.descend(x, correlation, step))

            last, value = value, F(z, correlation)
            y, inverse = combine(1.0, value, -1.0, last), ratio(1.0, dot(last, last))
            prp = dot(value, y) * inverse
            beta = length * (prp - dot(y, y) * inverse * dot(value, d) * inverse)
            theta = length**2 * prp * size * inverse
            d = combine(beta, d, -1.0, combine(1.0, value, theta, y))
