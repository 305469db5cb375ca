"""Finding the detector that sees a tomograph's rotation axis."""

import numpy as np

from gpucs.backend import Array

EDGE = 40  # one detector in this many, at each end, shows the level of air
AIR = 0.08  # of the largest line integral, the most that air may show
LEAST_SPREAD = 0.01  # of the fit's singular values, which a turn of about 45° gives
OPPOSITE = np.radians(3)  # two views mirror each other if they are within this of half a turn


def find_axis(sinogram: Array, angles: Array) -> float:
    """From (view, ..., detector), in which NaN is missing.

    An object that every view sees whole has a centre of mass, which circles the axis. Of a wider
    one, views from opposite sides are mirror images about the axis.
    """
    count = sinogram.shape[-1]
    views = np.mean([_filled(rows) for rows in sinogram.reshape(len(angles), -1, count)], axis=1)
    width, places = max(1, count // EDGE), np.arange(count)
    left, right = (
        np.median(end, axis=1, keepdims=True) for end in (views[:, :width], views[:, -width:])
    )
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    whole = np.abs([left, right]).max() < AIR * views.max()
    if whole and len(angles) > 2 and np.linalg.cond(design) < 1 / LEAST_SPREAD:
        mass = views - left - (right - left) * places / max(1, count - 1)
        if (mass.sum(axis=1) > 0).all():
            return float(np.linalg.lstsq(design, mass @ places / mass.sum(axis=1))[0][0])
    apart = abs(np.angle(-np.exp(1j * (angles[:, None] - angles))))
    if apart.min() < OPPOSITE and np.ptp(views) > 0:
        first, second = np.nonzero(apart <= apart.min() + 1e-6)
        return _mirror(views[first[:16]], views[second[:16]])
    raise ValueError(
        "The rotation axis cannot be found: that needs air on both sides of the object over a wide "
        "turn, or two views from opposite sides. Pass `center`."
    )


def _filled(rows: Array) -> Array:
    places, filled = np.arange(rows.shape[1]), np.zeros(rows.shape)
    for row, known, out in zip(rows, ~np.isnan(rows), filled, strict=True):
        if known.any():
            out[:] = np.interp(places, places[known], row[known])
    return filled


def _mirror(first: Array, second: Array) -> float:
    """The c, in the detector's middle half, at which first[c + d] is most like second[c − d]."""
    count, scores = first.shape[1], []
    for twice in (sums := np.arange(count // 2, 3 * count // 2)):
        shared = slice(max(0, twice - count + 1), min(count, twice + 1))
        a, b = first[:, shared], second[:, shared][:, ::-1]
        scores.append(np.var(a - b) / (np.var(a) + np.var(b) + 1e-300))
    best = int(np.clip(np.argmin(scores), 1, len(scores) - 2))
    below, here, above = scores[best - 1 : best + 2]
    return float(sums[best] + 0.5 * (below - above) / (below + above - 2 * here or 1.0)) / 2
