"""Total variation."""

from dataclasses import dataclass
from typing import Any

from gpucs import checks
from gpucs.operators.gradient import Differences
from gpucs.priors.huber import GroupHuber
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.norm import NormTerm
from gpucs.priors.term import Term


@dataclass(frozen=True, eq=False, repr=False)
class TV(Regulariser):
    """Total variation: the sum over the pixels of the norm of the forward differences.

    After Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal algorithms".

    Parameters
    ----------
    isotropic : bool
        Whether a pixel's differences share one ℓ2 norm. Otherwise each counts by itself.
    spacing : sequence of float, optional
        A step for each axis, which divides its differences. `inf` leaves an axis free.
    channel_axis : int, optional
        An axis with no differences and no step. Its channels share each pixel's norm.
    huber : float
        With δ > 0, a norm t counts as t²/2δ up to δ, and as t − δ/2 beyond. Slopes gentler than δ
        then stay smooth, and do not break into steps.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> ramp = np.linspace(0, 1, 50)
    >>> prior = gpucs.priors.TV(huber=0.1)
    >>> gpucs.solve(gpucs.operators.Identity(50), ramp, 0.05, prior=prior).converged
    True
    """

    isotropic: bool = True
    spacing: Any = None
    channel_axis: int | None = None
    huber: float = 0

    def __post_init__(self) -> None:
        self._keep(
            isotropic=checks.flag("isotropic", self.isotropic),
            huber=checks.number("huber", self.huber, zero=True),
        )

    def term(self, image: Image) -> Term:
        stencil = image.site.stencil(self.isotropic, self.spacing, self.channel_axis)
        if not self.huber:
            return NormTerm(Differences(stencil))
        return Term(Differences(stencil), GroupHuber(stencil, self.huber))
