"""Priors, or regularisers, for `gpucs.solve`. They add, and scale by a positive number.

Examples
--------
>>> from gpucs.priors import TV, Box, Hessian
>>> TV() + 0.5 * Hessian() + Box(0, 1)
TV() + 0.5 * Hessian() + Box(lower=0.0, upper=1.0)
"""

# `named` has these public classes, which know no image. For a given image each makes terms hₖ(Tₖx):
# a `penalty` h on the output of a linear map T. `term` and `split` build every pass from those two.

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpucs.priors.named.adaptive import Adaptive
    from gpucs.priors.named.box import Box
    from gpucs.priors.named.hessian import Hessian
    from gpucs.priors.named.l1 import L1
    from gpucs.priors.named.low_rank import LowRank
    from gpucs.priors.named.tv import TV
    from gpucs.priors.named.wavelets import Wavelets

__all__ = ["L1", "TV", "Adaptive", "Box", "Hessian", "LowRank", "Wavelets"]

# Names load on first use, so that a solve imports only its own prior.
_HOMES = {name: name.lower() for name in __all__} | {"LowRank": "low_rank"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"gpucs.priors.named.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gpucs.priors' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
