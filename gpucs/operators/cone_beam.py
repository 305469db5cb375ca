"""Projections from a point source onto a flat panel, as in laboratory CT."""

import copy
import math
from typing import Any, Self

import numpy as np

from gpucs import checks
from gpucs.backend import Array, by_parts, is_complex
from gpucs.operators.back_projection import filtered_views
from gpucs.operators.base import Operator
from gpucs.operators.geometry import Geometry
from gpucs.operators.radon import coarser, projector_of
from gpucs.operators.reduction import Reduced, half_of
from gpucs.primitives import cone


class ConeBeam(Operator):
    """Line integrals of a circular cone beam through a volume, of shape (view, row, column).

    It is matrix-free, by Joseph's interpolation, and its adjoint is exact. `gpucs.preview` gives
    the reconstruction of Feldkamp, Davis and Kress (FDK).

    Lengths are in voxels, from the volume's middle: x runs along a row, y up a slice, and z grows
    with the slice. The source is at source_distance·(sin θ, −cos θ, 0). The detector is scaled to
    pass through the axis, where its pixel (r, d) is at u·(cos θ, sin θ, 0) + v·(0, 0, 1), with
    (v, u) = ((r, d) − center)·detector_size.

    Parameters
    ----------
    shape : (int, int, int)
        The volume's slices, rows and columns.
    angles : array
        Of the views, in radians.
    detectors : (int, int)
        The detector's rows and columns.
    source_distance : float
        From the source to the axis.
    center : (float, float), optional
        The row that is level with the source, and the column that sees the axis. By default the
        detector's middle.
    detector_size : float
        The width and the height of a detector's pixel, divided by the magnification.
    elevation : float
        The height of the volume's middle above the source.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> ball = np.linalg.norm(np.mgrid[-16:17, -16:17, -16:17], axis=0) < 10
    >>> angles = np.radians(np.arange(0, 360, 4))
    >>> A = gpucs.operators.ConeBeam(ball.shape, angles, (33, 33), source_distance=80)
    >>> round(float(gpucs.preview(A, A @ ball)[16, 16, 16]), 1)
    1.0
    """

    reentrant = True

    def __init__(
        self,
        shape: Any,
        angles: Any,
        detectors: Any,
        *,
        source_distance: float,
        center: Any = None,
        detector_size: float = 1.0,
        elevation: float = 0.0,
    ) -> None:
        self.ishape = checks.shape("`shape`", shape, 3)
        if len(self.ishape) != 3:
            raise ValueError(
                f"`shape` is {shape}, but a cone beam sees a volume; pass (slices, rows, columns). "
                "For one slice, use Radon with `source_distance`."
            )
        rows, columns = pair("`detectors`", detectors)
        row, column = (None, None) if center is None else pair("`center`", center)
        rows = checks.count("`detectors`", rows)
        self.geometry = Geometry.checked(angles, columns, column, detector_size, source_distance)
        if self.geometry.is_parallel:
            raise ValueError(
                f"`source_distance` is {source_distance}, but a cone beam needs the distance from "
                "its source to the axis, in voxels. For parallel rays, use Radon."
            )
        self.geometry.require_sight_of(self.ishape[1:])
        self.center_row = (rows - 1) / 2 if row is None else checks.real("`center`", row)
        self.elevation = checks.real("`elevation`", elevation)
        self.oshape = len(self.geometry.angles), rows, self.geometry.detectors
        self.rounding = Operator.rounding * (max(self.ishape) + abs(self.elevation))
        self._fan = projector_of(self.ishape[1:], self.geometry)
        self._projector = cone.ConeProjector(self._fan, self.ishape[0], self.heights, self.level)
        if not self.rows_seeing(range(self.ishape[0])):
            raise ValueError(
                f"`center` puts the source level with row {self.center_row:g}, so none of the "
                f"detector's {rows} rows sees the volume. Pass `center` as (row, column)."
            )

    @property
    def heights(self) -> Array:
        """Of the detector's rows above the source, at the axis."""
        return (np.arange(self.oshape[1]) - self.center_row) * self.geometry.detector_size

    @property
    def level(self) -> float:
        """The slice that the source circles in."""
        return (self.ishape[0] - 1) / 2 - self.elevation

    def forward(self, x: Array) -> Array:
        return by_parts(self.forward, x) if is_complex(x) else self._projector.forward(x)

    def adjoint(self, y: Array) -> Array:
        return by_parts(self.adjoint, y) if is_complex(y) else self._projector.adjoint(y)

    def direct(self, b: Array) -> Array:
        if is_complex(b):
            return by_parts(self.direct, b)
        geometry = self.geometry
        views, center = filtered_views(b, geometry, self.ishape[1:], self.heights)
        beam = geometry.detector_size, 1 / geometry.source_distance, self.level
        return cone.smear(views, self.ishape, geometry.angles, (self.center_row, center), *beam)

    def reduced(self) -> Reduced | None:
        """Neighbouring pixels of the detector are binned, and so are views that lie close."""
        rows = self.oshape[1] // 2
        if not rows or (found := coarser(self.geometry, self.ishape[1:], 2 * rows)) is None:
            return None
        geometry, merge = found
        A = ConeBeam(
            half_of(self.ishape),
            geometry.angles,
            (rows, geometry.detectors),
            source_distance=geometry.source_distance,
            center=((self.center_row - 0.5) / 2, geometry.center),
            detector_size=geometry.detector_size,
            elevation=self.elevation / 2,
        )
        return Reduced(2 * A, merge)

    def slices_seen(self) -> tuple[Array, Array]:
        """For each row of the detector, the first slice that it may read, and one past the last."""
        rows, columns = self.ishape[1:]
        spread = (math.hypot(rows - 1, columns - 1) / 2 + 1) / self.geometry.source_distance
        ends = self.level + np.outer([1 - spread, 1 + spread], self.heights)
        first, stop = np.floor(ends.min(axis=0)), np.floor(ends.max(axis=0)) + 2
        return first.clip(0, self.ishape[0]).astype(int), stop.clip(0, self.ishape[0]).astype(int)

    def rows_seeing(self, slices: range) -> range:
        """The rows of the detector that may read any of these slices."""
        first, stop = self.slices_seen()
        rows = np.flatnonzero((first < slices.stop) & (stop > slices.start))
        return range(rows[0], rows[-1] + 1) if rows.size else range(0)

    def block(self, rows: range, slices: range) -> Self:
        """The part of this operator from some slices to some rows of the detector."""
        part = copy.copy(self)
        part.ishape = len(slices), *self.ishape[1:]
        part.oshape = self.oshape[0], len(rows), self.oshape[2]
        part.center_row = self.center_row - rows.start
        part.elevation = (slices.start + slices.stop - 1) / 2 - self.level
        part._projector = self._projector.block(len(slices), part.heights, part.level)
        return part


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, str) or np.ndim(value) != 1 or len(value) != 2:
        raise ValueError(f"{name} is {value!r}; for a cone beam, pass (row, column).")
    return value[0], value[1]
