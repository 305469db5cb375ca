"""Checks of Cartesian k-space against its model. Each is silent unless they disagree."""

from collections.abc import Iterator

import numpy as np

from gpucs.backend import Array

NEAR = 3  # samples along each axis, that are a sample's neighbours
LOUDER = 30  # times, in energy, for one place to stand out from another
CENTRE = 1 / 12  # of each axis, on either side, where an image has most of its energy
NOTICEABLE = 1e-3  # of all the energy, from which a spike stripes the picture
LEAST_SIDE = 16


def of_grid(samples: Array, mask: Array) -> Iterator[str]:
    """`samples` is (coil, sample), where the mask is true."""
    if min(mask.shape[-2:]) < LEAST_SIDE or not np.isfinite(samples).all():
        return
    energy = np.zeros(mask.shape)
    energy[mask] = sum(abs(coil).astype(float) ** 2 for coil in samples)
    centre = np.array(mask.shape) // 2
    middle = np.ix_(*(_around(n // 2, max(NEAR, round(CENTRE * n)), n) for n in mask.shape))
    corners = np.ix_(*(_around(0, 1, n) for n in mask.shape))
    if energy[corners].max() > LOUDER * energy[middle].max() and energy.argmax() == 0:
        yield (
            "`data` peaks in its corner, but k-space is taken to be centred; apply fftshift to it, "
            "and ifftshift to the image before its FFT"
        )
    elif not mask[middle].any():
        yield "nothing near the centre of k-space was measured, so the picture lacks its contrast"
    elif spike := _spike(energy, centre):
        yield (
            f"the sample at {spike} of k-space is a spike, which will stripe the picture; leave it "
            "out with `mask`, or set it to zero"
        )


def of_frames(samples: Array, mask: Array) -> Iterator[str]:
    """The mask has the frames first. Each place is judged by the frame that is strongest there."""
    sizes = np.zeros(mask.shape, np.float32)
    sizes[mask] = np.linalg.norm(samples / (abs(samples).max() or 1), axis=0)
    seen = mask.any(axis=0)
    return of_grid(sizes.max(axis=0)[None, seen], seen)


def _spike(energy: Array, centre: Array) -> tuple[int, ...] | None:
    """A pattern in the object has a peak too, but also its mirror image about the centre."""
    offsets = np.ix_(*(np.arange(n) / n - 0.5 for n in energy.shape))
    radii = sum(offset**2 for offset in offsets)
    place = np.unravel_index((energy * radii).argmax(), energy.shape)

    def near(place: Array) -> Array:
        return energy[np.ix_(*map(_around, place, [NEAR] * len(place), energy.shape))]

    neighbours, mirrored = np.sort(near(np.array(place)), axis=None)[:-1], near(2 * centre - place)
    rival = max(neighbours.max(), mirrored.max())
    is_spike = energy[place] > max(LOUDER * rival, NOTICEABLE * energy.sum()) and rival > 0
    return tuple(map(int, place)) if is_spike else None


def _around(index: int, reach: int, size: int) -> Array:
    return np.unique(np.arange(index - reach, index + reach + 1) % size)
