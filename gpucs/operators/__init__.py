"""Linear operators: `A @ x`, `A.H`, `A @ B`, `2 * A`, `A + B`, `vstack` and `hstack`."""

from gpucs.operators.algebra import hstack, vstack
from gpucs.operators.base import Operator
from gpucs.operators.block_diagonal import BlockDiagonal
from gpucs.operators.cone_beam import ConeBeam
from gpucs.operators.convolution import Convolution
from gpucs.operators.foreign import as_operator
from gpucs.operators.gabor import Gabor
from gpucs.operators.gradient import Gradient
from gpucs.operators.nonuniform import NonuniformFourier
from gpucs.operators.radon import Radon
from gpucs.operators.sampling import Identity, Mask, PartialDCT, PartialFourier, PartialWalsh
from gpucs.operators.sense import Sense
from gpucs.operators.wavelet import Wavelet

__all__ = [
    "BlockDiagonal",
    "ConeBeam",
    "Convolution",
    "Gabor",
    "Gradient",
    "Identity",
    "Mask",
    "NonuniformFourier",
    "Operator",
    "PartialDCT",
    "PartialFourier",
    "PartialWalsh",
    "Radon",
    "Sense",
    "Wavelet",
    "as_operator",
    "hstack",
    "vstack",
]
