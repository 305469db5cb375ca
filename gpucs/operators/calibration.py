"""The fully measured block around the echo, from which coil maps are estimated."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, cast, complex_type, device_of, namespace, to_host
from gpucs.operators.nonuniform import trajectory
from gpucs.primitives.transforms.nonuniform import Toeplitz, Transform
from gpucs.primitives.vectors import combine, dot, ratio

WIDEST, NARROWEST = 24, 4  # samples along an axis
COVERED = 0.9  # the share of the cells on a block's rim that a trajectory must visit
MARGIN, STEPS = 4, 30  # of the fit to a trajectory: in cells around the block, and of CG


class Calibration(NamedTuple):
    block: Array  # coils first, on the device of k-space
    echo: Shape  # the peak's place in the block
    offset: Shape  # and its frequency
    width: int  # of the largest cube around the peak


def on_a_grid(kspace: Array, width: int | None, widen: bool) -> Calibration:
    """A cube, which `widen` lets grow along each axis as far as that is measured."""
    energy = to_host(namespace(kspace).sum(abs(kspace) ** 2, axis=0))
    measured, centre = energy > 0, tuple(n // 2 for n in energy.shape)
    widths = range(WIDEST, NARROWEST - 1, -1) if width is None else [width]
    for echo, side in itertools.product((_echo(energy, centre), centre), widths):
        box = _cube(echo, side, energy.shape)
        if width is not None or measured[tuple(box)].all():
            box = _widened(box, measured) if widen and width is None else box
            within = tuple(k - part.start for k, part in zip(echo, box, strict=True))
            offset = tuple(k - middle for k, middle in zip(echo, centre, strict=True))
            return Calibration(
                cast(kspace[:, *box], complex_type(kspace.dtype)), within, offset, side
            )
    raise ValueError(
        "kspace has no fully measured block at its centre or its echo, a calibration region, to "
        "estimate coil maps from. Check that it is centred with the coils first, or supply maps."
    )


def _echo(energy: Array, centre: Shape) -> Shape:
    """The peak, which unlike a spike has strong neighbours."""
    broad = np.pad(energy**0.125, 1)
    for _ in range(energy.ndim):  # each turn sums neighbours along the first axis, and puts it last
        broad = np.moveaxis(broad[:-2] + broad[1:-1] + broad[2:], 0, -1)
    box = _cube(tuple(map(int, np.unravel_index(broad.argmax(), energy.shape))), 3, energy.shape)
    near = energy[tuple(box)]
    peak = np.add(np.unravel_index(near.argmax(), near.shape), [part.start for part in box])
    # A peak one sample off the centre, or hardly higher, comes from the object and not a shift.
    shifted = abs(peak - centre).max() > 1 and near.max() > 2 * energy[centre]
    return tuple(peak.tolist()) if shifted else centre


def _cube(middle: Shape, side: int, shape: Shape) -> list[slice]:
    return [
        slice(max(0, k - side // 2), min(n, k + (side + 1) // 2))
        for k, n in zip(middle, shape, strict=True)
    ]


def _widened(box: list[slice], measured: Array) -> list[slice]:
    for _, axis, low in itertools.product(range(WIDEST), range(len(box)), (1, 0)):
        start, stop = box[axis].start - low, box[axis].stop + 1 - low
        wider = [*box[:axis], slice(start, stop), *box[axis + 1 :]]
        inside = start >= 0 and stop <= min(measured.shape[axis], start + WIDEST)
        box = wider if inside and measured[tuple(wider)].all() else box
    return box


def on_a_trajectory(data: Array, coords: Any, shape: Shape, width: int | None) -> Calibration:
    """The grid's samples, from a small image that is fitted to the centre of k-space."""
    each, whole = trajectory(coords, shape)
    if checks.without_ones(data.shape[1:]) != checks.without_ones(each):
        raise ValueError(
            f"kspace has shape {data.shape}, but coords has {each} samples; kspace needs the coils "
            "on its first axis, followed by that shape."
        )
    width = width or _covered_width(whole.coords, shape)
    small = tuple(min(n, width + 2 * MARGIN) for n in shape)
    inside = np.flatnonzero((abs(whole.coords) <= np.divide(small, 2)).all(axis=1))
    values = data.reshape(len(data), -1)[:, device_of(data).put(inside)]
    images = _fitted(Transform(whole.coords[inside], small), cast(values, complex_type(data.dtype)))
    axes, centre = tuple(range(1, images.ndim)), tuple(n // 2 for n in small)
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(to_host(images), axes), axes=axes), axes)
    box = _cube(centre, width, small)
    echo = tuple(k - part.start for k, part in zip(centre, box, strict=True))
    block = device_of(data).put(cast(kspace[:, *box], images.dtype))
    return Calibration(block, echo, (0,) * len(shape), width)


def _covered_width(points: Array, shape: Shape) -> int:
    """Of the widest cube that the samples leave no large holes in."""
    cells = np.unique(np.rint(points[abs(points).max(axis=1) < WIDEST / 2 + 0.5]), axis=0)
    visits = np.cumsum(np.bincount(abs(cells).max(axis=1).astype(int), minlength=WIDEST // 2 + 1))
    for radius in range(WIDEST // 2, NARROWEST // 2 - 1, -1):
        if visits[radius] >= COVERED * np.minimum(shape, 2 * radius + 1).prod():
            return min(WIDEST, 2 * radius + 1)
    raise ValueError(
        "coords has no calibration region, a densely measured centre of k-space, to estimate coil "
        "maps from. Check that it counts from the centre, or supply the maps."
    )


def _fitted(transform: Transform, values: Array) -> Array:
    """Least squares by conjugate gradients, which the density's weights make quick."""
    xp, weights = namespace(values), transform.areas(values)
    normal, slope = Toeplitz(transform, weights), transform.adjoint(values * weights)
    images, direction, size = xp.zeros_like(slope), slope, dot(slope, slope)
    for _ in range(STEPS):
        change = normal(direction)
        step = ratio(size, dot(direction, change))
        images, slope = combine(1.0, images, step, direction), combine(1.0, slope, -step, change)
        size, before = dot(slope, slope), size
        direction = combine(1.0, slope, ratio(size, before), direction)
    return images
