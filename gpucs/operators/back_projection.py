"""Filtered back-projection, for parallel and fan beams over any set of angles.

Each ray counts for the angle that its view stands for. Where a ray is seen from both sides, the two
share that weight smoothly, as with Parker's weights for a short scan and Wang's for an offset one.
"""

import math

import numpy as np

from gpucs.backend import Array, Shape, device_of, fft, namespace
from gpucs.operators.geometry import Geometry
from gpucs.primitives.pixel_driven import smear
from gpucs.primitives.transforms.fourier import quick_size

WIDEST_SHARE = 2.5  # times the usual gap; a wider one is a missing wedge, that no view stands for
FEATHER = math.radians(10)  # over which a short scan fades in and out


def filtered_back_projection(sinograms: Array, geometry: Geometry, plane: Shape) -> Array:
    """From (view, slice, detector) to (slice, row, column)."""
    views, center = filtered_views(sinograms, geometry, plane)
    nearness = 1 / geometry.source_distance
    return smear(views, plane, geometry.angles, center, geometry.detector_size, nearness)


def filtered_views(
    sinograms: Array, geometry: Geometry, plane: Shape, heights: Array = None
) -> tuple[Array, float]:
    """The views on a wider detector, and its center. A cone's rows have `heights`."""
    device, count, size = device_of(sinograms), geometry.detectors, geometry.detector_size
    slant = 1 / np.hypot(1, geometry.places / geometry.source_distance)
    weights = device.put((_ray_weights(geometry) * slant).astype(sinograms.dtype))
    # The filter spreads each view past the detector's ends, where the grid's corners see it.
    reach = _reach(geometry, plane) / size
    before = min(2 * count, max(2, math.ceil(reach - geometry.center) + 2))
    after = min(2 * count, max(3, math.ceil(reach + geometry.center) + 4 - count))
    places = np.arange(quick_size(2 * (before + count + after))) - before
    # An object wider than the detector ends gradually; a step would leave a bright rim.
    beyond = np.maximum(-places, places + 1 - count).clip(0)
    fading = device.put((1 - 4 * beyond / count).clip(0).astype(sinograms.dtype))
    nearest = device.put(places.clip(0, count - 1))
    ramp = device.put((_ramp(len(places)) / size).astype(sinograms.dtype))

    xp = namespace(sinograms)
    filtered = xp.zeros((*sinograms.shape[:2], before + count + after), dtype=sinograms.dtype)
    for k in range(sinograms.shape[1]):  # the padded views of a whole volume would be large
        views = sinograms[:, k] * weights
        if heights is not None:
            tilt = 1 / np.hypot(1, heights[k] * slant / geometry.source_distance)
            views *= device.put(tilt.astype(views.dtype))
        views = xp.take(views, nearest, axis=1) * fading
        spectra = fft.transform("rfftn", views, (1,), True) * ramp
        views = fft.transform("irfftn", spectra, (1,), True, s=places.shape)
        filtered[:, k, 1:-2] = views[:, 1 : filtered.shape[2] - 2]
    return filtered, geometry.center + before


def _reach(geometry: Geometry, plane: Shape) -> float:
    """How far from the axis the grid's shadow can fall."""
    radius = math.hypot(*plane) / 2
    return radius / math.sqrt(1 - (radius / geometry.source_distance) ** 2)


def _ramp(length: int) -> Array:
    """The spectrum of the Ram-Lak kernel, which unlike |k| keeps the mean."""
    lags = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lags % 2, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0.25 * (lags == 0))
    return np.fft.rfft(kernel).real


def _ray_weights(geometry: Geometry) -> Array:
    """(view, detector), or a shape that broadcasts to it."""
    angles, places = geometry.angles, geometry.places
    if geometry.is_parallel and geometry.widest_gap > 2 * _shares(angles, 2 * math.pi).max():
        return _shares(angles, math.pi)[:, None]

    def on_the_detector(places: Array) -> Array:
        first, last = geometry.places[[0, -1]] + np.array([-1, 1]) * geometry.detector_size
        return ((places - first) * (last - places)).clip(0) ** 2

    own, opposite = on_the_detector(places), on_the_detector(-places)
    shares = _shares(angles, 2 * math.pi)[:, None]
    if geometry.widest_gap > 2 * shares.max():
        turned = angles[:, None] + math.pi - 2 * np.arctan(places / geometry.source_distance)
        own = own * _on_the_arc(angles[:, None], geometry, shares.max())
        opposite = opposite * _on_the_arc(turned, geometry, shares.max())
    return shares * own / (own + opposite)


def _shares(angles: Array, period: float) -> Array:
    """The angle that each view stands for. Views of one angle share it."""
    turned = np.round(angles % period, 9) % round(period, 9)
    distinct, places, counts = np.unique(turned, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    usual = np.quantile(gaps, 0.75)
    gaps = np.where(gaps > max(WIDEST_SHARE * usual, FEATHER), usual, gaps)
    return ((gaps + np.roll(gaps, 1)) / 2 / counts)[places]


def _on_the_arc(angles: Array, geometry: Geometry, margin: float) -> Array:
    """One well within the arc that the views cover, and zero a `margin` beyond its ends."""
    seen = np.sort(geometry.angles % (2 * math.pi))
    start = seen[np.diff(seen, prepend=seen[-1] - 2 * math.pi).argmax()] - margin
    along, length = (angles - start) % (2 * math.pi), 2 * (math.pi + margin) - geometry.widest_gap
    return np.sin(math.pi / 2 * np.clip(np.minimum(along, length - along) / FEATHER, 0, 1)) ** 2
