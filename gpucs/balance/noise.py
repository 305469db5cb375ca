"""Estimating the noise in a picture, from the parts of it that are neither blank nor saturated.

White noise shows in the finest details. Noise that JPEG, demosaicing or resampling has smoothed
does not, so the DCT spectrum of the flattest blocks is read too, in five bands. A picture's own
spectrum is steepest at the coarse end, and white noise levels it off. A spectrum that falls away at
the fine end is therefore that of smoothed noise, unless a few coefficients hold it all.

A picture's own detail can only raise an estimate of white noise, so the least of two is taken: that
from the finest details, and that of patches.py. The second also shows whether the noise stands
clear of the detail anywhere. It may also find that the noise grows with the light. Last,
histogram.py overrules an estimate that is far too large.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, cast, device_of, is_complex, namespace, to_host
from gpucs.balance import histogram, patches
from gpucs.primitives.transforms import dct
from gpucs.primitives.vectors import norm, ratio


@dataclass(frozen=True)
class Tuning:
    """Tuned on photographs and textures with white, smoothed and JPEG-compressed noise."""

    white_factor: float = 0.96  # of the estimate, which a picture's own detail can only inflate
    smoothed_factor: float = 1.05  # the same for smoothed noise, of which flat blocks have least
    ties: float = 0.5  # the share of equal neighbours from which a place is blank or saturated
    flattest: float = 0.3  # the share of the blocks that is read
    # Falls in amplitude: a clear one to the next band, and a steep and a sheer one over two bands.
    clear_fall: float = 1.2
    shelf_fall: float = 2.0  # over two bands, after two level ones
    steep_fall: float = 2.4
    sheer_fall: float = 8.0
    # The amplitude of noise in any band, over that in the second.
    least_amplitude: float = 0.6
    most_amplitude: float = 1.5
    texture_share: float = 0.5  # of the variance, above which grain may be a texture
    # (mean |c|)²/mean c² over a block's coefficients, below which they are a pattern's. It is 2/π
    # for Gaussian noise.
    least_evenness: float = 0.5
    # Slopes in the flattest patches. Noise is plainly white below the first. It is lost in the
    # detail above the third, or above the second if all the patches have a slope that is `alike`.
    white_slope: float = 1.04
    texture_slope: float = 1.05
    detail_slope: float = 1.2
    alike: float = 1.2
    most_detail: float = 1.5  # the factor by which detail is taken to inflate the estimate, at most
    caution: float = 0.7  # on a texture, where smoothing gains little and can lose much
    picture_decay: float = 3.0  # of the picture's own power, from band to band


TUNING = Tuning()
BAND_EDGES = 0.04, 0.19, 0.33, 0.53, 0.69  # where the highest frequency is one
LEAST_LIVE = 0.03  # the share of places that must be neither blank nor saturated
JPEG_SIDE = 8
LOCAL = 5  # pixels along an axis, over which a brightness is averaged
FEWEST_BLOCKS = 16
MOST_BLOCKS = 4096


def sample(image: Array, blurred: bool) -> tuple[Array | None, str | None]:
    """Random values like the noise of this image, or None if it has none; and any doubt of that.

    In a `blurred` image it is the picture that falls away, so the noise is taken to be white.
    """
    xp = namespace(image)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, *image.shape))
    white = device_of(image).put(signs[0] + 1j * signs[1] if is_complex(image) else signs[0])
    values = image.real
    axes = sorted(_long_axes(image), key=lambda axis: -image.shape[axis])
    for axis in axes[:1]:
        before, after = (xp.roll(values, shift, axis=axis) for shift in (1, -1))
        white *= (values != before) | (values != after)
    finest = white_level(values)
    some = patches.drawn(values, axes[:2])
    floor = patches.floor(some) if finest else None
    if floor and not is_complex(image) and (growing := patches.by_brightness(some)):
        return white * _local_levels(values, axes[:2], *growing), None
    levels, doubt = None, None
    if not (blurred or (floor is not None and floor.flattest_slope < TUNING.white_slope)):
        levels, doubt = _smoothed_spectrum(values, axes[:2], finest)
    if levels is not None:
        probe = _coloured(white, axes[:2], levels)
    elif not finest:
        return None, "b shows no noise"
    else:
        if floor is not None:
            finest = min(finest, floor.deviation)
        if floor is not None and not blurred:
            share, detail_doubt = _share_of_noise(floor)
            finest, doubt = share * finest, doubt or detail_doubt
        probe = white * (TUNING.white_factor * finest)
    size = norm(probe) / (norm(white) or 1.0)
    if (sharper := histogram.sharper_level(values, size)) is not None:
        return white * sharper, None
    return probe, doubt


def _local_levels(values: Array, axes: list[int], brightnesses: Array, levels: Array) -> Array:
    """The level at the brightness round each pixel."""
    import scipy.ndimage

    sides = [LOCAL if axis in axes else 1 for axis in range(values.ndim)]
    local = scipy.ndimage.uniform_filter(to_host(cast(values, np.float64)), sides)
    return device_of(values).put(np.sqrt(np.interp(local, brightnesses, levels**2)))


def _coloured(white: Array, axes: list[int], levels: Array) -> Array:
    """White noise, with the amplitude of each band times its level."""
    grid = np.ix_(*(np.arange(n) / n * (k in axes) for k, n in enumerate(white.shape)))
    radius = np.sqrt(sum(along**2 for along in grid) / len(axes))
    middles = (np.array(BAND_EDGES) + [*BAND_EDGES[1:], 0.9]) / 2
    gains = device_of(white).put(np.interp(radius, middles, levels))
    return dct.idct(dct.dct(white, white.ndim) * gains, white.ndim)


def _share_of_noise(floor: patches.Floor) -> tuple[float, str | None]:
    """That of the floor's deviation, of which the rest is taken for detail; and any doubt of it."""
    slope = floor.flattest_slope
    share = 1 / min(TUNING.most_detail, max(1.0, slope))
    doubt = "b has fine detail everywhere, of which some may have been taken for noise"
    if slope > TUNING.texture_slope and floor.slope < TUNING.alike * slope:
        return TUNING.caution * share, doubt
    return share, doubt if slope > TUNING.detail_slope else None


