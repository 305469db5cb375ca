"""Point spread functions as they are measured or saved: on a background, and off their centre."""

from collections.abc import Iterator

import numpy as np

from gpucs.backend import Array

BRIGHT = 0.5  # of the peak, from which a voxel belongs to the core
FLAT = 0.75  # the lowest tenth of a background is above this share of it; tails fall further
HEAVY = 0.1  # the share of the sum from which a background matters
SHIFTED = 0.75, 0.25  # voxels, and widths of the PSF; one that is further than both is off centre
HOT = 20  # times the light of its brightest neighbour
SECOND_SPOT = 0.25  # of the peak
NOISE = 4  # deviations, within which a voxel is background


def doubts(psf: Array) -> Iterator[str]:
    if np.iscomplexobj(psf):
        return
    level = _background(psf)
    if (share := level * psf.size / psf.sum()) > HEAVY:
        yield (
            f"`psf` lies on a background of {level:.3g}, which is {share:.0%} of its sum and "
            "would blur the picture; `clean_psf` takes that off"
        )
    light = _above(psf, level)
    if any(_wraps(light)):
        yield "`psf` has its peak in a corner, but its centre must be at n // 2; pass `clean_psf`"
    elif (shift := _shift(light)).any():
        yield (
            f"`psf` is off its centre by {shift.tolist()} pixels, which would shift the picture; "
            "`clean_psf` centres it"
        )


def cleaned(psf: Array) -> Array:
    """Without its background, and with the middle of its core at index n // 2."""
    if np.iscomplexobj(psf):
        raise ValueError("`clean_psf` needs a real `psf`, as a bead's picture is; leave it out.")
    level = _background(psf)
    light = _above(_without_hot_pixels(psf, level), level)
    if not light.any():
        raise ValueError("`psf` has nothing that stands out from its background; check the file.")
    light = np.fft.fftshift(light, np.flatnonzero(_wraps(light)).tolist())
    shift = np.rint(_moments(_core(light))[0]).astype(int)
    # Padding moves the centre, and unlike a roll loses no light.
    return np.pad(light, [(max(0, -2 * k), max(0, 2 * k)) for k in shift])


def doubts_once_clean(psf: Array) -> Iterator[str]:
    import scipy.ndimage

    spots = psf >= SECOND_SPOT * psf.max()
    apart = scipy.ndimage.binary_dilation(spots, np.ones([3] * psf.ndim), iterations=2)
    if (count := scipy.ndimage.label(apart)[1]) > 1:
        yield f"`psf` has {count} bright spots; if they are beads of their own, crop it to one"


def _without_hot_pixels(psf: Array, level: float) -> Array:
    """Optics spread a bead's light into its neighbours, and a hot pixel does not."""
    import scipy.ndimage

    around = np.ones([3] * psf.ndim, bool)
    around[(1,) * psf.ndim] = False
    brightest = scipy.ndimage.maximum_filter(psf, footprint=around, mode="mirror")
    is_hot = psf - level > HOT * np.maximum(brightest - level, np.median(abs(psf - level)))
    return psf if (psf[~is_hot] <= level).all() else np.where(is_hot, brightest, psf)


def _smoothed(psf: Array) -> Array:
    import scipy.ndimage

    return scipy.ndimage.uniform_filter(psf.astype(float), [3 if n > 8 else 1 for n in psf.shape])


def _background(psf: Array) -> float:
    """The level of a flat floor under the peak, or 0 if there is none."""
    smooth = _smoothed(psf)
    lowest, level = np.quantile(smooth, [0.1, 0.5])
    stands_out = smooth.max() - level > 10 * (level - lowest) and psf.max() > 1.5 * level
    is_flat = (
        level > 0
        and lowest > FLAT * level
        and np.mean(abs(smooth - level) < (1 - FLAT) * level) > 0.6
    )
    return float(level) if stands_out and is_flat and min(psf.shape) > 3 else 0.0


def _above(psf: Array, level: float) -> Array:
    """The light over that level. Noise that was only clipped at zero would add up to more."""
    smooth = _smoothed(psf) - level
    deviation = np.sqrt(np.mean(smooth[smooth < 0] ** 2)) if (smooth < 0).any() else 0.0
    return np.where(smooth > NOISE * deviation, np.maximum(psf - level, 0), 0).astype(psf.dtype)


def _core(light: Array) -> Array:
    return np.where(light >= BRIGHT * light.max(), light, 0)


def _profiles(light: Array) -> list[Array]:
    return [np.moveaxis(light, k, 0).reshape(n, -1).sum(axis=1) for k, n in enumerate(light.shape)]


def _wraps(light: Array) -> list[bool]:
    """Along each axis, whether the light peaks at index 0 and goes on at the far end."""
    return [
        len(p) > 3 and p.argmax() in (0, len(p) - 1) and min(p[0], p[-1]) > 2 * p[len(p) // 2]
        for p in _profiles(light)
    ]


def _moments(light: Array) -> tuple[Array, Array]:
    """Along each axis, the mean place of the light from index n // 2, and its deviation."""
    means, deviations = [], []
    for profile in _profiles(light):
        places = np.arange(len(profile)) - len(profile) // 2
        means.append(np.average(places, weights=profile))
        deviations.append(np.average((places - means[-1]) ** 2, weights=profile) ** 0.5)
    return np.array(means), np.array(deviations)


def _shift(light: Array) -> Array:
    """A shake has its brightest part to one side, and an aberration its tails. A shift has both."""
    if not light.any():
        return np.zeros(light.ndim, int)
    (whole, _), (core, deviations) = _moments(light), _moments(_core(light))
    limit = np.maximum(SHIFTED[0], SHIFTED[1] * 4 * deviations)
    is_off = (np.minimum(abs(whole), abs(core)) > limit) & (whole * core > 0)
    return np.where(is_off, np.rint(core), 0).astype(int)
