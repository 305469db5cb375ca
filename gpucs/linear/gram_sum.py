"""The prior's part of a linear system."""

from collections.abc import Sequence

from gpucs.backend import Array, multiplied, namespace, real_type
from gpucs.operators import Operator
from gpucs.operators.bases import PIXELS
from gpucs.primitives.vectors import combine


class GramSum:
    """Σ ρₖTₖᴴTₖ. The tight Tₖ, such as the identity of a box, add up to `ridge` times I."""

    def __init__(self, transforms: Sequence[Operator], rhos: Sequence[float]) -> None:
        pairs = [(T, rho) for T, rho in zip(transforms, rhos, strict=True) if rho]
        self.shape = transforms[0].ishape
        self.ridge = sum(rho * T.tight for T, rho in pairs if T.tight is not None)
        self.parts = [(T, rho) for T, rho in pairs if T.tight is None]
        bases = {T.basis for T, _ in self.parts} or {PIXELS}
        self.basis = bases.pop() if len(bases) == 1 else None  # in which it is diagonal
        stencils = [T.stencil for T, _ in self.parts]
        # Whether all but the ridge is made of differences, and so ignores a constant.
        self.takes_differences = bool(stencils) and None not in stencils

    def eigenvalues(self, like: Array) -> Array:
        """Those in `basis`."""
        if not self.parts:
            return namespace(like).full(self.shape, self.ridge, dtype=real_type(like.dtype))
        spectra = [(T.eigenvalues(like), rho) for T, rho in self.parts]
        return sum_of_spectra(spectra, self.ridge)

    def without_ridge(self, x: Array) -> Array | None:
        """Its product with x, less ridge·x, or None if that is all of it."""
        total = None
        for T, rho in self.parts:
            part = T.normal(x)
            if total is None:
                total = part if rho == 1 else combine(rho, part, 0.0, part, out=part)
            else:
                combine(1.0, total, rho, part, out=total)
        return total

    def __call__(self, x: Array) -> Array:
        total = self.without_ridge(x)
        if total is None:
            return multiplied(x, self.ridge)
        return combine(1.0, total, self.ridge, x, out=total) if self.ridge else total


def sum_of_spectra(spectra: Sequence[tuple[Array, float]], ridge: float) -> Array:
    """Σ factor·spectrum + ridge. A lone spectrum with nothing to add is returned as it is."""
    first, *others = (values if factor == 1 else factor * values for values, factor in spectra)
    total = sum(others, first)
    return total + ridge if ridge else total