def white_level(values: Array) -> float:
    """The deviation of white noise, from the median of the finest details."""
    xp = namespace(values)
    detail = values
    gain = 1.0
    ties = None  # the share of equal neighbours around each detail
    for axis in _long_axes(values):
        d = detail.swapaxes(0, axis)
        if ties is None:
            t = cast(d[1:] == d[:-1], np.float32)
            t = (t[3:] + t[2:-1] + t[1:-2] + t[:-3]) / 4
        else:
            t = ties.swapaxes(0, axis)
            t = (t[4:] + t[3:-1] + t[2:-2] + t[1:-3] + t[:-4]) / 5
        # Fourth differences, whose weights 1, −4, 6, −4, 1 multiply the variance by 70.
        d = d[4:] + d[:-4] - 4 * (d[3:-1] + d[1:-3]) + 6 * d[2:-2]
        detail = d.swapaxes(0, axis)
        ties = t.swapaxes(0, axis)
        gain *= 70
    sizes = xp.sort(abs(detail).reshape(-1) if ties is None else abs(detail)[ties < TUNING.ties])
    if sizes.size <= LEAST_LIVE * detail.size:
        return 0.0
    return float(sizes[sizes.size // 2]) / 0.6745 / math.sqrt(gain)


def _long_axes(image: Array) -> list[int]:
    return [axis for axis, length in enumerate(image.shape) if length > 8]


def _smoothed_spectrum(values: Array, axes: list[int], finest: float) -> tuple[Array, str | None]:
    """The noise's amplitude in each band, if it is not white; and any doubt of that."""
    if len(blocks := _blocks(values, axes)) < FEWEST_BLOCKS:
        return None, None
    levels, bands = _band_amplitudes(blocks)
    coarse, second, middle, fine = levels[:4]
    finest = min(finest, levels[4])
    clear, steep = TUNING.clear_fall, TUNING.steep_fall
    falls_late = middle > steep * finest and fine > clear * finest
    falls_early = second > TUNING.sheer_fall * fine
    has_shelf = any(
        before < clear * level and level > TUNING.shelf_fall * finest
        for before, level in ((second, middle), (middle, fine))
    )
    is_plain = falls_late or falls_early or has_shelf
    has_low_shelf = middle < clear * fine and fine > clear**2 * finest  # as strong JPEG noise has
    if not (is_plain or has_low_shelf) or _is_pattern(values, axes):
        return None, None
    falls = ratio(levels[:-1], levels[1:])
    if (falls[1:] < falls[:-1]).all() and not falls_early:  # as a picture's own spectrum does
        return None, None

    # A texture that fills the picture falls away too, and to take it for noise would erase it.
    is_unlike_texture = second < clear * middle or fine < 2 * steep * finest < middle
    variance = np.mean(levels[bands[bands > 0] - 1] ** 2)
    if not is_unlike_texture and variance > TUNING.texture_share * blocks.var():
        return None, "b is full of grain that may be noise or texture, and was taken for texture"

    # What rises further at the coarse end is picture, and shows less in each finer band.
    least, most = TUNING.least_amplitude, TUNING.most_amplitude
    decays = TUNING.picture_decay ** np.arange(len(BAND_EDGES))
    picture = max(0.0, coarse**2 - (most * second) ** 2) / decays
    levels = np.sqrt(np.maximum(levels**2 - picture, levels**2 / 4))
    levels = TUNING.smoothed_factor * levels.clip(least * levels[1], most * levels[1])
    doubt = "b has a grain that may be noise or fine detail, and was taken for noise"
    return levels, None if is_plain else doubt


def _is_pattern(values: Array, axes: list[int]) -> bool:
    """Whether a few coefficients hold the coarser bands of the flattest blocks.

    These blocks straddle those of JPEG, in which it has set many coefficients to zero.
    """
    inside = tuple(slice(JPEG_SIDE // 2 * (axis in axes), None) for axis in range(values.ndim))
    if len(blocks := _blocks(values[inside], axes)) < FEWEST_BLOCKS / 2:
        return False
    levels, bands = _band_amplitudes(blocks)
    coarse = (bands >= 1) & (bands <= 3)
    sizes = abs(_spectra(blocks)[:, coarse]) * ratio(1.0, levels[bands[coarse] - 1])
    sizes = sizes[np.argsort((sizes**2).sum(axis=1))[: int(TUNING.flattest * len(sizes))]]
    evenness = ratio(sizes.mean(axis=1) ** 2, (sizes**2).mean(axis=1))
    return bool(evenness.mean() < TUNING.least_evenness)


def _spectra(blocks: Array) -> Array:
    import scipy.fft

    return scipy.fft.dctn(blocks, axes=range(1, blocks.ndim), norm="ortho")


def _band_amplitudes(blocks: Array) -> tuple[Array, Array]:
    """Those of the flattest blocks, and the band of each DCT coefficient, counted from one."""
    side = blocks.shape[1]
    frequencies = np.ix_(*[np.arange(side) / side] * (blocks.ndim - 1))
    radius = np.sqrt(sum(along**2 for along in frequencies) / len(frequencies))
    bands = np.digitize(radius, BAND_EDGES)
    squares = _spectra(blocks) ** 2
    energies = np.stack([squares[:, bands == k + 1].mean(axis=1) for k in range(len(BAND_EDGES))])
    shares = energies / (np.median(energies, axis=1, keepdims=True) + 1e-6 * energies.mean())
    levels = np.empty(len(BAND_EDGES))
    for k, band in enumerate(energies):  # the other bands choose the blocks, or that would bias it
        flat = band[np.argsort(shares.sum(axis=0) - shares[k])[: int(TUNING.flattest * len(band))]]
        levels[k] = np.minimum(flat, 4 * flat.mean()).mean() ** 0.5
    return levels, bands


def _blocks(values: Array, axes: list[int]) -> Array:
    """Some blocks along these axes that are not blank, on the host."""
    if not axes:
        return np.empty(0)
    xp = namespace(values)
    side = JPEG_SIDE if len(axes) == 2 else 64
    planes = xp.moveaxis(values, tuple(axes), tuple(range(-len(axes), 0)))
    counts = [values.shape[axis] // side for axis in axes]
    planes = planes[(..., *(slice(count * side) for count in counts))]
    if len(axes) == 2:
        planes = planes.reshape(-1, counts[0], side, counts[1], side).swapaxes(2, 3)
    blocks = planes.reshape(planes.size // side ** len(axes), *[side] * len(axes))
    blocks = to_host(cast(blocks[:: len(blocks) // MOST_BLOCKS | 1], np.float64))
    ties = (np.diff(blocks) == 0).mean(axis=tuple(range(1, blocks.ndim)))
    return blocks[ties < TUNING.ties]
