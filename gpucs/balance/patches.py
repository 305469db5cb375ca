"""The level of white noise, from the principal components of a picture's small patches.

White noise adds the same variance to every component, so the weakest components bound it from
above. A pattern such as fringes or a bar code fills only a few, however fine it is. After Pyatykh,
Hesser and Zheng, "Image noise level estimation by principal component analysis".
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, device_of, namespace, to_host


@dataclass(frozen=True)
class Tuning:
    """Tuned on photographs, textures and patterns with white noise."""

    flattest: float = 0.3  # the share of the patches that is read apart
    flattest_level: float = 0.86  # of pure noise in those, which were picked for having little
    # Sampling leaves the weakest components too low, by this times √(entries/patches).
    scatter: float = 0.75
    bins: int = 5  # of brightness
    clear_slope: float = 1.05  # below which the flattest patches of one show white noise
    growth: float = 1.4  # of the deviation from the darkest, beyond which it is not one level


TUNING = Tuning()
ENTRIES = 36  # of a patch
WEAKEST, MIDDLE = slice(6), slice(12, 24)  # of its components
FEWEST_PATCHES, MOST_PATCHES = 400, 12000


class Floor(NamedTuple):
    """A slope is the middle components' deviation over the weakest's. White noise has one of 1."""

    deviation: float  # that the noise does not exceed
    slope: float
    flattest_slope: float  # the same in the flattest patches


def floor(patches: Array) -> Floor | None:
    """None if the patches are too few, or have no noise."""
    if len(patches) < FEWEST_PATCHES:
        return None
    flattest = np.argsort(patches.var(axis=1))[: int(TUNING.flattest * len(patches))]
    (weakest, middle), (flat, flat_middle) = map(_deviations, (patches, patches[flattest]))
    if not (weakest > 0 and flat > 0):
        return None
    return Floor(min(weakest, flat / TUNING.flattest_level), middle / weakest, flat_middle / flat)


def by_brightness(patches: Array) -> tuple[Array, Array] | None:
    """Some brightnesses and the deviation at each, if that grows with them as shot noise does.

    Only those brightnesses count at which the noise stands clear of the detail.
    """
    means = patches.mean(axis=1)
    roots = np.sqrt(means - means.min())
    bins = np.digitize(roots, np.linspace(0, np.quantile(roots, 0.99), TUNING.bins + 1)[1:-1])
    found = [
        (means[bins == k].mean(), own.deviation)
        for k in range(TUNING.bins)
        if (own := floor(patches[bins == k])) and own.flattest_slope < TUNING.clear_slope
    ]
    if len(found) < 2:
        return None
    brightnesses, deviations = np.transpose(found)
    return (brightnesses, deviations) if deviations.max() > TUNING.growth * deviations[0] else None


def _deviations(patches: Array) -> tuple[float, float]:
    """Those of the weakest and of the middle components."""
    variances = np.linalg.eigvalsh(np.cov(patches, rowvar=False)).clip(0)
    bias = 1 - TUNING.scatter * math.sqrt(ENTRIES / len(patches))
    return math.sqrt(variances[WEAKEST].mean()) / bias, math.sqrt(variances[MIDDLE].mean())


def drawn(values: Array, axes: list[int]) -> Array:
    """Random patches along one or two axes, with a row for each, on the host."""
    side = round(ENTRIES ** (1 / len(axes))) if axes else 1
    sides = [side if axis in axes else 1 for axis in range(values.ndim)]
    corners = [n - side + 1 for n, side in zip(values.shape, sides, strict=True)]
    if not axes or min(corners) < 1:
        return np.empty((0, ENTRIES))
    count = math.prod(corners)
    chosen = np.random.default_rng(0).choice(count, min(count, MOST_PATCHES), replace=False)
    starts = np.ravel_multi_index(np.unravel_index(chosen, corners), values.shape)
    offsets = np.ravel_multi_index(tuple(np.indices(sides)), values.shape).ravel()
    places = device_of(values).put(starts[:, None] + offsets)
    patches = to_host(cast(namespace(values).take(values.reshape(-1), places), np.float64))
    # A part that is blank or saturated has lost its noise, and shows as a run of equal values.
    ties = patches[:, 1:] == patches[:, :-1]
    return patches[~(ties[:, 2:] & ties[:, 1:-1] & ties[:, :-2]).any(axis=1)]
