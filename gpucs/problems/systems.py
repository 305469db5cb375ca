"""Solving (weight·AᴴA + TᴴT + shift·I) x = q + Aᴴdata, as exactly as A and T allow.

ADMM's x-step and the dual bound's projection are both this system, with different weights.
"""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpucs.backend import Array, Scalar, cast, is_complex, linalg, namespace, real_type
from gpucs.operators import Operator
from gpucs.operators.bases import PIXELS, Basis
from gpucs.operators.matrix import Matrix
from gpucs.primitives.vectors import combine, divide_spectrum, dot
from gpucs.problems.conjugate_gradients import Solution, conjugate_gradients

# The eigenvalues of an m×m matrix take about 10 s on two cores at this m.
WOODBURY_ROWS = 4500
WOODBURY_ENTRIES = 2**27  # of A; one transformed copy is made


class Filter:
    """x ↦ (weight·first + second)⁺x, for two spectra in one basis."""

    def __init__(self, basis: Basis, first: Array, second: Array, like: Array) -> None:
        self.basis, self.real = basis, not is_complex(like)
        self.first, self.second = (basis.restrict(v, self.real) for v in (first, second))

    def __call__(self, x: Array, weight: float, offset: Array = None) -> Array:
        """This overwrites x. `offset` is added to its coefficients first."""
        c = self.basis.analyse(x, overwrite=True)
        divide_spectrum(c, offset, weight, self.first, self.second)
        return self.basis.synthesise(c, x.shape, self.real)

    def coefficients(self, x: Array) -> Array:
        """An offset from x, in the range of `first`: its rounding stays out of the null space."""
        c = self.basis.analyse(x, overwrite=True)
        c *= self.first > 0
        return c


class System:
    exact = True
    allows_single = True
    uses_guess = True

    def __init__(self, A: Operator, T: Operator, shift: float) -> None:
        self.A, self.T, self.shift = A, T, shift

    def prepare(self, data: Array) -> Array:
        """`data` in the form that `solve` takes."""
        return self.A.adjoint(data)

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        """The solution, which may take the place of q. `guess` is the last one, and is kept."""
        raise NotImplementedError

    def tune(self) -> None:
        """Learn from the last solve. This may wait for the device."""


def shared_basis(A: Operator, T: Operator) -> Basis | None:
    if A.tight is not None:
        return PIXELS if T.tight is not None else T.basis
    return A.basis if T.tight is not None or T.basis == A.basis else None


def own_basis(T: Operator) -> Basis | None:
    return PIXELS if T.tight is not None else T.basis


def system_type(A: Operator, T: Operator) -> type[System]:
    if shared_basis(A, T) is not None:
        return Spectral
    if A.basis is not None and T.basis is not None:
        return Split
    rows, columns = A.shape
    small = rows <= WOODBURY_ROWS and rows * columns <= WOODBURY_ENTRIES
    dense = A.matrix is not None and not A.real_domain and (not A.matrix.sparse or rows <= 1000)
    return Woodbury if small and dense and (T.tight or T.stencil) else Iterative


class Spectral(System):
    """AᴴA and TᴴT are diagonal in one basis: a transform, a division and its inverse."""

    uses_guess = False

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, _: float) -> None:
        super().__init__(A, T, shift)
        basis = shared_basis(A, T)
        assert basis is not None
        self.filter = Filter(basis, A.eigenvalues(like), T.eigenvalues(like) + shift, like)

    def prepare(self, data: Array) -> Array:
        return self.filter.coefficients(self.A.adjoint(data))

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        return self.filter(q, weight, data)


class Woodbury(System):
    """A is a matrix with few rows. With K = (TᴴT + shift)⁻¹ and A K Aᴴ = U diag(s) Uᴴ,

        x = Kq + K Aᴴ U (1 + weight·s)⁻¹ Uᴴ (data − weight·A K q).

    Where TᴴT is singular, K gets a small eigenvalue there, which pulls that part towards `guess`.
    """

    allows_single = False  # s spreads over more digits than single precision has

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, _: float) -> None:
        super().__init__(A, T, shift)
        xp, basis, (rows, columns) = namespace(like), own_basis(T), A.shape
        assert basis is not None
        entries = A.matrix.entries(like)
        entries = entries.toarray() if A.matrix.sparse else entries
        images = xp.conj(cast(entries, np.result_type(entries.dtype, np.float64)))
        whitened = basis.forward(images.reshape(rows, *A.ishape), len(A.ishape), overwrite=True)
        whitened = whitened.reshape(rows, columns)
        values = T.eigenvalues(like) + shift
        self.floor = 0.0
        if T.stencil is not None and not shift:
            # The mean then weighs 1e4 times as much as the next frequency, and settles at once.
            norms = [float(xp.sum(xp.abs(whitened[:, k % columns]) ** 2)) for k in (0, 1)]
            lowest = (math.pi / max(A.ishape)) ** 2
            self.floor = 1e-4 * lowest * min(1e3, max(1.0, norms[0] / (norms[1] or 1.0)))
            values.reshape(-1)[:1] = self.floor
        whitened /= xp.sqrt(values.reshape(-1))
        gram = whitened.conj() @ whitened.T if is_complex(whitened) else whitened @ whitened.T
        spectrum, vectors = linalg.checked("eigh", gram if A.is_complex else gram.real)
        self.spectrum, self.vectors = xp.maximum(spectrum, 0.0), Matrix(vectors)
        self.filter = Filter(basis, values, values, like)

    def prepare(self, data: Array) -> Array:
        return data.reshape(-1)

    def solve(self, q: Array, weight: float, data: Array = None, guess: Array = None) -> Array:
        if self.floor and guess is not None:
            q += self.floor * namespace(q).mean(guess)
        x = self.filter(q, 0.0)
        misfit = self.A.forward(x).reshape(-1) * -weight
        c = self.vectors.adjoint(misfit if data is None else misfit + data)
        pull = self.vectors.forward(c / (1 + weight * self.spectrum)).reshape(self.A.oshape)
        return combine(1.0, x, 1.0, self.filter(self.A.adjoint(pull), 0.0), out=x)


class Iterative(System):
    """Any A and T: a fixed count of conjugate gradient steps from the last solution.

    The preconditioner is the system's diagonal in the basis of T. A fixed count needs no wait.
    """

    exact = False
    REDUCTION = 0.3  # of the residual in each solve; the count of steps is tuned to meet it

    def __init__(self, A: Operator, T: Operator, shift: float, like: Array, typical: float) -> None:
        super().__init__(A, T, shift)
        xp, real, basis = namespace(like), real_type(like.dtype), own_basis(T)
        second = xp.ones(A.ishape, dtype=real) if basis is None else T.eigenvalues(like)
        if basis is None:
            image = T.forward(like)
            second *= float(dot(image, image) / dot(like, like))
        first = A.diagonal(basis or PIXELS, like)
        if first is None:
            first = xp.full(A.ishape, typical, dtype=real)
            if T.stencil is not None:  # A may treat the mean very differently
                image = A.forward(xp.ones_like(like))
                first.reshape(-1)[:1] = max(float(dot(image, image)) / like.size, 1e-3 * typical)
        self.filter = Filter(basis or PIXELS, first, second + shift, like)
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

    def tune(self) -> None:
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

    def prepare(self, data: Array) -> Any:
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

    def tune(self) -> None:
        pass
