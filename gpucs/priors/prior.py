"""A sum of terms."""

import math
from collections.abc import Sequence
from typing import Any

from gpucs import checks
from gpucs.backend import Array
from gpucs.operators import Operator
from gpucs.priors.box import BoxTerm, Interval
from gpucs.priors.norm import NormTerm
from gpucs.priors.split import Splits
from gpucs.priors.term import Term

Fields = tuple[Array, ...]  # a dual field for each term


class Prior:
    """Σ hₖ(Tₖx) over images of one shape. `terms` has the penalties in order, then any box.

    Several boxes become their intersection.
    """

    def __init__(self, *terms: Term) -> None:
        if len(shapes := {term.transform.ishape for term in terms}) > 1:
            raise ValueError(f"The prior's terms take images of shapes {shapes}; they must agree.")
        self.penalties = tuple(term for term in terms if not isinstance(term, BoxTerm))
        self.terms = self.penalties
        self.box: Interval | None = None
        if boxes := [term.penalty for term in terms if isinstance(term, BoxTerm)]:
            lower, upper = max(box.lower for box in boxes), min(box.upper for box in boxes)
            self.terms += (constraint := BoxTerm(shapes.pop(), lower, upper),)
            self.box = constraint.penalty
        self.transforms = tuple(term.transform for term in self.terms)
        self.homogeneous = all(term.penalty.homogeneous for term in self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __add__(self, other: "Prior") -> "Prior":
        return Prior(*self.terms, *other.terms)

    def __mul__(self, factor: float) -> "Prior":
        factor = checks.number("A prior's factor", factor)
        return Prior(*(term.times(factor) for term in self.terms))

    __rmul__ = __mul__

    def fingerprint(self) -> list[dict[str, Any]]:
        return [term.fingerprint() for term in self.terms]

    @property
    def size(self) -> int:
        """The count of summands in the first term. The value over this is a typical |Tx|."""
        return self.terms[0].size

    @property
    def sole_norm(self) -> NormTerm | None:
        """The only penalty, if that is a sum of norms. Some methods can take nothing else."""
        first, *others = self.penalties
        return first if isinstance(first, NormTerm) and not others else None

    def value(self, x: Array) -> float:
        """For an x within the box."""
        return sum(term.value(x) for term in self.penalties)

    def feasible(self, x: Array) -> Array:
        """The nearest x within the box."""
        return x if self.box is None else self.box.clip(x)

    def circulant(self) -> "Prior":
        return Prior(*(term.circulant() for term in self.terms))

    def splits(
        self,
        x: Array,
        duals: Fields | None,
        tau: float,
        rhos: Sequence[float],
        folded: bool = False,
    ) -> Splits:
        """ADMM's state at z = Tx, for an x in units of τ. The duals are copied, or are zero."""
        each = []
        for k, (term, rho) in enumerate(zip(self.terms, rhos, strict=True)):
            g = term.zero_field(x)
            if duals is not None:
                g[...] = duals[k]
            each.append(term.split(g, tau, rho, folded))
        return Splits(each, x)


def norm_prior(transform: Operator, nonneg: bool = False) -> Prior:
    """Σ|Tx|, over x ≥ 0 if `nonneg`."""
    prior = Prior(NormTerm(transform))
    return prior + Prior(BoxTerm(transform.ishape, 0.0, math.inf)) if nonneg else prior
