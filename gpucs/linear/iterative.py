"""The system where no one solve is exact."""

import math
from types import SimpleNamespace
from typing import Any

from gpucs.backend import Array, Scalar, namespace, real_type
from gpucs.linear.conjugate_gradients import Solution, conjugate_gradients
from gpucs.linear.probing import probed_diagonal
from gpucs.linear.spectral import Filter, own_basis
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.operators.bases import PIXELS
from gpucs.primitives.vectors import combine, dot


class Iterative(System):
    """Any A and T: a fixed count of conjugate gradient steps from the last solution.

    The preconditioner is the system's diagonal in the basis of T. A fixed count needs no wait.
    """

    exact = False
    REDUCTION = 0.3  # of the residual in each solve; the count of steps is tuned to meet it
    TRIAL_STEPS = 6  # tuned on blurs, a tomograph and sampled transforms, over two decades of λ

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, typical: float) -> None:
        super().__init__(A, T, shift, like, typical)
        xp, real, basis = namespace(like), real_type(like.dtype), own_basis(T)
        second = xp.ones(A.ishape, dtype=real) if basis is None else T.eigenvalues(like)
        if basis is None:
            image = T.forward(like)
            second *= float(dot(image, image) / dot(like, like))
        basis, second = basis or PIXELS, second + shift
        diagonals: list[Array] = [A.diagonal(basis, like)]
        if diagonals[0] is None:
            flat = xp.full(A.ishape, typical, dtype=real)
            diagonals = [probed_diagonal(A, basis, like, typical), flat]
            if T.stencil is not None:  # A may treat the mean very differently
                image = A.forward(xp.ones_like(like))
                at_mean = max(float(dot(image, image)) / like.size, 1e-3 * typical)
                for diagonal in diagonals:
                    diagonal.reshape(-1)[:1] = at_mean
        self.filters = [Filter(basis, first, second, like) for first in diagonals]
        self.filter, self.chosen_at = self.filters[0], 0.0
        self.steps = 2
        self.reduction: Scalar = 0.0

    def apply(self, x: Array, weight: float) -> Array:
        out = self.T.normal(x)
        combine(1.0, out, weight, self.A.normal(x), out=out)
        return combine(1.0, out, self.shift, x, out=out) if self.shift else out

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        if data is not None:
            combine(1.0, q, 1.0, data, out=q)
        x, _, self.reduction = self.iterate(q, weight, guess, self.steps)
        return x

    def project(self, q: Array, weight: float, guess: Array) -> tuple[Array, None]:
        if len(self.filters) > 1 and not 1 / 4 < self.chosen_at / weight < 4:
            self._choose_filter(q, weight)
        return self.iterate(q, weight, guess, 10 * self.steps, eta=0.1).x, None

    def _choose_filter(self, q: Array, weight: float) -> None:
        """Keep the one that takes a trial furthest: ⟨x, q⟩ is the fall in the error's energy.

        At a large weight a rough diagonal can lose to a flat one, since it breaks up clusters of
        eigenvalues.
        """
        falls = []
        for candidate in self.filters:
            self.filter = candidate
            falls.append(float(dot(self.iterate(q.copy(), weight, None, self.TRIAL_STEPS).x, q)))
        self.filter, self.chosen_at = self.filters[falls.index(max(falls))], weight

    def iterate(
        self, q: Array, weight: float, guess: Array, steps: int, eta: float = 0.0
    ) -> Solution:
        if guess is not None:
            combine(1.0, q, -1.0, self.apply(guess, weight), out=q)
        solution = conjugate_gradients(
            lambda x: self.apply(x, weight), lambda r: self.filter(r.copy(), weight), q, steps, eta
        )
        if guess is not None:
            combine(1.0, solution.x, 1.0, guess, out=solution.x)
        return solution

    def tune(self, least: float, most: float) -> None:
        reached = min(0.9, max(1e-6, abs(float(self.reduction)) ** 0.5))
        wanted = math.ceil(self.steps * math.log(self.REDUCTION) / math.log(reached))
        self.steps = max(2, self.steps // 2, min(wanted, 2 * self.steps, 50))


class Split(Iterative):
    """AᴴA and TᴴT are each diagonal, in different bases, so ADMM takes a further split p = x:

        x ← (TᴴT + shift + ω)⁻¹(q + ω(p − u));   v ← p + u + α(x − p)
        p ← (weight·AᴴA + ω)⁻¹(Aᴴdata + ωv);    u ← v − p

    Each `solve` is one such turn. The dual bound needs the system itself, and still iterates.
    """

    COUPLING, RELAXATION = 0.6, 1.8  # ω and α; tuned on inpainting and Walsh sampling

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, typical: float) -> None:
        super().__init__(A, T, shift, like, typical)
        assert A.basis is not None and T.basis is not None
        self.omega = max(self.COUPLING, shift)  # u carries the multiplier of x ≥ 0 too
        coupling = namespace(like).full(A.ishape, self.omega, dtype=real_type(like.dtype))
        self.for_x = Filter(T.basis, coupling, self.T.eigenvalues(like) + shift, like)
        self.for_p = Filter(A.basis, A.eigenvalues(like), coupling, like)
        self.steps = 10

    def prepare(self, data: Array, multiplier: Array = None) -> Any:
        return SimpleNamespace(offset=self.for_p.coefficients(self.A.adjoint(data)), p=None)

    def solve(self, q: Array, weight: float, data: Any = None, guess: Array = None) -> Array:
        omega = self.omega
        if data.p is None:  # the u at which `guess` solves the first equation
            data.p, data.weight = guess.copy(), weight
            data.u = combine(1 / omega, q, -1 / omega, self.T.normal(guess) + self.shift * guess)
        p, u, unit = data.p, data.u, data.weight / weight  # x is in units of τ, as is weight
        combine(1.0, q, omega * unit, p, out=q)
        x = self.for_x(combine(1.0, q, -omega, u, out=q), 1.0)
        v = combine(1.0, u, (1 - self.RELAXATION) * unit, p, out=u)
        combine(1.0, v, self.RELAXATION, x, out=v)
        data.p = self.for_p(combine(omega, v, 0.0, v, out=p), weight, data.offset)
        data.u, data.weight = combine(1.0, v, -1.0, data.p, out=v), weight
        return x

    def tune(self, least: float, most: float) -> None:
        pass
