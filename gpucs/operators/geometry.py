"""Where a tomograph's source and its detectors are in each view. Lengths are in pixels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, is_complex, to_host

DEGREES = 4 * math.pi + 0.01, 720  # the largest angle is taken for degrees between these
SIZES = 1e-6, 1e6  # of a detector; any other is a mistake, and would overflow
WIDEST_GAP = math.pi / 3  # between the views of a full turn


@dataclass(frozen=True, eq=False)
class Geometry:
    """Build it with `checked`. `operators.Radon` gives the conventions."""

    angles: Array  # in radians
    detectors: int
    center: float
    detector_size: float
    source_distance: float  # infinite for parallel rays

    @staticmethod
    def checked(
        angles: Any,
        detectors: int,
        center: float | None = None,
        detector_size: float = 1.0,
        source_distance: float | None = None,
    ) -> "Geometry":
        detectors = checks.count("`detectors`", detectors)
        center = (detectors - 1) / 2 if center is None else checks.real("`center`", center)
        size = checks.number("`detector_size`", detector_size)
        if not SIZES[0] <= size <= SIZES[1]:
            raise ValueError(
                f"`detector_size` is {size:g}; pass a detector's width in pixels, which is near 1."
            )
        if source_distance is None or source_distance == math.inf:
            distance = math.inf
        else:
            distance = checks.number("`source_distance`", source_distance)
        return Geometry(radians("`angles`", angles), detectors, center, size, distance)

    @property
    def places(self) -> Array:
        """How far each detector is from the axis."""
        return (np.arange(self.detectors) - self.center) * self.detector_size

    @property
    def is_parallel(self) -> bool:
        return self.source_distance == math.inf

    @property
    def widest_gap(self) -> float:
        """The largest angle that has no view, around the circle."""
        turned = np.sort(self.angles % (2 * math.pi))
        return float(np.diff(turned, append=turned[0] + 2 * math.pi).max())

    @property
    def is_full_turn(self) -> bool:
        return self.widest_gap <= WIDEST_GAP + 1e-6

    def require_sight_of(self, plane: Shape) -> None:
        """Refuse an image that no ray meets, or that holds the source."""
        radius = math.hypot(*plane) / 2
        if abs(self.places).min() > max(radius, self.detector_size):
            raise ValueError(
                f"`center` is {self.center:g}, so none of the {self.detectors} detectors sees the "
                "image. It is the number of the detector that sees the axis."
            )
        if self.source_distance < radius + 1:
            raise ValueError(
                f"`source_distance` is {self.source_distance:g}, which is inside the image: that "
                f"reaches {radius + 1:.1f} pixels from the axis. Give the distance in pixels."
            )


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
