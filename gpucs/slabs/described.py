"""Which operators can be cut."""

import math
from typing import Any

import numpy as np

from gpucs.backend import to_host
from gpucs.operators import ConeBeam, Convolution, Identity, Mask, Operator, Radon, Sense
from gpucs.operators.algebra import Product
from gpucs.operators.views import Reshaped
from gpucs.slabs.blur import Blur
from gpucs.slabs.cuts import CannotCut, Cone, Cut, Readouts, Sinograms, Voxels

CUTS: dict[type, Any] = {
    Identity: Voxels,
    Radon: Sinograms,
    ConeBeam: Cone,
    Convolution: Blur,
    Sense: Readouts,
}


def unmasked(A: Operator) -> tuple[Operator, Mask | None]:
    """An operator that takes every measurement, and the mask that A applies to those."""
    if type(A) is Mask and not A.is_weighted:
        return Identity(A.ishape), A
    if type(A) is Product and type(A.outer) is Mask and not A.outer.is_weighted:
        return A.inner, A.outer
    return A, None


def cut_of(A: Operator) -> Cut:
    if type(A) not in CUTS:
        name = type(A.inner if type(A) is Reshaped else A).__name__
        raise CannotCut(
            f"A is a {name}; only Identity, Mask, Radon, ConeBeam, Convolution and a Cartesian "
            "Sense can be"
        )
    if len(A.ishape) != 3 or min(A.ishape) < 2:
        raise CannotCut(f"x has shape {A.ishape}, and is no volume")
    return CUTS[type(A)](A)


def filled(mask: Mask, shape: tuple[int, ...], values: Any) -> Any:
    """The values of the masked measurements in their places, with zeros between them."""
    values = np.asarray(values[...])
    whole = np.zeros(math.prod(shape), values.dtype)
    whole[to_host(mask.indices)] = values.reshape(-1)
    return whole.reshape(shape)
