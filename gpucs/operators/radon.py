"""Projections, as in CT."""

from typing import Any

from gpucs import checks
from gpucs.backend import Array, Shape, by_parts, is_complex
from gpucs.operators.back_projection import filtered_back_projection
from gpucs.operators.base import Operator
from gpucs.operators.geometry import Geometry
from gpucs.primitives.radon import Projector


class Radon(Operator):
    """Line integrals through an image of `shape`, of shape (view, detector).

    `angles` are in radians and lengths in pixels. The axis is the image's middle, (n − 1)/2; x runs
    along a row, and y up. Detector d sees x·cos θ + y·sin θ = (d − center)·detector_size. By
    default `detectors` is the image's width, and `center` their middle.

    A fan has its source at source_distance·(sin θ, −cos θ), and a flat detector that is scaled to
    pass through the axis. With three axes x is slices, and the output (view, slice, detector).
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
        self._projector = _projector(plane, self.geometry)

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


def _projector(plane: Shape, geometry: Geometry) -> Projector:
    row = geometry.detectors, geometry.center, geometry.detector_size
    return Projector(plane, geometry.angles, *row, 1 / geometry.source_distance)
