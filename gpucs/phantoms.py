"""A test picture and a sampling pattern, generated in code, and a picture's score."""

import numpy as np

from gpucs.backend import Array, Shape

# Shepp and Logan's head, with Toft's contrasts: value, half axes, centre, tilt in degrees.
ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def shepp_logan(size: int) -> Array:
    """A size×size head, with values from 0 to 1."""
    axis = (2 * np.arange(size) + 1) / size - 1
    image = np.zeros((size, size))
    for value, a, b, right, up, tilt in ELLIPSES:
        x, y = axis[None, :] - right, -axis[:, None] - up
        cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
        image += value * (((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1)
    return np.clip(image, 0, 1)


def low_frequency_mask(shape: Shape, fraction: float, seed: int = 0) -> Array:
    """A random `fraction` of DCT or Walsh coefficients, denser where pictures have their energy."""
    radius = np.sqrt(sum(axis**2 for axis in np.ix_(*(np.arange(n) / n for n in shape))))
    keys = np.random.default_rng(seed).random(shape) * radius**2
    return keys <= np.quantile(keys, fraction)


def psnr(image: Array, truth: Array) -> float:
    """In decibels, for a peak of 1."""
    return float(-10 * np.log10(np.mean(np.abs(image - truth) ** 2)))
