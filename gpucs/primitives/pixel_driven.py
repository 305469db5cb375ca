"""The back-projection that follows a ramp filter: each pixel interpolates each view.

Unlike the projector's adjoint, it weighs a fan's views by the square of the pixel's magnification.
"""

import numpy as np

from gpucs.backend import Array, Shape, device_of, empty, kernels, on_host, threads
from gpucs.primitives.jit import compiled
from gpucs.primitives.ray_bundles import crossing


def smear(
    views: Array, plane: Shape, angles: Array, center: float, pitch: float, nearness: float
) -> Array:
    """From (view, slice, detector), whose first detector and last two are zero, to images."""
    out = empty(views, (views.shape[1], *plane))
    turns = device_of(views).put(np.stack([np.cos(angles), np.sin(angles)]).astype(views.dtype))
    if on_host(views):
        geometry = map(views.dtype.type, (center, 1 / pitch, nearness))
        rows, work = len(out) * plane[0], out.size * len(views)
        threads.share(_smear, rows, work, views, turns, *geometry, out)
    else:
        sizes, geometry = (*out.shape, *views.shape[::2]), map(float, (center, 1 / pitch, nearness))
        kernels.launch_over("radon:smear", out, out.size, views, *sizes, turns, *geometry, out)
    return out


@compiled
def _smear(
    start: int, stop: int, views: Array, turns: Array, center: float, density: float,
    nearness: float, out: Array,
) -> None:  # fmt: skip
    real, (_, rows, columns) = out.dtype.type, out.shape
    one, top, middle = real(1), real(views.shape[2] - 2), real((columns - 1) / 2)
    for line in range(start, stop):
        layer, row = divmod(line, rows)
        sums, up = out[layer, row], real((rows - 1) / 2 - row)
        for j in range(columns):
            sums[j] = 0
        for view in range(len(views)):
            cos, sin, values = turns[0, view], turns[1, view], views[view, layer]
            following = values[1:]
            for j in range(columns):
                right = real(j) - middle
                zoom = one / (one + nearness * (up * cos - right * sin))
                k, share = crossing(center, density, (right * cos + up * sin) * zoom, top)
                sums[j] += zoom * zoom * (values[k] + share * (following[k] - values[k]))
