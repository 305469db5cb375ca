"""MRI: which axis of k-space holds the coils, and their maps."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape
from gpucs.instruments.base import Measurement
from gpucs.instruments.grids import as_mask, measured, nonzero, sampled
from gpucs.io import bart
from gpucs.operators import Sense

MOST_COILS = 64


def cartesian(
    data: Any,
    *,
    mask: Any = None,
    coil_axis: int | str | None = None,
    maps: Any = None,
    estimate: bool = True,
    order: str = "C",
) -> Measurement:
    """Centred k-space of one coil or many, as a grid or as the values where `mask` is true.

    `coil_axis` is an axis, "none", or by default a guess. `maps` is laid out as the grid. Without
    it the maps come from the centre of k-space, unless `estimate` is false. `order` is as for
    `sampled`.
    """
    data, mask = checks.raw_array("`data`", data), None if mask is None else as_mask(mask)
    axis = _guess_coil_axis(data, mask) if coil_axis is None else coil_axis
    if axis == "none":
        return sampled(data, "fourier", mask=mask, order=order)
    if not isinstance(axis, int | np.integer) or not -data.ndim <= axis < data.ndim:
        raise ValueError(f"`coil_axis` is {axis}, but one image's `data` has shape {data.shape}.")
    guess = (
        f"taking axis {axis} for {data.shape[axis]} coils; if `data` is a volume, pass "
        "`coil_axis='none'`"
    )

    def coils_first(values: Array) -> Array:
        values = np.moveaxis(values, axis, 0)
        return values.reshape(len(values), *checks.without_ones(values.shape[1:]))

    implied, kspace = mask is None, coils_first(data)
    mask = nonzero(kspace).any(axis=0) if mask is None else mask

    def pick(values: Array, checked: bool = True) -> Array:
        coils = coils_first(values)
        return np.stack([measured(coil, mask, implied and checked, order) for coil in coils])

    b = pick(data)
    if maps is not None:
        maps = checks.raw_array("`maps`", maps)
        if maps.ndim != data.ndim:
            raise ValueError(
                f"`maps` has shape {maps.shape}; it needs the axes of `data`, {data.shape}."
            )
        maps = coils_first(maps)
    elif estimate:
        filled = np.zeros((len(kspace), *mask.shape), np.result_type(kspace, np.complex64))
        filled[:, mask] = checks.array("`data`", b)
        maps = Sense.estimate_maps(filled)
    else:
        raise ValueError(
            "The slices of a stack share one operator, so multi-coil data needs `maps`."
        )
    return Measurement(Sense(maps, mask), b, pick, (guess,) * (coil_axis is None))


def coil_axis_of_bart(shape: Shape) -> int | str:
    """BART's files keep the coils on a fixed axis."""
    return bart.COIL_AXIS if len(shape) > bart.COIL_AXIS and shape[bart.COIL_AXIS] > 1 else "none"


def _guess_coil_axis(data: Array, mask: Array | None) -> int | str:
    """The axis that the mask lacks, or a short one along which the sampling is the same."""
    long = sorted((n, k) for k, n in enumerate(data.shape) if n > 1)
    if len(long) < 3 or (mask is not None and mask.ndim == len(long)):
        return "none"
    (count, axis), seen = long[0], data != 0
    alike = mask is not None or (seen.any(axis) == seen.all(axis)).all()
    if alike and count <= MOST_COILS and (mask is not None or 2 * count <= long[1][0]):
        return int(axis)
    return "none"
