"""Projections, as in CT."""

import math
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, by_parts, device_of, is_complex, namespace
from gpucs.operators.back_projection import filtered_back_projection
from gpucs.operators.base import Operator
from gpucs.operators.geometry import Geometry
from gpucs.operators.reduction import Merge, Reduced, binned, half_of
from gpucs.primitives.radon import Projector

CLOSE = (
    8.0  # over the image's width: two views within this angle move its edge by two coarse pixels
)


class Radon(Operator):
    """The Radon transform: line integrals along parallel rays or a fan, as in CT.

    Lengths are in pixels. The rotation axis is the image's middle, (n − 1)/2; x runs along a row,
    and y up. Detector d sees the line x·cos θ + y·sin θ = (d − center)·detector_size. The output is
    (view, detector), or (view, slice, detector).

    Parameters
    ----------
    shape : tuple of int
        (rows, columns), or (slices, rows, columns).
    angles : array
        The angle θ of each view, in radians.
    detectors : int, optional
        Their count; by default the image's width.
    center : float, optional
        The detector that sees the rotation axis; by default the middle one.
    detector_size : float
        The width of one, as seen at the axis.
    source_distance : float, optional
        For a fan beam onto a flat detector, whose source is at source_distance·(sin θ, −cos θ).

    References
    ----------
    Joseph, "An improved algorithm for reprojecting rays through pixel images".

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> ops.Radon((2, 3), [0.0]) @ [[1, 2, 3], [1, 2, 3]]
    array([[2., 4., 6.]])
    """

    reentrant = True

    def __init__(
        self,
        shape: Any,
        angles: Any,
        detectors: int | None = None,
        *,
        center: float | None = None,
        detector_size: float = 1.0,
        source_distance: float | None = None,
    ) -> None:
        self.ishape = checks.shape("shape", shape, 3)
        if len(self.ishape) < 2:
            raise ValueError(f"shape is {shape}; pass (rows, columns), or slices before them.")
        plane = self.ishape[-2:]
        detectors = plane[1] if detectors is None else detectors
        self.geometry = Geometry.checked(angles, detectors, center, detector_size, source_distance)
        self.geometry.require_sight_of(plane)
        self.oshape = len(self.geometry.angles), *self.ishape[:-2], self.geometry.detectors
        self.rounding = Operator.rounding * max(plane)  # that of a ray's place along a line
        self._projector = projector_of(plane, self.geometry)

    def forward(self, x: Array) -> Array:
        if is_complex(x):
            return by_parts(self.forward, x)
        return self._projector.forward(x.reshape(-1, *self.ishape[-2:])).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        if is_complex(y):
            return by_parts(self.adjoint, y)
        return self._projector.adjoint(y.reshape(len(y), -1, y.shape[-1])).reshape(self.ishape)

    def direct(self, b: Array) -> Array:
        if is_complex(b):
            return by_parts(self.direct, b)
        sinograms = b.reshape(len(b), -1, b.shape[-1])
        images = filtered_back_projection(sinograms, self.geometry, self.ishape[-2:])
        return images.reshape(self.ishape)

    def reduced(self) -> Reduced | None:
        """Neighbouring detectors and slices are binned, and so are views that lie close."""
        if (found := coarser(self.geometry, self.ishape[-2:])) is None:
            return None
        geometry, merge = found
        A = Radon(
            half_of(self.ishape),
            geometry.angles,
            geometry.detectors,
            center=geometry.center,
            detector_size=geometry.detector_size,
            source_distance=geometry.source_distance,
        )
        return Reduced(2 * A, merge)


def coarser(
    geometry: Geometry, plane: Shape, rows: int | None = None
) -> tuple[Geometry, Merge] | None:
    """For pixels that are twice as wide, and the way to merge the first `rows` of a detector."""
    count, turns = geometry.detectors // 2, np.exp(1j * geometry.angles)
    if count < 2:
        return None
    starts = _runs_of_close_views(turns, CLOSE / max(plane))
    seconds = np.minimum(starts + 1, np.append(starts[1:], len(turns)) - 1)

    def merge(b: Array, weights: Array) -> tuple[Array, Array]:
        xp, device = namespace(b), device_of(b)
        views = device.put(np.stack([starts, seconds], axis=1).reshape(-1))
        is_new = np.stack([starts >= 0, seconds > starts], axis=1).reshape(-1, *[1] * (b.ndim - 1))
        b, weights = (xp.take(v, views, axis=0)[:, :rows][..., : 2 * count] for v in (b, weights))
        return binned(b, weights * device.put(is_new))

    angles = np.angle(np.add.reduceat(turns, starts))
    distance = max(geometry.source_distance / 2, math.hypot(*plane) / 4 + 2)
    center = (geometry.center - 0.5) / 2
    return Geometry(angles, count, center, geometry.detector_size, distance), merge


def _runs_of_close_views(turns: Array, widest: float) -> Array:
    """Where each starts. A run is one view, or two that follow each other within that angle."""
    is_second = np.zeros(len(turns), bool)
    is_second[1::2] = abs(turns[1::2] - turns[:-1:2]) <= widest
    return np.flatnonzero(~is_second)


def projector_of(plane: Shape, geometry: Geometry) -> Projector:
    row = geometry.detectors, geometry.center, geometry.detector_size
    return Projector(plane, geometry.angles, *row, 1 / geometry.source_distance)
