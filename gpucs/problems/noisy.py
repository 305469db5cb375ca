"""J(x) subject to ‖Ax − b‖ ≤ σ, for the gauges of completion and robust PCA.

For any y the optimum is at least (Re⟨y, b⟩ − σ‖y‖)/J°(Aᴴy), where the polar gauge J° of the nuclear
norm is the largest singular value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucs.backend import Array, device_of, is_sparse, namespace, to_host
from gpucs.operators.spectral_norm import ritz_values
from gpucs.primitives.vectors import norm, read_dot
from gpucs.problems.augmented import Equality, Primal
from gpucs.problems.base import Certificate

EXACT_SIDE = 1000  # up to this shorter side, a singular value is bounded from a dense Gram matrix
CHANCE = 1e-10  # beyond it, that a random start makes one of Lanczos's bounds false


@dataclass(frozen=True)
class Noisy:
    """`exact` has A, b and J, and an infinite τ. With `lam`, J also has λ times an ℓ1 norm."""

    exact: Equality
    sigma: float
    matrix: Callable[[Array], Any]  # from y, the matrix that Aᴴ gives to the nuclear norm
    lam: float = math.inf

    def certify(self, primal: Primal, tol: float) -> Certificate:
        y, objective = primal.y, self.exact.objective(primal)
        excess = max(0.0, norm(primal.residual) - self.sigma)
        violation = excess and excess / (self.sigma or self.exact.size)
        dual, bound = read_dot(y, self.exact.b) - self.sigma * norm(y), 0.0
        if dual > 0 and objective > 0:

            def suffices(estimate: float, margin: float) -> bool:
                return margin <= max(tol, violation, 1 - dual / estimate / objective) / 4

            peak = largest_singular_value(self.matrix(y), y, suffices)
            bound = dual / max(peak, float(namespace(y).max(abs(y))) / self.lam)
        return Certificate(primal.x, objective, bound, violation, constrained=True)


def largest_singular_value(
    matrix: Any, like: Array, suffices: Callable[[float, float], bool]
) -> float:
    """An upper bound. `suffices` judges an estimate and the relative margin that it needs.

    The margin is that of Kuczyński and Woźniakowski, "Estimating the largest eigenvalue by the
    power and Lanczos algorithms with a random start".
    """
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    side, back = tall.shape[1], tall.T.conj()
    if side <= EXACT_SIDE:
        gram = to_host(back @ tall)
        top = np.linalg.eigvalsh(gram.toarray() if is_sparse(gram) else gram)[-1]
        return float(top * (1 + 1e-12)) ** 0.5
    draws = np.random.default_rng(0).standard_normal((2, side))
    probe = draws[0] + 1j * draws[1] if like.dtype.kind == "c" else draws[0]
    estimates = ritz_values(lambda v: back @ (tall @ v), device_of(like).put(probe), 32)
    while True:
        steps, top = next(estimates)
        short = (math.log(1.648 * (2 * side) ** 0.5 / CHANCE) / (2 * steps - 1)) ** 2
        if suffices(top**0.5, short / 2):
            return float(top / (1 - short)) ** 0.5
