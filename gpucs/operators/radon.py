"""Projections, as in CT."""

import math
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, by_parts, is_complex, to_host
from gpucs.operators.base import Operator
from gpucs.primitives.radon import Projector

DEGREES = 4 * math.pi + 0.01, 720  # the largest angle is taken for degrees between these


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
        plane, angles = self.ishape[-2:], radians("angles", angles)
        detectors = plane[1] if detectors is None else checks.count("detectors", detectors)
        pitch, radius = checks.number("detector_size", detector_size), math.hypot(*plane) / 2
        center = (detectors - 1) / 2 if center is None else checks.real("center", center)
        if max(-center, center - detectors + 1) * pitch > radius:
            raise ValueError(
                f"center is {center:g}, so none of the {detectors} detectors sees the image. It is "
                "the number of the detector that sees the axis."
            )
        nearness = 0.0
        if source_distance is not None and source_distance != math.inf:
            nearness = 1 / checks.number("source_distance", source_distance)
            if nearness * (radius + 1) > 1:
                raise ValueError(
                    f"source_distance is {source_distance:g}, which is inside the image: that "
                    f"reaches {radius + 1:.1f} pixels from the axis. Give the distance in pixels."
                )
        self.oshape = len(angles), *self.ishape[:-2], detectors
        self.rounding = Operator.rounding * max(plane)  # that of a ray's place along a line
        self._projector = Projector(plane, angles, detectors, center, pitch, nearness)

    def forward(self, x: Array) -> Array:
        if is_complex(x):
            return by_parts(self.forward, x)
        return self._projector.forward(x.reshape(-1, *self.ishape[-2:])).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        if is_complex(y):
            return by_parts(self.adjoint, y)
        return self._projector.adjoint(y.reshape(len(y), -1, y.shape[-1])).reshape(self.ishape)


def radians(name: str, angles: Any, cure: str = "Pass radians") -> Array:
    angles = np.atleast_1d(np.squeeze(to_host(checks.array(name, angles))))
    if angles.ndim != 1 or is_complex(angles):
        raise ValueError(f"{name} has shape {angles.shape}; pass one real angle for each view.")
    if DEGREES[0] < (largest := abs(angles).max()) <= DEGREES[1]:
        raise ValueError(
            f"{name} reaches {largest:.4g}, which looks like degrees. {cure}; if they are "
            "radians, reduce them modulo 2π."
        )
    return angles.astype(np.float64)
