"""The offset of each detector, which draws a ring about the axis.

Once sorted over the views, neighbouring columns of a sinogram are alike but for their offsets. Only
a constant is taken off each column, so the noise stays as it was.
"""

import numpy as np

from gpucs.backend import Array, device_of, namespace, to_host

# A sound detector follows the median of a window. One that spans much of a narrow detector would
# take the object's own shape for offsets.
WINDOWS = 5, 31  # the narrowest and the widest
WINDOW_SHARE = 0.1
RANKS = 127  # of each sorted column, that are compared


def offsets(sinogram: Array, sound: Array) -> Array:
    """(slice, detector), from the `sound` entries of (view, slice, detector).

    `sound` and the result are on the host. The sorting is done where the sinogram is.
    """
    found = np.zeros(sinogram.shape[1:], sinogram.dtype)
    xp, put = namespace(sinogram), device_of(sinogram).put
    width = int(np.clip(WINDOW_SHARE * sinogram.shape[-1], *WINDOWS)) | 1
    for index, out in enumerate(found):
        counts = sound[:, index].sum(axis=0)
        if not (live := np.flatnonzero(counts)).size:
            continue
        columns = xp.sort(xp.where(put(sound[:, index]), sinogram[:, index], np.inf), axis=0)
        ranks = (np.outer(np.arange(RANKS) + 0.5, counts[live]) / RANKS).astype(int)
        levels = columns.reshape(-1)[put(ranks * len(counts) + live)]
        mirrored = np.pad(np.arange(live.size), width // 2, "reflect")
        windows = np.lib.stride_tricks.sliding_window_view(mirrored, width).copy()
        smooth = xp.sort(xp.take(levels, put(windows.ravel()), axis=1).reshape(-1, width), axis=1)
        excess = levels - smooth[:, width // 2].reshape(levels.shape)
        out[live] = to_host(xp.sort(excess, axis=0)[RANKS // 2])
    return found
