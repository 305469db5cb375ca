"""A widefield microscope's point spread function (PSF), from its optics."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape
from gpucs.instruments.base import Measurement
from gpucs.instruments.optics import blurred

INDICES = 1.0, 2.0  # refractive, from air to the densest immersion
PIXELS = 0.01, 30.0  # wavelengths wide; any other is in another unit
DEEPEST_STEP = 1000.0  # wavelengths
SAMPLES = 32, 8  # for each λ/NA: of the radial profile, and across a pixel
MOST_SAMPLES = 15  # across a pixel
# In λ/NA: the radius that holds 99% of Airy's pattern, and the fringe of a defocused cone.
RINGS, FRINGE = 12, 3


def widefield_psf(
    shape: Any, *, voxel: Any, wavelength: float, na: float, immersion: float
) -> Array:
    """The point spread function of a widefield fluorescence microscope, from its optics.

    It is Born and Wolf's scalar, paraxial model, |∫₀¹ J₀(k·NA·ρr)·exp(−ikρ²z·NA²/2n)·ρ dρ|² with
    k = 2π/λ, averaged over each pixel. It has no aberration, so the sample should have the
    refractive index of the immersion.

    Parameters
    ----------
    shape : tuple of int
        (z, y, x), or (y, x) for the plane in focus.
    voxel : tuple of float
        The step along each of those axes, in the sample.
    wavelength : float
        Of the emitted light in vacuum, in the unit of `voxel`.
    na : float
        The objective's numerical aperture.
    immersion : float
        The refractive index in front of it: 1 for air, 1.33 for water and 1.515 for oil.

    Returns
    -------
    numpy.ndarray
        In single precision, with a sum of one and its peak at index n // 2.

    Examples
    --------
    >>> from gpucs.instruments import widefield_psf
    >>> optics = {"wavelength": 520, "na": 1.2, "immersion": 1.33}
    >>> psf = widefield_psf((9, 21, 21), voxel=(300, 100, 100), **optics)
    >>> bool(psf[4, 10, 10] == psf.max()), round(float(psf.sum()), 3)
    (True, 1.0)
    """
    shape = checks.shape("`shape`", shape, 3)
    steps = _in_wavelengths(len(shape), voxel, wavelength, na, immersion)
    places = [abs(np.arange(n) - n // 2) for n in shape]
    *depths, rows, columns = (
        np.arange(p.max() + 1) * h for p, h in zip(places, steps, strict=True)
    )
    spacing = 1 / (SAMPLES[0] * na)
    radii = np.arange(
        0, math.hypot(rows[-1] + steps[-2], columns[-1] + steps[-1]) + spacing, spacing
    )
    profiles = _profiles(depths[0] if depths else np.zeros(1), radii, na, immersion)
    quadrant = np.zeros((len(profiles), len(rows), len(columns)))
    for down in _within_a_pixel(steps[-2], na):
        for across in _within_a_pixel(steps[-1], na):
            distances = np.hypot.outer(rows + down, columns + across)
            for plane, profile in zip(quadrant, profiles, strict=True):
                plane += np.interp(distances, radii, profile)
    psf = (quadrant if depths else quadrant[0])[np.ix_(*places)]
    return (psf / psf.sum()).astype(np.float32)


def _in_wavelengths(dims: int, voxel: Any, wavelength: float, na: float, immersion: float) -> Array:
    """The voxel, if such a microscope can exist."""
    wavelength, na = checks.number("`wavelength`", wavelength), checks.number("`na`", na)
    if not INDICES[0] <= checks.number("`immersion`", immersion) <= INDICES[1]:
        raise ValueError(
            f"`immersion` is {immersion:g}; pass its refractive index: 1 for air, 1.33 for water "
            "or 1.515 for oil."
        )
    if na >= immersion:
        raise ValueError(
            f"`na` is {na:g}, but no objective's reaches the refractive index of its `immersion`, "
            f"{immersion:g}. Check both on its barrel."
        )
    if dims < 2 or np.shape(voxel) != (dims,):
        raise ValueError(
            f"`voxel` is {voxel!r}, but the picture has {dims} axes in space. Pass a step for each "
            "of z, y and x, or of y and x."
        )
    steps = np.array([checks.number("`voxel`", step) for step in voxel]) / wavelength
    if steps.min() < PIXELS[0] or steps[-2:].max() > PIXELS[1] or steps.max() > DEEPEST_STEP:
        sides = "x".join(f"{step:g}" for step in voxel)
        raise ValueError(
            f"`voxel` is {sides} and `wavelength` {wavelength:g}, which no microscope has. Give "
            "both in one unit, and the voxel as it is in the sample."
        )
    return steps


def _profiles(depths: Array, radii: Array, na: float, immersion: float) -> Array:
    """The intensity at (depth, radius), both in wavelengths, by Gauss's quadrature."""
    from scipy.special import j0, roots_legendre

    across, along = 2 * np.pi * na * radii, np.pi * na**2 / immersion * depths
    nodes, weights = roots_legendre(int(across[-1] + 2 * along[-1]) // 2 + 16)
    rho = (nodes + 1) / 2
    phases = np.exp(-1j * np.outer(along, rho**2)) * (rho * weights)
    return abs(phases @ j0(np.outer(rho, across))) ** 2


def _within_a_pixel(width: float, na: float) -> Array:
    count = min(MOST_SAMPLES, max(3, math.ceil(SAMPLES[1] * width * na)))
    return ((np.arange(count) + 0.5) / count - 0.5) * width


def extent(picture: Shape, voxel: Any, wavelength: float, na: float, immersion: float) -> Shape:
    """The shape of a PSF for a picture: as deep as that, and as wide as its light spreads."""
    steps = _in_wavelengths(len(picture), voxel, wavelength, na, immersion)
    cone = picture[0] // 2 * steps[0] * na / immersion if len(picture) == 3 else 0
    across = (
        2 * min(n - 1, math.ceil(max(cone + FRINGE / na, RINGS / na) / step)) + 1
        for n, step in zip(picture[-2:], steps[-2:], strict=True)
    )
    return (*(n | 1 for n in picture[:-2]), *across)


def through_widefield(
    data: Array, *, mask: Any, size: Shape, voxel: Any, **optics: Any
) -> Measurement:
    """A store records the optics, which unlike their PSF are the same on every processor."""
    return blurred(data, _kept(tuple(size), tuple(voxel), **optics), mask=mask)


@lru_cache(4)
def _kept(shape: Shape, voxel: tuple[float, ...], **optics: float) -> Array:
    return widefield_psf(shape, voxel=voxel, **optics)
