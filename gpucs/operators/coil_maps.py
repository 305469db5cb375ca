"""Coil maps from the centre of k-space.

ESPIRiT is from Uecker and others, "ESPIRiT: an eigenvalue approach to autocalibrating parallel
MRI". The patches of the calibration block span a subspace. Its projector is a convolution, and so
a matrix G at each place of the image, whose leading eigenvector is the coils' sensitivities there.

Departures: G is smooth, so its eigenvectors are found on a coarse grid and interpolated. They take
the phase of the low-resolution images, which leaves x nearly real. The maps are not cropped where
the eigenvalue is small, since pixels that nothing measures are slow to prove.
"""

import functools
import math
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, cast, complex_type, device_of, namespace
from gpucs.operators.calibration import Calibration, on_a_grid, on_a_trajectory

METHODS = "low-resolution", "espirit"
# By the count of axes: the side of a patch, and of the coarse grid.
PATCH, COARSE = {1: 6, 2: 6, 3: 5}, {1: 256, 2: 64, 3: 32}
LEAST_WIDTH = 8  # of a block whose patches can tell the subspace
THRESHOLD = 0.02  # of the largest singular value, below which a patch is noise
POWER_STEPS = 30


class NarrowCalibration(ValueError):
    """ESPIRiT cannot use this block, but low-resolution images can."""


def estimate_maps(
    kspace: Any,
    calibration: int | None = None,
    *,
    method: str = "low-resolution",
    coords: Any = None,
    shape: Any = None,
) -> Array:
    """Coil maps from centred k-space of shape (coils, ...), zero where it was not measured.

    With `coords`, it is each coil's samples on that trajectory, and `shape` is that of an image.
    The maps come from `calibration` samples along each axis around the echo's peak: by default the
    widest fully measured block, up to 24. Their root sum of squares is one.

    `method` is "low-resolution", for each coil's image from that block, or "espirit", which leaves
    fewer ghosts and needs a block of at least 8.
    """
    kspace, method = checks.array("kspace", kspace), checks.choice("method", method, METHODS)
    width = None if calibration is None else checks.count("calibration", calibration)
    if (coords is None) != (shape is None):
        raise ValueError("coords and shape go together; pass both for a trajectory, else neither.")
    xp, espirit = namespace(kspace), method == "espirit"
    with device_of(kspace).active():
        size = float(xp.max(abs(kspace))) or 1.0  # a scanner's units may square to nothing
        kspace = kspace if 1e-8 < size < 1e8 else kspace / size
        if coords is None:
            shape = checks.shape("kspace's shape after the coils", kspace.shape[1:], 3)
            found = on_a_grid(kspace, width, espirit)
        else:
            shape = checks.shape("shape", shape, 3)
            found = on_a_trajectory(kspace, coords, shape, width)
        places = [(np.arange(n) - n // 2) / n for n in shape]
        source, matrices = (_espirit if espirit else _low_resolution)(found, places)
        ramps = (np.exp(2j * np.pi * k * r) for k, r in zip(found.offset, places, strict=True))
        source, *matrices = (
            device_of(kspace).put(cast(array, complex_type(kspace.dtype)))
            for array in (source, *map(np.multiply, matrices, ramps))
        )
        maps = _along_axes(source, matrices)
        lengths = xp.sqrt(sum(abs(coil) ** 2 for coil in maps))
        maps /= lengths + (lengths == 0)
        return maps


def _low_resolution(found: Calibration, places: list[Array]) -> tuple[Array, list[Array]]:
    """The block, and matrices that take it to tapered images at these places along each axis."""
    matrices = []
    for n, echo, place in zip(found.block.shape[1:], found.echo, places, strict=True):
        k = np.arange(n)[:, None] - echo
        taper = np.cos(np.pi * np.clip(k / (found.width + 2), -0.5, 0.5))
        matrices.append(taper * np.exp(2j * np.pi * k * place))
    return found.block, matrices


def _espirit(found: Calibration, places: list[Array]) -> tuple[Array, list[Array]]:
    """The maps on a coarse grid, and matrices that interpolate them."""
    (coils, *widths), dims = found.block.shape, len(places)
    if any(w < min(LEAST_WIDTH, r.size) for w, r in zip(widths, places, strict=True)):
        raise NarrowCalibration(
            f"The calibration region has only {'×'.join(map(str, widths))} samples, and ESPIRiT "
            f"needs {LEAST_WIDTH} along each axis. Use low-resolution maps, or supply the maps."
        )
    patch = tuple(min(PATCH[dims], (w + 1) // 2) for w in widths)
    coarse = [np.linspace(r[0], r[-1], min(r.size, COARSE[dims])) for r in places]
    waves = [
        np.exp(2j * np.pi * np.outer(np.arange(1 - p, p), r)).astype(np.complex64)
        for p, r in zip(patch, coarse, strict=True)
    ]
    G = _along_axes(_convolution(found.block, patch), waves).reshape(coils, coils, -1)
    G = np.ascontiguousarray(G.transpose(2, 0, 1))
    images = _along_axes(*_low_resolution(found, coarse))
    vectors = _unit(images.reshape(coils, -1).T[..., None]).astype(np.complex64, order="C")
    for step in range(1, POWER_STEPS + 1):
        vectors = G @ vectors if step % 3 else _unit(G @ vectors)
    hats = [
        np.maximum(1 - abs(r - knots[:, None]) * (knots.size - 1) / (np.ptp(r) or 1), 0)
        for r, knots in zip(places, coarse, strict=True)
    ]
    return vectors[..., 0].T.reshape(images.shape), hats


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)


def _convolution(block: Array, patch: Shape) -> Array:
    """The projector onto the patches' subspace, averaged over its shifts: (coil, coil, lags...)."""
    coils, dims = len(block), len(patch)
    windows = np.lib.stride_tricks.sliding_window_view(block, (coils, *patch))
    M = windows.reshape(-1, coils * math.prod(patch)).T
    M = M / (abs(M).max() or 1.0)
    few = M.shape[1] < M.shape[0]  # the smaller Gram matrix will do
    squares, vectors = np.linalg.eigh(M.conj().T @ M if few else M @ M.conj().T)
    kept = squares > THRESHOLD**2 * squares[-1]
    basis = M @ vectors[:, kept] / squares[kept] ** 0.5 if few else vectors[:, kept]
    projector = np.moveaxis((basis @ basis.conj().T).reshape((coils, *patch) * 2), dims + 1, 1)
    lags = np.zeros((coils, coils, *(2 * p - 1 for p in patch)), np.complex64)
    for tap in np.ndindex(patch):
        window = (slice(p - 1 - t, 2 * p - 1 - t) for p, t in zip(patch, tap, strict=True))
        lags[:, :, *window] += projector[..., *tap]
    return lags / math.prod(patch)


def _along_axes(values: Array, matrices: list[Array]) -> Array:
    """Each of the last axes times its matrix."""

    def turned(values: Array, matrix: Array) -> Array:
        values = namespace(values).moveaxis(values, -len(matrices), -1)
        return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)

    return functools.reduce(turned, matrices, values)
