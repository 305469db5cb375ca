"""The prior's part sym(B) of pdNCG's Newton system, and solves with sym(B) + ridge·I."""

from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, by_parts, is_complex, multiplied, namespace
from gpucs.linear.conjugate_gradients import Map, conjugate_gradients
from gpucs.primitives import fronts, huber
from gpucs.primitives.vectors import combine
from gpucs.problems.priors import Prior

INNER_STEPS = 15  # the paper's choice where no factor fits
SINGLE_RIDGE = 1e-6  # over the largest entries; a single-precision factor breaks down near 1e-7


@dataclass(frozen=True)
class Curvature:
    prior: Prior
    lifted: Array
    g: Array
    mu: float

    def __call__(self, p: Array) -> Array:
        prior, out = self.prior, self.prior.buffer(p)
        huber.product(prior.stencil, self.lifted, self.g, self.mu, prior.lift(p), out)
        return prior.lower(out)

    def inverse(self, ridge: float) -> tuple[Map, bool]:
        """A map near a multiple of (sym(B) + ridge·I)⁻¹, and whether it is a fixed linear one."""
        stencil, T = self.prior.stencil, self.prior.transform
        if stencil.planar:
            return self._factored(ridge), True
        if T.tight and T.shape[0] == T.shape[1] and not T.real_domain:
            return self._closed_form(ridge, T.tight), True

        def shifted(p: Array) -> Array:
            return combine(1.0, self(p), ridge, p)

        def copy(r: Array) -> Array:
            return r.copy()

        return lambda r: conjugate_gradients(shifted, copy, r.copy(), INNER_STEPS).x, False

    def _factored(self, ridge: float) -> Map:
        # Rounding in the Schur complements is about ε/μ, and must not outweigh the ridge.
        ridge = max(ridge, 2.5e-15 * self.prior.size**2 / self.mu)
        bands = huber.bands(self.prior.stencil, self.lifted, self.g, self.mu, ridge)
        single = ridge * self.mu >= SINGLE_RIDGE * self.prior.size**2
        # Scaled, so that in any units the panels lie within the range of single precision.
        bands = multiplied(bands, 1 / ridge, np.float32 if single else None)
        factor = fronts.factor(bands, self.prior.stencil.shape, stored=np.float32)
        return lambda r: by_parts(factor.solve, r) if is_complex(r) else factor.solve(r)

    def _closed_form(self, ridge: float, tight: float) -> Map:
        """For an orthogonal T, N = Tᴴ(H + ridge)T with H diagonal, or 2×2 blocks if complex."""
        xp, T = namespace(self.g), self.prior.transform
        d = (self.mu**2 + xp.abs(self.lifted) ** 2) ** -0.5
        v = self.lifted * d
        # H + ridge maps u to a·u + c·conj(u).
        a = d * (1 - (xp.conj(self.g) * v).real / 2) + ridge / tight
        c = -d * self.g * v / 2
        scale = 1 / ((a - xp.abs(c)) * (a + xp.abs(c)) * tight**2)

        def solve(r: Array) -> Array:
            u = T.forward(r)
            return T.adjoint((a * u - c * xp.conj(u)) * scale)

        return solve
