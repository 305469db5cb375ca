"""Finding the detector that sees a tomograph's rotation axis."""

import numpy as np

from gpucs.backend import Array
from gpucs.operators.geometry import Geometry

EDGE = 40  # one detector in this many, at each end, shows the level of air
CLEAN_AIR, AIR = 0.02, 0.08  # of the largest line integral: what air may show, at best and at worst
LEAST_SPREAD = 0.01  # of the fit's singular values, which a turn of about 45° gives
SURE, VAGUE = 0.3, 1.0  # the standard error of a fitted axis, in detectors: at best and at worst
OPPOSITE = np.radians(3)  # two views mirror each other if they are within this of half a turn
LEAST_OVERLAP = 12  # detectors, that see the same rays from both sides
UNLIKE = 0.5  # the mirror score above which views do not match; unrelated ones score 1
FEATURELESS = 1e-4  # of the variance, below which an overlap matches anything


class AxisNotFound(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The rotation axis cannot be found: {cause}. Pass `center`.")


def find_axis(sinogram: Array, angles: Array, sure: bool = False) -> float:
    """From (view, ..., detector), in which NaN is missing. `sure` forgoes the last resort.

    An object that every view sees whole has a centre of mass, which circles the axis. Of a wider
    one, views from opposite sides are mirror images about the axis.
    """
    if len(sinogram) != len(angles):
        raise AxisNotFound("the views do not fit the angles")
    views = filled_mean(sinogram)
    seen = ~np.isnan(views).any(axis=1)
    if seen.sum() < 2 or not np.ptp(views[seen]) > 0:
        raise AxisNotFound("the views show nothing")
    views, geometry = views[seen], Geometry.checked(angles[seen] % (2 * np.pi), views.shape[1])
    left, right = edges(views)
    by_mass = _by_mass(views, geometry.angles, SURE if sure else VAGUE)
    level = np.quantile(np.maximum(abs(left), abs(right)), 0.95) - 3 * edge_noise(views)
    air = level / abs(views).max()
    if by_mass is not None and air < CLEAN_AIR:
        return by_mass
    try:
        return _by_mirror(views, geometry)
    except AxisNotFound:
        if by_mass is None or not (air < AIR or (is_level(views) and not sure)):
            raise
    return by_mass


def filled_mean(sinogram: Array) -> Array:
    """(view, detector): the mean of the rows that have values, each with its holes interpolated.

    A view is NaN where it lacks one of those rows, since its mean would be of other rows.
    """
    rows = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1]).astype(float)
    known = np.isfinite(rows)
    live = known.any(axis=2).mean(axis=0) >= 0.5 * known.any(axis=2).mean(axis=0).max()
    rows, known = rows[:, live], known[:, live]
    places = np.arange(rows.shape[2])
    for view, row in zip(*np.nonzero(~known.all(axis=2)), strict=True):
        here = known[view, row]
        values = rows[view, row, here]
        rows[view, row] = np.interp(places, places[here], values) if here.any() else np.nan
    return rows.mean(axis=1)


