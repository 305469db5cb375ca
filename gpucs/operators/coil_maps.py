"""Coil maps from the centre of k-space.

ESPIRiT is from Uecker and others, "ESPIRiT: an eigenvalue approach to autocalibrating parallel
MRI". The patches of the calibration block span a subspace. Its projector is a convolution, and so
a matrix G at each place of the image, whose leading eigenvector is the coils' sensitivities there.

Departures: G is smooth, so its eigenvectors are found on a coarse grid and interpolated. They take
the phase of the low-resolution images, which leaves x nearly real. The maps are not cropped where
the eigenvalue is small, since pixels that nothing measures are slow to prove.

Where an object folds over, two places share a pixel, and G has a second eigenvalue near one. Its
eigenvector is a second set of maps. That set does fade with its eigenvalue, or it would undo the
coils' encoding everywhere else.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.backend import Array, cast, complex_type, device_of, namespace, to_host
from gpucs.operators import patches
from gpucs.operators.calibration import Calibration, on_a_grid, on_a_trajectory

METHODS = "low-resolution", "espirit"
# By the count of axes: the side of a patch, and of the coarse grid.
PATCH, COARSE = {1: 6, 2: 6, 3: 5}, {1: 256, 2: 64, 3: 32}
LEAST_WIDTH = 8  # of a block whose patches can tell the subspace
POWER_STEPS = 30
FADING = 0.7, 0.9  # the eigenvalues between which a further set rises to its full size
FAINTEST = 0.3  # of that size; where a set is any fainter, its image is slow to prove
FOLDED = 0.02  # of the image, where the second passes both, if the object folds over
RIM = 0.05  # of each axis, at either end, where that happens to an object that only comes near
NOISY = 0.5  # of the threshold; above it, noise raises the second eigenvalue as a fold does


class NarrowCalibration(ValueError):
    """ESPIRiT cannot use this block, but low-resolution images can."""


class Sets(NamedTuple):
    maps: list[Array]  # each with the coils first
    folded: float  # the share of the image in which the object folds over, or 0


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
    return estimate_sets(kspace, calibration, method=method, coords=coords, shape=shape).maps[0]


def estimate_sets(
    kspace: Any,
    calibration: int | None = None,
    *,
    method: str,
    coords: Any = None,
    shape: Any = None,
    count: int | None = 1,
) -> Sets:
    """That many sets of such maps, or with None as many as the object needs."""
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
        if espirit:
            (sources, folded), matrices = _espirit(found, places, count), _hats(places)
        else:
            sources, folded, matrices = [found.block], 0.0, _tapers(found, places)
        ramps = (np.exp(2j * np.pi * k * r) for k, r in zip(found.offset, places, strict=True))
        matrices = list(map(np.multiply, matrices, ramps))
        maps, *others = (
            _along_axes(cast(v, complex_type(kspace.dtype)), matrices) for v in sources
        )
        lengths = xp.sqrt(sum(abs(coil) ** 2 for coil in maps))
        maps /= lengths + (lengths == 0)
        return Sets([maps, *others], folded)


def _tapers(found: Calibration, places: list[Array]) -> list[Array]:
    """Matrices that take the block to tapered images at these places along each axis."""
    matrices = []
    for n, echo, place in zip(found.block.shape[1:], found.echo, places, strict=True):
        k = np.arange(n)[:, None] - echo
        taper = np.cos(np.pi * np.clip(k / (found.width + 2), -0.5, 0.5))
        matrices.append(taper * np.exp(2j * np.pi * k * place))
    return matrices


def _coarse(places: list[Array]) -> list[Array]:
    return [np.linspace(r[0], r[-1], min(r.size, COARSE[len(places)])) for r in places]


def _hats(places: list[Array]) -> list[Array]:
    """Matrices that interpolate from the coarse grid."""
    return [
        np.maximum(1 - abs(r - knots[:, None]) * (knots.size - 1) / (np.ptp(r) or 1), 0)
        for r, knots in zip(places, _coarse(places), strict=True)
    ]


def _espirit(found: Calibration, places: list[Array], count: int | None) -> Sets:
    """On the coarse grid."""
    (coils, *widths), dims, xp = found.block.shape, len(places), namespace(found.block)
    if any(w < min(LEAST_WIDTH, r.size) for w, r in zip(widths, places, strict=True)):
        raise NarrowCalibration(
            f"The calibration region has only {'×'.join(map(str, widths))} samples, and ESPIRiT "
            f"needs {LEAST_WIDTH} along each axis. Use low-resolution maps, or supply the maps."
        )
    patch, coarse = tuple(min(PATCH[dims], (w + 1) // 2) for w in widths), _coarse(places)
    waves = [
        np.exp(2j * np.pi * np.outer(np.arange(1 - p, p), r))
        for p, r in zip(patch, coarse, strict=True)
    ]
    lags, noise = patches.convolution(found.block, patch)
    G = cast(xp.moveaxis(_along_axes(lags, waves).reshape(coils, coils, -1), 2, 0), np.complex64)
    images = _along_axes(found.block, _tapers(found, coarse))
    first, values = _eigenvectors(G, _unit(images.reshape(coils, -1).T[..., None]))
    sets, folded = [first], 0.0
    inner = functools.reduce(np.multiply.outer, (abs(r) < 0.5 - RIM for r in coarse))
    inner = device_of(G).put(inner.reshape(-1, 1, 1) & (noise < NOISY))
    if (count or 1) > 1 or float(xp.mean(_may_fold(G, values) & inner)) >= FOLDED:
        vectors = first
        for _ in range(max(2, count or 2) - 1):
            G -= (vectors * values) * vectors.conj().swapaxes(1, 2)
            vectors, values = _further(G)
            strength = (values - FADING[0]) / (FADING[1] - FADING[0])
            sets.append(vectors * xp.minimum(xp.maximum(strength, FAINTEST), 1))
            folded = folded or float(xp.mean((strength >= 1) & inner))
    folded = folded if folded >= FOLDED else 0.0
    kept = sets[: count or (2 if folded else 1)]
    return Sets([vectors[..., 0].T.reshape(images.shape) for vectors in kept], folded)


def _eigenvectors(G: Array, vectors: Array) -> tuple[Array, Array]:
    """The leading one at each place, by the power method, and its eigenvalue."""
    vectors = cast(vectors, np.complex64)
    for step in range(1, POWER_STEPS + 1):
        vectors = G @ vectors if step % 3 else _unit(G @ vectors)
    return vectors, (vectors.conj().swapaxes(1, 2) @ (G @ vectors)).real


def _may_fold(G: Array, first: Array) -> Array:
    """The squares of the eigenvalues add up to those of G's entries, which bounds the second."""
    entries = G.reshape(len(G), 1, -1).view(np.float32)
    return entries @ entries.swapaxes(1, 2) - first**2 >= FADING[1] ** 2


def _further(G: Array) -> tuple[Array, Array]:
    """The leading eigenvectors of a deflated G, in the phase of one mixture of the coils."""
    xp = namespace(G)
    mixture = np.linalg.eigh(to_host(xp.sum(G @ G @ G @ G, axis=0)))[1][:, -1:]
    start = G.reshape(-1, len(mixture)) @ device_of(G).put(cast(mixture, np.complex64))
    return _eigenvectors(G, start.reshape(len(G), -1, 1))


def _unit(vectors: Array) -> Array:
    xp = namespace(vectors)
    return vectors / (xp.sqrt(xp.sum(abs(vectors) ** 2, axis=1))[:, None] + 1e-30)


def _along_axes(values: Array, matrices: list[Array]) -> Array:
    """Each of the last axes times its matrix, which is on the host."""

    def turned(values: Array, matrix: Array) -> Array:
        values = namespace(values).moveaxis(values, -len(matrices), -1)
        matrix = device_of(values).put(cast(matrix, values.dtype))
        return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)

    return functools.reduce(turned, matrices, values)
