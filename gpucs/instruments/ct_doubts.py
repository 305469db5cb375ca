"""Checks of a tomograph's model against its data. Each is silent unless they disagree.

`views` is line integrals as (view, detector), without holes.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpucs.backend import Array, Shape
from gpucs.instruments.rotation import AxisNotFound, edge_noise, edges, find_axis, is_level
from gpucs.operators.geometry import Geometry

NOT_AIR = 0.04, 0.12  # of the peak, or of a typical line integral: above either it is something
BRIGHTEST = 0.7  # of the peak, which air passes if the values are intensities
WIDER = 1.8  # times the detector: a grid that held the truncated objects that were tried
OFF_AXIS = 1.5, 0.005  # detectors, plus a share of them all, by which `center` may differ
OFFSET = 0.25  # of the detector; an axis nearer its edge is there to widen the field of view
LEAST_TURN = math.radians(10)
WIDE_TURN = math.radians(150)  # over which the axis that is found can be trusted over the user's


def of_values(views: Array) -> Iterator[str]:
    """Air absorbs nothing, so it is the lowest line integral, and the highest intensity."""
    views = views[~np.isnan(views).any(axis=1)]
    air = max(map(np.median, edges(views)))
    low, middle, high = np.quantile(views, [0.01, 0.3, 0.99])
    if low >= 0 and air > max(BRIGHTEST * high, middle + NOT_AIR[0] * high):
        yield (
            "`data` is highest at the detector's edge, as counts are, but is taken for line "
            "integrals; pass minus the logarithm of its ratio to the open beam"
        )


def of_turn(geometry: Geometry) -> Iterator[str]:
    turn = 2 * math.pi - geometry.widest_gap
    if len(geometry.angles) > 2 and turn < LEAST_TURN:
        yield (
            f"the views span only {math.degrees(turn):.2g}°; if `angles` are radians, they are "
            "wrongly marked as `degrees`"
        )


def of_axis(views: Array, geometry: Geometry) -> Iterator[str]:
    """For an axis that was given, or taken to be in the middle."""
    is_wide = geometry.is_parallel and 2 * math.pi - geometry.widest_gap > WIDE_TURN
    if not (is_wide or geometry.is_full_turn):
        return
    try:
        found = find_axis(views, geometry.angles, sure=True)
    except AxisNotFound:
        return
    if abs(found - geometry.center) > OFF_AXIS[0] + OFF_AXIS[1] * geometry.detectors:
        yield (
            f"the views turn about detector {found:.1f}, but the rotation axis is taken to be at "
            f"{geometry.center:g}; pass `center='auto'`"
        )


def of_field(views: Array, geometry: Geometry, plane: Shape, levelled: bool) -> Iterator[str]:
    """The grid must hold all that the rays pass through, and air must read zero."""
    ends = edges(views)
    if geometry.is_full_turn and not is_level(views):  # all passes the end further from the axis
        ends = (ends[int(geometry.places[-1] > -geometry.places[0])],) * 2
    lowest, highest = np.quantile(ends, [0.1, 0.9], axis=1)
    limit = _faint(views) + 3 * edge_noise(views)
    is_air = max(-lowest.min(), highest.max()) <= limit
    seen = field_of_view(geometry)
    if not is_air and not levelled and (is_level(views) or highest.max() < 0):
        yield (
            f"air reads {np.mean(ends):.2g} at the detector's edges, not 0, so the flats differ "
            "from the beam; `air=N` levels each view by N columns at each edge. If the sample "
            "covers the edges, pass a wider `shape` instead"
        )
    elif not is_air and min(plane) < seen * (1 + WIDER) / 2:
        side = math.ceil(WIDER * seen)
        yield (
            "the object is wider than the detector, and what lies outside will spoil the picture; "
            f"pass a grid that holds it, such as `shape={side}x{side}`. If its edges do show air, "
            "the flats differ from the beam, which `air=N` mends"
        )
    elif is_air and overflows(views, geometry, plane):
        yield (
            f"the object reaches past the grid of {plane[0]}x{plane[1]}; the detector's whole "
            f"field of view is `shape={seen}x{seen}`"
        )


def overflows(views: Array, geometry: Geometry, plane: Shape) -> bool:
    """Whether rays that miss the grid pass through something, or were meant to."""
    margin = min(geometry.center, geometry.detectors - 1 - geometry.center) / geometry.detectors
    is_narrow = min(plane) <= math.ceil(geometry.detectors * geometry.detector_size)
    if geometry.is_full_turn and margin < OFFSET and is_narrow:
        return True
    cos, sin = abs(np.cos(geometry.angles)), abs(np.sin(geometry.angles))
    reach = (plane[1] * cos + plane[0] * sin) / 2 + 1
    passing = abs(geometry.places) / np.hypot(1, geometry.places / geometry.source_distance)
    missing = passing > reach[:, None]
    if not geometry.is_parallel:  # the rays of a fan turn, so go by the circle around the grid
        missing &= passing > math.hypot(*plane) / 2
    sums, counts = (views * missing).sum(axis=0), missing.sum(axis=0)
    if not counts.any():
        return False
    means = sums[counts > 0] / counts[counts > 0]
    noise = np.median(abs(np.diff(views))) / np.sqrt(counts[counts > 0])
    return bool((means > 2 * _faint(views) + 5 * noise).any())


def field_of_view(geometry: Geometry) -> int:
    """The width, in pixels, of the circle that the further end of the detector sweeps."""
    return math.ceil(2 * abs(geometry.places).max() + geometry.detector_size - 1e-6)


def _faint(views: Array) -> float:
    """The largest line integral that may be air. A dense rod must not make its holder seem so."""
    sizes = abs(views)
    share_of_peak = NOT_AIR[0] * np.quantile(sizes, 0.99)
    return float(min(share_of_peak, NOT_AIR[1] * np.median(sizes[sizes >= share_of_peak])))
