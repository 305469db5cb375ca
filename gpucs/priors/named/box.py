"""Bounds on the pixels."""

import math
import numbers
from dataclasses import dataclass

from gpucs.priors.box import BoxTerm, Interval
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.term import Term


@dataclass(frozen=True, eq=False, repr=False)
class Box(Regulariser):
    """The constraint lower ≤ x ≤ upper, to be added to another prior. It makes x real.

    Parameters
    ----------
    lower, upper : float
        The bounds of every pixel. Either may be infinite: `Box(0, inf)` is `nonneg=True`.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> prior = gpucs.priors.TV() + gpucs.priors.Box(0, 1)
    >>> b = np.repeat([-1.0, 2.0], 5)
    >>> x = gpucs.solve(gpucs.operators.Identity(10), b, 0.1, prior=prior).x
    >>> float(x.min()), float(x.max())
    (0.0, 1.0)
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if not isinstance(bound, numbers.Real) or math.isnan(bound):
                raise ValueError(
                    f"Box's {name} is {bound!r}; pass one real number for all the pixels, or an "
                    "infinity for no bound."
                )
        interval = Interval(self.lower, self.upper)
        self._keep(lower=interval.lower, upper=interval.upper)

    def term(self, image: Image) -> Term:
        return BoxTerm(image.site.working, self.lower, self.upper)
