"""Faults in a sinogram: views without beam, faulty detectors, and how its noise grows.

Each function takes line integrals as (view, slice, detector), in which NaN is missing.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gpucs.backend import Array
from gpucs.operators.geometry import Geometry

# A view is blank if it is past the first of each pair, and no view lies between the two. An object
# that turns out of sight, or edge on, does so by degrees.
EMPTY = 0.1, 0.4  # its mean, over that of a typical view
DARK = 0.5, 0.2  # the rise of its lowest values, over the peak of a typical view

ZINGER = 0.5  # of the scan's peak, by which such a ray is below air
RARE = 0.002  # of the rays; more such are noise

NEIGHBOURS = 5  # detectors, whose median a sound one follows
STANDS_OUT = 8  # times, more than is usual
FAINT = 0.01  # of the scan's peak, below which a stripe does no harm
NEAR_AXIS = 4  # detectors; a thin part so near the axis stays on one of them
FALTERS = 0.15  # of the views, in which such a part has moved off its detector
LEAST_TURN = np.radians(120)  # over which any other part moves across several
FEWEST_VIEWS, MOST_VIEWS = 6, 128  # in which a fault must show, and that are looked at


@contextmanager
def allowing_nan() -> Iterator[None]:
    """A statistic of nothing but missing values is missing too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def blank_views(sinogram: Array) -> list[int]:
    """Those that were taken without the beam, or never written."""
    known = np.isfinite(sinogram).reshape(len(sinogram), -1)
    values = np.where(known, sinogram.reshape(known.shape), np.nan)
    blank = known.sum(axis=1) < 0.5 * np.median(known.sum(axis=1))
    with allowing_nan():
        lowest, highest = np.nanquantile(values, [0.1, 1], axis=1)
        means = np.nanmean(abs(values), axis=1)
        rise = (lowest - np.nanmedian(lowest)) / np.nanmedian(highest - lowest)
        share = means / np.nanmedian(means)
    if not ((share >= EMPTY[0]) & (share < EMPTY[1])).any():
        blank |= share < EMPTY[0]
    if not ((rise <= DARK[0]) & (rise > DARK[1]) & ~blank).any():
        blank |= rise > DARK[0]
    return np.flatnonzero(blank).tolist() if 2 * blank.sum() < len(blank) else []


def zingers(sinogram: Array, peak: float) -> Array:
    """Whether each ray is far brighter than air, in its view alone: the detector was struck."""
    with allowing_nan():
        depth = (
            np.minimum(np.nanquantile(sinogram[:: 1 + len(sinogram) // FEWEST_VIEWS], 0.05), 0)
            - sinogram
        )
    found = depth > ZINGER * peak
    if found.any():
        lasting = np.pad(depth > ZINGER * peak / 2, [(1, 1), (0, 0), (0, 0)])
        found &= ~(lasting[:-2] | lasting[2:])
    return found if found.mean() < RARE else np.zeros_like(found)


def stripes(sinogram: Array, geometry: Geometry, peak: float) -> Array:
    """(slice, detector): how far each detector stands out over the views, or 0 if it does not."""
    heights = np.zeros(sinogram.shape[1:])
    if 2 * np.pi - geometry.widest_gap < LEAST_TURN or geometry.detectors < 4 * NEIGHBOURS:
        return heights
    some = sinogram[:: 1 + len(sinogram) // MOST_VIEWS]
    for row, out in zip(some.swapaxes(0, 1), heights, strict=True):
        live = np.isfinite(row).mean(axis=0) > 0.5
        for _ in range(NEIGHBOURS // 2):  # on a slope, a stripe moves its neighbours' medians
            if live.any():
                out[live] = _highest_stripes(row[:, live], FAINT * peak)
            if not out[live].any():
                break
            live &= out == 0
    return heights


def _highest_stripes(views: Array, least: float) -> Array:
    """In most views, or else in some and alone: a thin part lingers on several where it turns."""
    from scipy.ndimage import maximum_filter, median_filter

    smooth = median_filter(np.nan_to_num(views), (1, NEIGHBOURS), mode="nearest")
    deviations = np.nan_to_num(views - smooth, posinf=0, neginf=0)
    usual = abs(deviations).mean(axis=0)
    nearby = median_filter(usual, 3 * NEIGHBOURS, mode="mirror")
    limit = np.maximum(STANDS_OUT * np.maximum(nearby, np.median(usual)), least)
    count = (abs(deviations) > limit).sum(axis=0)
    beside = maximum_filter(usual, footprint=[1, 0, 0, 0, 1], mode="mirror")
    is_alone = (usual > np.maximum(limit, STANDS_OUT * beside)) & (count >= FEWEST_VIEWS)
    heights = np.where((2 * count > len(views)) | is_alone, usual, 0)
    heights[heights < maximum_filter(heights, NEIGHBOURS)] = 0
    return np.copysign(heights, deviations.sum(axis=0))


def _is_steady(views: Array, detector: int, height: float) -> bool:
    """Whether the detector stands out by much of `height` in nearly every view."""
    nearby = views[:, max(0, detector - NEIGHBOURS // 2) : detector + NEIGHBOURS // 2 + 1]
    with allowing_nan():
        shares = (views[:, detector] - np.nanmedian(nearby, axis=1)) / height
    return bool(np.mean(shares < 0.25) < FALTERS)


def faulty_detectors(sinogram: Array, geometry: Geometry, peak: float) -> Array:
    """(slice, detector): the stripes, but for those that a wire or a tube on the axis leaves."""
    heights = stripes(sinogram, geometry, peak)
    faulty = heights != 0
    for row, detector in zip(*np.nonzero(faulty), strict=True):
        mirrored = abs(np.arange(geometry.detectors) + detector - 2 * geometry.center) <= NEAR_AXIS
        faulty[row, detector] = not (heights[row, mirrored] * heights[row, detector] > 0).any()
        if abs(detector - geometry.center) <= NEAR_AXIS:  # over half a turn, it has no mirror image
            faulty[row, detector] &= _is_steady(sinogram[:, row], detector, heights[row, detector])
    return faulty


def has_photon_noise(sinogram: Array) -> bool:
    """Whether its variance grows as exp(b), and by enough to matter."""
    some = sinogram[:MOST_VIEWS]
    # Second differences across both the detectors and the views leave little of the object.
    bends = abs(np.diff(np.diff(some, 2, axis=0), 2, axis=-1))
    levels = (some[1:-1, ..., :-2] + some[1:-1, ..., 1:-1] + some[1:-1, ..., 2:]) / 3
    bends, levels = bends[np.isfinite(bends)], levels[np.isfinite(bends)]
    if not bends.size:
        return False
    air, dense = np.quantile(levels, [0.2, 0.9])
    # An object's own texture shows as noise too, but is no stronger where it is dense.
    bands = levels <= air, abs(levels - (air + dense) / 2) <= (dense - air) / 4, levels >= dense
    medians = np.array([(np.median(levels[k]), np.median(bends[k])) for k in bands if k.any()])
    depths, deviations = medians.T
    if not (1 < depths[-1] - depths[0] < 12 and deviations.all()):
        return False
    rates = np.log(deviations[-1] / deviations[:-1]) / (depths[-1] - depths[:-1])  # in theory, 1/2
    return bool(((rates > 1 / 4) & (rates < 1)).all())
