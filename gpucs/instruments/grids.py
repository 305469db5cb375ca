"""Some of an image's pixels, or of its coefficients in a transform."""

from functools import partial
from typing import Any

import numpy as np

from gpucs import checks
from gpucs import operators as ops
from gpucs.backend import Array, device_of, to_host
from gpucs.instruments.base import Measurement

OPERATORS: dict[str, Any] = {
    "dct": ops.PartialDCT,
    "walsh": ops.PartialWalsh,
    "identity": ops.Mask,
    "fourier": partial(ops.PartialFourier, centered=True),
}


def sampled(data: Any, operator: str, *, mask: Any = None, order: str = "C") -> Measurement:
    """The measurement of some of an image's pixels, or of some of its transform's coefficients.

    Parameters
    ----------
    data : array
        The full grid, or just the values where `mask` is true.
    operator : {"identity", "dct", "walsh", "fourier"}
        The transform. "identity" is for denoising and inpainting, and "fourier" is centred.
    mask : array, optional
        True where measured. A mask of any two levels is true at the higher. By default every pixel
        counts as measured, and so does every coefficient that is not zero.
    order : {"C", "F"}
        "F" if a list of values runs down the mask's columns, as in MATLAB's `full(mask)`.

    Returns
    -------
    Measurement
        With the `A` and `b` for a call such as `gpucs.tv`.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> picture, known = np.ones((8, 8)), np.eye(8) == 0
    >>> holed = gpucs.instruments.sampled(picture * known, "identity", mask=known)
    >>> np.allclose(gpucs.tv(holed.A, holed.b, 0.1).x, picture)
    True
    """
    data, kind = checks.raw_array("`data`", data), checks.choice("`operator`", operator, OPERATORS)
    device, data = device_of(data), to_host(data)
    whole = kind == "identity" and mask is None
    implied = mask is None
    if not whole:
        mask = nonzero(np.squeeze(data)) if implied else as_mask(mask)

    def pick(values: Array, checked: bool = True) -> Array:
        values = np.squeeze(to_host(values))
        return values if whole else measured(values, mask, implied and checked, order)

    A = ops.Identity(np.squeeze(data).shape or 1) if whole else OPERATORS[kind](mask)
    return Measurement(A, device.put(pick(data)), pick, shared=whole or not implied)


def as_mask(values: Any) -> Array:
    values = np.squeeze(to_host(checks.raw_array("`mask`", values)))
    if values.size and values.dtype.kind in "iuf" and (top := values.max()) > 0:
        two_levels = ((values == top) | (values == values.min())).all()
        values = values == top if two_levels else values
    return checks.mask("`mask`", values)


def nonzero(data: Array) -> Array:
    if not data.any():
        raise ValueError("`data` is all zeros, so nothing counts as measured; pass `mask`.")
    return data != 0


def measured(values: Array, mask: Array, implied: bool, order: str = "C") -> Array:
    """The measured entries, from a full grid or from a list of just those."""
    if values.shape == mask.shape:
        if implied and values[~mask].any():
            raise ValueError(
                "This part of `data` is not zero where its first part is; pass `mask`."
            )
        return values[mask]
    if values.shape != (mask.sum(),):
        raise ValueError(
            f"`data` has shape {values.shape} but `mask` has shape {mask.shape} and selects "
            f"{mask.sum()} entries; `data` must have that shape, or be that many values."
        )
    if checks.choice("`order`", order, ("C", "F")) == "C":
        return values
    grid = np.empty(mask.shape, values.dtype)
    grid.T[mask.T] = values
    return grid[mask]
