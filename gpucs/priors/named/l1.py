"""A weighted ℓ1 norm of any transform."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Device, Shape, cast, is_complex, namespace
from gpucs.operators import Identity, Operator
from gpucs.operators.algebra import Weighted
from gpucs.operators.foreign import adopt
from gpucs.operators.vetting import Vetted
from gpucs.operators.views import OnReals, reshaped
from gpucs.priors.huber import WeightedHuber
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.norm import NormTerm
from gpucs.priors.term import Term


@dataclass(frozen=True, eq=False, repr=False)
class L1(Regulariser):
    """Σ w·|Tx|, which asks for x to be sparse under the transform T.

    This is the analysis prior of Elad, Milanfar and Rubinstein, "Analysis versus synthesis in
    signal priors".

    Parameters
    ----------
    transform : matrix or operator, optional
        T. By default x itself is sparse. Real A and b give a real x, even if T is complex.
    weights : array, optional
        w, in the shape of Tx. A weight may be zero, which leaves that coefficient free. Then the
        null space of the prior is not known, and unless it is added to one such as `TV`, the proof
        takes more products.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> prior = gpucs.priors.L1(weights=[1, 1, 3])
    >>> x = gpucs.solve(gpucs.operators.Identity(3), [2.0, 4, 2], 1.0, prior=prior, tol=1e-9).x
    >>> np.allclose(x, [1, 3, 0], atol=1e-3)
    True
    """

    transform: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            self._keep(weights=checks.array("L1's weights", self.weights))

    def on(self, device: Device) -> "L1":
        """The same with its transform as an operator."""
        if self.transform is None:
            return self
        return replace(self, transform=adopt(self.transform, "transform", device))

    def term(self, image: Image) -> Term:
        site = image.site
        T: Operator = Identity(site.working)
        if self.transform is not None:
            T = self._transform(image)
        if self.weights is None:
            return NormTerm(T)
        if self.transform is None:
            weights = site.inwards(self._weights(image, site.given))
        else:
            weights = self._weights(image, T.oshape)
        if bool(namespace(weights).all(weights > 0)):  # as radii, they leave TᴴT as simple as it is
            return Term(T, WeightedHuber(weights, 0.0))
        return NormTerm(Weighted(T, weights))

    def _transform(self, image: Image) -> Operator:
        site, is_real = image.site, image.dtype.kind != "c"
        T: Operator = self.transform
        if not checks.agree(T.ishape, site.given):
            raise ValueError(
                f"transform does not fit x: it takes shape {T.ishape}, but A takes {site.given}. "
                "Build it for that shape; a matrix needs a column for each entry of x."
            )
        T = T if T.vetted else Vetted(T, "transform", image.device, not is_real)
        T = OnReals(T) if T.is_complex and is_real else T
        if site.channel_axis:
            return site.seen_by(reshaped(T, site.given))
        return reshaped(T, site.working)

    def _weights(self, image: Image, shape: Shape) -> Array:
        weights = checks.fit("L1's weights", image.device.put(self.weights), shape, "Tx")
        xp = namespace(weights)
        if is_complex(weights) or bool(xp.any(weights < 0)) or not bool(xp.any(weights > 0)):
            raise ValueError("L1's weights must be real and not negative, with some above zero.")
        return cast(weights, np.float64)
