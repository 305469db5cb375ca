"""A check on an estimate of noise, from the histogram of the values.

Noise of any spectrum blurs the histogram by its own deviation. Text and bar codes may have the
spectrum of noise, but the sharp peak of their background shows that they are not.
"""

import numpy as np

from gpucs.backend import Array, cast, to_host

MOST_VALUES = 20000
FEWEST_VALUES = 100
SHARE = 0.25  # of the values, in the narrowest range that holds so many
RANGE = 0.637  # the least width of that range under Gaussian noise, in deviations
NORMAL_MEDIAN = 0.6745  # of the modulus of a standard normal number
CLEAR = 1.5  # the factor by which an estimate must exceed the bound, for chance to be ruled out
PEAK = 3.0  # the reach of the peak, in bounds


def sharper_level(values: Array, level: float) -> float | None:
    """The deviation within the histogram's sharpest peak, if noise of this level would blur it."""
    flat = values.reshape(-1)
    found = np.sort(to_host(cast(flat[:: flat.size // MOST_VALUES | 1], np.float64)))
    # Blank or saturated places have lost their noise. They make runs of one value.
    distinct, counts = np.unique(found, return_counts=True)
    padded = np.pad(counts, 1)
    is_spike = counts > 2 * np.maximum(padded[:-2], padded[2:]) + 2
    found = np.repeat(distinct[~is_spike], counts[~is_spike])
    if found.size < FEWEST_VALUES or distinct.size < 2:
        return None
    held = int(SHARE * found.size)
    widths = found[held:] - found[:-held]
    start = int(np.argmin(widths))
    step = np.diff(distinct).min()  # of values that have been rounded
    bound = (widths[start] + step) / RANGE
    if level < CLEAR * bound:
        return None
    distances = abs(found - found[start + held // 2])
    return float(max(step / 2, np.median(distances[distances < PEAK * bound]) / NORMAL_MEDIAN))
