"""The noise in a picture, from the parts of it that have some.

White noise shows in the finest details. Noise that JPEG, demosaicing or resampling has smoothed
does not, so the spectrum of the flattest blocks is read too. A picture's own spectrum is steepest
at the coarse end, and white noise levels it off. One that falls away at the fine end is of smoothed
noise.
"""

import math

import numpy as np

from gpucs.backend import Array, cast, device_of, is_complex, namespace, to_host
from gpucs.primitives.transforms import dct

# Tuned on photographs and textures with white, smoothed and JPEG-compressed noise.
SHADE = 0.96  # a picture's own detail can only inflate the estimate
TIES = 0.5  # the share of equal neighbours from which a place is blank or saturated
LEAST_LIVE = 0.03  # the share of places that must not be
EDGES = 0.04, 0.19, 0.33, 0.53, 0.69  # of the bands, where the highest frequency is one
FLATTEST, FEWEST_BLOCKS, MOST_BLOCKS = 0.3, 16, 4096
STEP, PLUNGE, CLIFF = 1.2, 2.4, 8.0  # falls in amplitude: to the next band, and over two
RISE, FILL = 1.5, 0.6  # the most and the least amplitude of noise, over that in the second band
MINOR = 0.5  # of the variance, above which only a spectrum that no texture has is noise
LEAK, BOOST = 3.0, 1.05


def sample(image: Array, blurred: bool) -> tuple[Array | None, str | None]:
    """Random values like the noise of this image, or None if it has none; and any doubt of that.

    In a `blurred` image it is the picture that falls away, so the noise is taken to be white.
    """
    xp, axes = namespace(image), [axis for axis, n in enumerate(image.shape) if n > 8]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, *image.shape))
    white = device_of(image).put(signs[0] + 1j * signs[1] if is_complex(image) else signs[0])
    values, axes = image.real, sorted(axes, key=lambda axis: -image.shape[axis])
    for axis in axes[:1]:
        before, after = (xp.roll(values, shift, axis=axis) for shift in (1, -1))
        white *= (values != before) | (values != after)
    finest = white_level(values)
    levels, doubt = (None, None) if blurred else _smoothed_spectrum(values, axes[:2], finest)
    if levels is None:
        return (white * (SHADE * finest), doubt) if finest else (None, "b shows no noise")
    grid = np.ix_(*(np.arange(n) / n * (k in axes[:2]) for k, n in enumerate(image.shape)))
    radius = np.sqrt(sum(along**2 for along in grid) / len(axes[:2]))
    middles = (np.array(EDGES) + [*EDGES[1:], 0.9]) / 2
    gains = device_of(image).put(np.interp(radius, middles, levels))
    return dct.idct(dct.dct(white, white.ndim) * gains, white.ndim), None


def white_level(values: Array) -> float:
    """The deviation of white noise, from the median of the finest details."""
    xp, detail, gain, ties = namespace(values), values, 1.0, None
    for axis in (axis for axis, n in enumerate(values.shape) if n > 8):
        d = detail.swapaxes(0, axis)
        if ties is None:
            t = cast(d[1:] == d[:-1], np.float32)
            t = (t[3:] + t[2:-1] + t[1:-2] + t[:-3]) / 4
        else:
            t = ties.swapaxes(0, axis)
            t = (t[4:] + t[3:-1] + t[2:-2] + t[1:-3] + t[:-4]) / 5
        # Fourth differences, whose weights 1, −4, 6, −4, 1 multiply the variance by 70.
        d = d[4:] + d[:-4] - 4 * (d[3:-1] + d[1:-3]) + 6 * d[2:-2]
        detail, ties, gain = d.swapaxes(0, axis), t.swapaxes(0, axis), 70 * gain
    sizes = xp.sort(abs(detail).reshape(-1) if ties is None else abs(detail)[ties < TIES])
    if sizes.size <= LEAST_LIVE * detail.size:
        return 0.0
    return float(sizes[sizes.size // 2]) / 0.6745 / math.sqrt(gain)


def _smoothed_spectrum(values: Array, axes: list[int], finest: float) -> tuple[Array, str | None]:
    """The noise's amplitude in each band, if it is not white; or why that is in doubt."""
    import scipy.fft

    if len(blocks := _blocks(values, axes)) < FEWEST_BLOCKS:
        return None, None
    side = blocks.shape[1]
    radius = np.sqrt(sum(k**2 for k in np.ix_(*[np.arange(side) / side] * len(axes))) / len(axes))
    squares = scipy.fft.dctn(blocks, axes=range(1, blocks.ndim), norm="ortho") ** 2
    bands = np.digitize(radius, EDGES)
    energies = np.stack([squares[:, bands == k + 1].mean(axis=1) for k in range(len(EDGES))])
    shares = energies / (np.median(energies, axis=1, keepdims=True) + 1e-6 * energies.mean())
    levels = np.empty(len(EDGES))
    for k, band in enumerate(energies):  # the other bands choose the blocks, or that would bias it
        flat = band[np.argsort(shares.sum(axis=0) - shares[k])[: int(FLATTEST * len(band))]]
        levels[k] = np.minimum(flat, 4 * flat.mean()).mean() ** 0.5
    coarse, second, middle, fine, finest = *levels[:4], min(finest, levels[4])
    plunges = (middle > PLUNGE * finest and fine > STEP * finest) or second > CLIFF * fine
    shelves = middle < STEP * fine and fine > STEP**2 * finest
    if not (plunges or shelves):
        return None, None
    # A texture that fills the picture falls away too, and to take it for noise would erase it.
    certain = second < STEP * middle or fine < 2 * PLUNGE * finest < middle
    if not certain and np.mean(levels[bands[bands > 0] - 1] ** 2) > MINOR * blocks.var():
        return None, "b is full of grain that may be noise or texture, and was taken for texture"
    # What rises further at the coarse end is picture, and shows less in each finer band.
    picture = max(0.0, coarse**2 - (RISE * second) ** 2) / LEAK ** np.arange(len(EDGES))
    levels = np.sqrt(np.maximum(levels**2 - picture, levels**2 / 4))
    return BOOST * levels.clip(FILL * levels[1], RISE * levels[1]), None


def _blocks(values: Array, axes: list[int]) -> Array:
    """Some blocks along these axes that are not blank, on the host."""
    if not axes:
        return np.empty(0)
    xp, side = namespace(values), 8 if len(axes) == 2 else 64
    planes = xp.moveaxis(values, tuple(axes), tuple(range(-len(axes), 0)))
    counts = [values.shape[axis] // side for axis in axes]
    planes = planes[(..., *(slice(count * side) for count in counts))]
    if len(axes) == 2:
        planes = planes.reshape(-1, counts[0], side, counts[1], side).swapaxes(2, 3)
    blocks = planes.reshape(planes.size // side ** len(axes), *[side] * len(axes))
    blocks = to_host(cast(blocks[:: len(blocks) // MOST_BLOCKS | 1], np.float64))
    ties = (np.diff(blocks) == 0).mean(axis=tuple(range(1, blocks.ndim)))
    return blocks[ties < TIES]
