"""Checks of a tomograph's model against its data. Each is silent unless they disagree.

`views` is line integrals as (view, detector), without holes.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpucs.backend import Array, Shape
from gpucs.instruments.rotation import AxisNotFound, edge_noise, edges, find_axis, is_level, wobble
from gpucs.operators.geometry import Geometry

NOT_AIR = 0.04, 0.12  # of the peak, or of a typical line integral: above either it is something
BRIGHTEST = 0.7  # of the peak, which air passes if the values are intensities
WIDER = 1.8  # times the detector: a grid that held the truncated objects that were tried
OFF_AXIS = 0.9, 0.004  # detectors, plus a share of them all, by which `center` may differ
OFFSET = 0.25  # of the detector; an axis nearer its edge is there to widen the field of view
STEADIER = 10  # times, by which another reading of the data must fit it better
UNSTEADY = 0.1  # the relative deviation of the views' sums, that neither noise nor drift explains
FEW_VIEWS = 12
LEAST_WOBBLE = 0.2  # detectors
LEAST_TURN = math.radians(10)
WIDE_TURN = math.radians(150)  # over which the axis that is found can be trusted over the user's


def of_layout(data: Array, geometry: Geometry) -> Iterator[str]:
    """Each parallel view adds up to the object's mass, so those sums are steady."""

    def unsteadiness(sums: Array, axis: int) -> float:
        return float(sums.std(axis=axis).mean() / (abs(sums).mean() or 1.0))

    data = np.nan_to_num(data.real, posinf=0, neginf=0)
    sums, (count, other) = data.sum(axis=-1), data.shape[:2]
    if data.ndim == 2:
        mass, rival = unsteadiness(sums, 0), unsteadiness(data.sum(axis=0), 0)
        if mass > max(UNSTEADY, STEADIER * rival) and rival:
            yield f"`data` is taken for {count} views of {other} detectors, but seems transposed"
        return
    are_few = count < FEW_VIEWS / 2 and other > 2 * count
    mass, rival = unsteadiness(sums, 0), unsteadiness(sums, 1)
    if are_few or (
        geometry.is_parallel and other > FEW_VIEWS and mass > max(UNSTEADY, STEADIER * rival)
    ):
        yield (
            f"`data` is taken for {count} views of {other} slices; if its slices come first, swap "
            "those axes, or pass `stack_axis=0`"
        )


def of_values(views: Array) -> Iterator[str]:
    """Air absorbs nothing, so it is the lowest line integral, and the highest intensity."""
    views = views[~np.isnan(views).any(axis=1)]
    air = max(map(np.median, edges(views)))
    low, middle, high = np.quantile(views, [0.01, 0.3, 0.99])
    if low >= 0 and air > max(BRIGHTEST * high, middle + NOT_AIR[0] * high):
        yield (
            "`data` is highest at the detector's edge, as counts are, but is taken for line "
            "integrals; pass `flats`, or minus the logarithm of its ratio to the open beam"
        )
    elif max(high, abs(air)) < -NOT_AIR[1] * low:
        yield "`data` is negative, but line integrals of attenuation are not; is its sign wrong?"


def of_turn(views: Array, geometry: Geometry) -> Iterator[str]:
    """The object's centre of mass circles the axis once in a turn."""
    turn = 2 * math.pi - geometry.widest_gap
    seen = ~np.isnan(views).any(axis=1)
    if len(geometry.angles) > 2 and turn < LEAST_TURN:
        yield (
            f"the views span only {math.degrees(turn):.2g}°; if `angles` are radians, they are "
            "wrongly marked as `degrees`"
        )
    elif geometry.is_parallel and seen.sum() >= FEW_VIEWS and is_level(views[seen]):
        angles = np.unwrap(geometry.angles)[seen]
        own, half, twice = (wobble(views[seen], angles * factor) for factor in (1, 0.5, 2))
        if own > max(LEAST_WOBBLE, STEADIER * min(half, twice)):
            yield (
                f"the object seems to turn {'half' if half < twice else 'twice'} as far as "
                "`angles` says; check their range"
            )
        elif seen.all() and _ends_elsewhere(views, geometry):
            yield (
                "the last view is unlike the first, though `angles` make a full turn; check their "
                "range, and whether the object moved"
            )


def _ends_elsewhere(views: Array, geometry: Geometry) -> bool:
    steps = np.diff(np.unwrap(geometry.angles))
    if not (np.ptp(steps) < 0.1 * abs(steps[0]) and geometry.widest_gap < 1.1 * abs(steps[0])):
        return False
    levelled = views - np.mean(edges(views), axis=0)[:, None]
    changes = np.linalg.norm(levelled - np.roll(levelled, 1, axis=0), axis=1)
    is_last_step = abs(steps.sum()) < 2 * math.pi + 1e-6
    return bool(
        is_last_step and changes[0] > max(3 * changes[1:].max(), 0.05 * np.linalg.norm(levelled[0]))
    )


def of_axis(views: Array, geometry: Geometry, binned: int) -> Iterator[str]:
    """For an axis that was given, or taken to be in the middle."""
    is_wide = geometry.is_parallel and 2 * math.pi - geometry.widest_gap > WIDE_TURN
    if not (is_wide or geometry.is_full_turn):
        return
    try:
        found = find_axis(views, geometry.angles, sure=True)
    except AxisNotFound:
        return
    if abs(found - geometry.center) > OFF_AXIS[0] + OFF_AXIS[1] * geometry.detectors:
        found, given = (as_recorded(center, binned) for center in (found, geometry.center))
        yield (
            f"the views turn about detector {found:.1f}, but the rotation axis is taken to be at "
            f"{given:g}; pass `center='auto'`"
        )


def as_recorded(place: float, binned: int) -> float:
    """A place on the detector, counted in the columns that it had before they were binned."""
    return (place + 0.5) * binned - 0.5


def of_field(views: Array, geometry: Geometry, plane: Shape, levelled: bool) -> Iterator[str]:
    """The grid must hold all that the rays pass through, and air must read zero."""
    ends = edges(views)
    if geometry.is_full_turn and not is_level(views):  # all passes the end further from the axis
        ends = (ends[int(geometry.places[-1] > -geometry.places[0])],) * 2
    lowest, highest = np.quantile(ends, [0.1, 0.9], axis=1)
    limit = _faint(views) + 3 * edge_noise(views)
    is_air = max(-lowest.min(), highest.max()) <= limit
    if levelled:  # the beam may slope across the detector, but only an object varies with the view
        is_air = is_air or (highest - lowest).max() <= limit
    seen = field_of_view(geometry)
    if not is_air and not levelled and (is_level(views) or highest.max() < 0):
        yield (
            f"air reads {np.mean(ends):.2g} at the detector's edges, not 0, so the flats differ "
            "from the beam; `air=N` levels each view by N columns at each edge. If the sample "
            "covers the edges, pass a wider `shape` instead"
        )
    elif not is_air and min(plane) < seen * (1 + WIDER) / 2:
        side = math.ceil(WIDER * seen)
        otherwise = (
            ". If its edges do show air, the flats differ from the beam, which `air=N` mends"
        )
        yield (
            "the object is wider than the detector, and what lies outside will spoil the picture; "
            f"pass a grid that holds it, such as `shape={side}x{side}`"
            f"{'' if levelled else otherwise}"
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
