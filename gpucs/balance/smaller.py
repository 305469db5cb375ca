"""A smaller copy of a problem, on which λ is chosen several times more quickly.

A binned copy gives a smooth image the same misfit. Each of its pixels stands for 2ᵈ, and each of
its differences is twice as large, so the same objective has a λ that is 2ᵈ⁻¹ times as large there.
A copy of some bands of the image has the same λ.
"""

from dataclasses import replace
from typing import NamedTuple

from gpucs.backend import Shape
from gpucs.operators.gradient import Differences
from gpucs.operators.reduction import repeated
from gpucs.priors.box import BoxTerm
from gpucs.priors.norm import NormTerm
from gpucs.priors.prior import Prior
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.misfits import Counts
from gpucs.problems.penalised import Penalised

# A copy that is any smaller says too little of the original, which is quick to solve anyway.
FEWEST_PIXELS, FEWEST_ALONG_AN_AXIS = 8000, 12
# Binning hides the finest noise, which a larger λ keeps out. Tuned on three tomographs.
FINE_NOISE = 1.2


class Smaller(NamedTuple):
    problem: Analysis
    shape: Shape  # of the original
    is_binned: bool

    def original_lam(self, lam: float) -> float:
        if not self.is_binned:
            return lam
        lam /= 2 ** (len(self.shape) - 1)
        return FINE_NOISE * lam if self.problem.misfit.quadratic else lam

    def original_start(self, start: Point | None) -> Point | None:
        return Point(repeated(start.x, self.shape)) if start and self.is_binned else None


def smaller(problem: Penalised) -> Smaller | None:
    """For total variation, if the image is large and A has a faithful copy.

    Binning would mix the images along a free axis, such as MRI's sets of maps, but bands do not.
    """
    if not isinstance(problem, Analysis) or (term := problem.prior.sole_norm) is None:
        return None
    if not term.fused:
        return None
    shape, stencil = problem.A.ishape, term.stencil
    sides = shape if stencil.is_connected else [shape[k] for k in stencil.differenced_axes]
    if problem.A.shape[1] < FEWEST_PIXELS * 2 ** len(sides):
        return None
    if min(sides, default=0) < 2 * FEWEST_ALONG_AN_AXIS or (half := problem.A.reduced()) is None:
        return None
    if half.is_binned and not stencil.is_connected:
        return None

    xp, misfit, A = problem.xp, problem.misfit, half.A
    given = (misfit.counts, misfit.background) if isinstance(misfit, Counts) else (misfit.b,)
    merged = [half.merge(values, xp.ones(values.shape)) for values in given]
    weights, means = merged[0][1], [values for values, _ in merged]
    if not bool(xp.all(kept := (weights > 0).reshape(-1))):
        A = A.rows(kept)
        weights, *means = (v.reshape(-1)[kept].reshape(A.oshape) for v in (weights, *means))
    factors = weights if isinstance(misfit, Counts) else weights**0.5  # counts add up
    largest = float(xp.max(factors))
    A = largest * A if float(xp.min(factors)) == largest else A.weighted(factors)

    prior = Prior(NormTerm(Differences(replace(term.stencil, shape=A.ishape))))
    if (box := problem.prior.box) is not None:
        prior += Prior(BoxTerm(A.ishape, box.lower, box.upper))
    misfit = type(misfit)(*(values * factors for values in means))
    return Smaller(Analysis(A, misfit, problem.dtype, prior), shape, half.is_binned)