def edges(views: Array, inwards: int = 0) -> tuple[Array, Array]:
    """Each view's level at the detector's two ends, or that many widths of an end further in."""
    width = max(1, views.shape[1] // EDGE)
    strip = slice(start := min(inwards * width, views.shape[1] - 1), start + width)
    return np.median(views[:, strip], axis=1), np.median(views[:, ::-1][:, strip], axis=1)


def edge_noise(views: Array) -> float:
    """The deviation that noise gives the level of an end."""
    if views.shape[1] < 3:
        return 0.0
    bends = np.diff([views[:, :3], views[:, -3:]], 2)  # which a slope does not move
    deviation = np.median(abs(bends)) / (0.6745 * 6**0.5)
    return float(deviation / np.sqrt(max(1, views.shape[1] // EDGE * 2 / np.pi)))  # of a median


def is_level(views: Array) -> bool:
    """Whether both ends show one level in each view, as air does under any beam."""
    levels = np.array([*edges(views), *edges(views, 2)])
    contrast = (views - np.median(levels, axis=0)[:, None]).max()
    return bool(np.quantile(np.ptp(levels, axis=0), 0.9) < AIR * contrast)


def wobble(views: Array, angles: Array) -> float:
    """How far the views' centres of mass stray from a circular path, in detectors."""
    if (centres := _centres_of_mass(views)) is None:
        return 0.0
    design = _circling(angles)
    return float(np.std(design @ np.linalg.lstsq(design, centres)[0] - centres))


def _circling(angles: Array) -> Array:
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)


def _centres_of_mass(views: Array) -> Array | None:
    places, (left, right) = np.arange(views.shape[1]), edges(views)
    mass = views - left[:, None] - np.outer(right - left, places / max(1, places[-1]))
    return mass @ places / mass.sum(axis=1) if (mass.sum(axis=1) > 0).all() else None


def _by_mass(views: Array, angles: Array, error: float) -> float | None:
    design, centres = _circling(angles), _centres_of_mass(views)
    if centres is None or len(angles) < 3 or np.linalg.cond(design) > 1 / LEAST_SPREAD:
        return None
    fit = np.linalg.pinv(design)
    scatter = np.sum((design @ fit @ centres - centres) ** 2) / max(1, len(angles) - 3)
    return float(fit[0] @ centres) if scatter * (fit[0] @ fit[0]) < error**2 else None


def _by_mirror(views: Array, geometry: Geometry) -> float:
    """The c at which each view at c + d is most like its opposite at c − d."""
    count = views.shape[1]
    if geometry.is_full_turn:  # so the axis may lie near an edge, to widen the field of view
        first, second = views, _opposites(views, geometry.angles)
        overlap = min(LEAST_OVERLAP, count // 2)
    else:
        apart = abs(np.angle(-np.exp(1j * (geometry.angles[:, None] - geometry.angles))))
        if apart.min() > OPPOSITE + 1e-6:
            raise AxisNotFound(
                "that needs air on both sides of the object over a wide turn, or two views from "
                "opposite sides"
            )
        first, second = (views[k] for k in np.nonzero(apart <= apart.min() + 1e-6))
        overlap = count // 2
    sums = np.arange(max(0, overlap - 1), 2 * count - max(1, overlap))  # each is 2c
    scores = _mirror_scores(first, second)[sums]
    if (best := int(np.argmin(scores))) in (0, len(sums) - 1):
        raise AxisNotFound(
            f"opposite views match best at detector {sums[best] / 2:g}, which is the end of the "
            "range that can be searched"
        )
    if scores[best] > UNLIKE:
        raise AxisNotFound("opposite views are not mirror images about any detector")
    below, here, above = scores[best - 1 : best + 2]
    return float(sums[best] + 0.5 * (below - above) / (below + above - 2 * here or 1.0)) / 2


def _opposites(views: Array, angles: Array) -> Array:
    """What is seen half a turn after each view, between the two nearest ones."""
    distinct, first = np.unique(angles % (2 * np.pi), return_index=True)
    around = np.append(distinct, distinct[0] + 2 * np.pi)
    wanted = (angles + np.pi - around[0]) % (2 * np.pi) + around[0]
    before, share = np.divmod(np.interp(wanted, around, np.arange(len(around))), 1)
    low, high = (views[first.take(before.astype(int) + k, mode="wrap")] for k in (0, 1))
    return low + share[:, None] * (high - low)


def _mirror_scores(first: Array, second: Array) -> Array:
    """For each k, mean (a − b)²/(var a + var b), over a = first[:, d] and b = second[:, k − d]."""
    count, level = first.shape[1], first.mean()
    first, second = first - level, second - level
    overlaps = np.convolve(np.ones(count), np.ones(count))

    def overlap_mean(values: Array) -> Array:
        return np.convolve(values.mean(axis=0), np.ones(count)) / overlaps

    spectra = np.fft.rfft(first, 2 * count) * np.fft.rfft(second, 2 * count)
    products = np.fft.irfft(spectra.mean(axis=0))[:-1] / overlaps
    squares = overlap_mean(first**2) + overlap_mean(second**2)
    variances = squares - overlap_mean(first) ** 2 - overlap_mean(second) ** 2
    floor = FEATURELESS * first.var()
    return (squares - 2 * products + floor) / (variances + floor)
