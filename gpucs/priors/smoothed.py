"""A sum of norms with each |u| smoothed to √(μ² + |u|²) − μ: what pdNCG asks of a prior."""

from collections.abc import Callable

import numpy as np

from gpucs.backend import Array, Scalar, by_parts, copied, is_complex, multiplied, namespace
from gpucs.linear.conjugate_gradients import Map, conjugate_gradients
from gpucs.primitives import fronts, huber
from gpucs.primitives.vectors import combine
from gpucs.priors.norm import NormTerm

INNER_STEPS = 15  # the paper's choice where no factor fits
# The least ridges, relative to the Hessian's largest entries, that each precision can factor.
SINGLE_RIDGE = 1e-6
DOUBLE_RIDGE = 2.5e-15


class SmoothedNorm:
    """The smoothed term at the image x. Its Hessian, the paper's sym(B), uses the dual field g."""

    def __init__(self, term: NormTerm, x: Array, g: Array, mu: float) -> None:
        self.term, self.x, self.g, self.mu = term, x, g, mu
        self._stencil = term.stencil
        self._u = term.pass_input(x)

    def gradient(self) -> Array:
        output = self.term.pass_output(self.x)
        huber.gradient(self._stencil, self._u, self.mu, output)
        return self.term.image_of(output)

    def hessian(self, p: Array) -> Array:
        output = self.term.pass_output(p)
        huber.product(self._stencil, self._u, self.g, self.mu, self.term.pass_input(p), output)
        return self.term.image_of(output)

    def update_dual(self, step: Array) -> None:
        """Move g by its Newton step for this step of x, and project it onto the balls."""
        huber.update_dual(self._stencil, self._u, self.g, self.mu, self.term.pass_input(step))

    def along(self, step: Array) -> Callable[[float], Scalar]:
        """The value at x + α·step, as a function of α."""
        change = self.term.pass_input(step)

        def value(alpha: float) -> Scalar:
            moved = combine(1.0, self._u, alpha, change) if alpha else self._u
            return huber.value(self._stencil, moved, self.mu)

        return value

    def inverse(self, ridge: float) -> tuple[Map, bool]:
        """A map near a multiple of (Hessian + ridge·I)⁻¹, and whether it is a fixed linear one."""
        T = self.term.transform
        if self._stencil.planar:
            return self._factored(ridge), True
        if T.tight and T.shape[0] == T.shape[1] and not T.real_domain:
            return self._closed_form(ridge, T.tight), True

        def apply(p: Array) -> Array:
            return combine(1.0, self.hessian(p), ridge, p)

        return lambda r: conjugate_gradients(apply, copied, r.copy(), INNER_STEPS).x, False

    def _factored(self, ridge: float) -> Map:
        largest_entry = (2 * max(self._stencil.scales)) ** 2 / self.mu
        ridge = max(ridge, DOUBLE_RIDGE * largest_entry)
        bands = huber.bands(self._stencil, self._u, self.g, self.mu, ridge)
        single = ridge >= SINGLE_RIDGE * largest_entry
        # Scaled, so that in any units the panels lie within the range of single precision.
        bands = multiplied(bands, 1 / ridge, np.float32 if single else None)
        factor = fronts.factor(bands, self._stencil.shape, stored=np.float32)
        return lambda r: by_parts(factor.solve, r) if is_complex(r) else factor.solve(r)

    def _closed_form(self, ridge: float, tight: float) -> Map:
        """For an orthogonal T, the map is Tᴴ(H + ridge)T with H diagonal, or 2×2 if complex."""
        xp, T = namespace(self.g), self.term.transform
        d = (self.mu**2 + xp.abs(self._u) ** 2) ** -0.5
        v = self._u * d
        # H + ridge maps u to a·u + c·conj(u).
        a = d * (1 - (xp.conj(self.g) * v).real / 2) + ridge / tight
        c = -d * self.g * v / 2
        scale = 1 / ((a - xp.abs(c)) * (a + xp.abs(c)) * tight**2)

        def solve(r: Array) -> Array:
            u = T.forward(r)
            return T.adjoint((a * u - c * xp.conj(u)) * scale)

        return solve
