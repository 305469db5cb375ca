"""Linear operators: `A @ x`, `A.H`, `A @ B`, `2 * A`, `A + B`, `vstack` and `hstack`."""

from gpucs.operators.algebra import hstack, vstack
from gpucs.operators.base import Operator
from gpucs.operators.convolution import Convolution
from gpucs.operators.foreign import as_operator
from gpucs.operators.gradient import Gradient
from gpucs.operators.sampling import Identity, Mask, PartialDCT, PartialFourier, PartialWalsh

__all__ = [
    "Convolution",
    "Gradient",
    "Identity",
    "Mask",
    "Operator",
    "PartialDCT",
    "PartialFourier",
    "PartialWalsh",
    "as_operator",
    "hstack",
    "vstack",
]
