"""Restoring the dual's equality Aᴴy = Σ Tₖᴴgₖ in double precision, before proof.py checks it.

Both functions change the duals in place.
"""

from gpucs.backend import Array
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.spectral import pseudo_inverse
from gpucs.linear.systems import Systems
from gpucs.primitives.vectors import combine, norm
from gpucs.priors.prior import Fields, Prior
from gpucs.problems.certificate.duals import Duals, dual_residual

REFINEMENTS = 4
MOST_STEPS = 2000  # of conjugate gradients in each


def restore_field(prior: Prior, absorber: int, back_projection: Array, g: Fields) -> None:
    """One term absorbs the residual e: its g gains T(TᴴT)⁺e, by a fast transform."""
    term = prior.terms[absorber]
    residual = dual_residual(back_projection, prior.terms, g)
    solve = pseudo_inverse(GramSum([term.transform], [1.0]), residual)
    term.move(g[absorber], 1.0, solve(residual, 0.0))


def restore_all(
    systems: Systems, prior: Prior, duals: Duals, rhos: tuple[float, ...], weight: float
) -> None:
    """Move y and the penalties' fields together, which needs no knowledge of any null space.

    `weight` and `rhos` say how freely each moves.
    """
    A = systems.A
    rhos = tuple(rho if k < len(prior.penalties) else 0.0 for k, rho in enumerate(rhos))
    rounding = max(B.rounding for B in (A, *prior.transforms))
    last_size = None
    for _ in range(REFINEMENTS):
        back_projection = A.adjoint(duals.y)
        residual = dual_residual(back_projection, prior.terms, duals.g)
        size, floor = norm(residual), rounding * norm(back_projection)
        if size <= 10 * floor or (last_size is not None and size > last_size / 2):
            return
        last_size = size
        steps = min(5 * residual.size + 20, MOST_STEPS)
        reduction = max(1e-10, min(0.1, floor / size))
        phi = systems.system(residual.dtype, rhos).iterate(residual, weight, steps, reduction)
        combine(1.0, duals.y, -weight, A.forward(phi), out=duals.y)
        for term, g, rho in zip(prior.penalties, duals.g, rhos, strict=False):
            term.move(g, rho, phi)
