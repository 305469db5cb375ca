"""Frames in time as one problem, and how closely total variation is to tie them."""

import numpy as np

from gpucs.backend import Array, cast, copied, device_of, to_host
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.operators import Operator

STILL_STEPS = 4  # of conjugate gradients, for the image that all frames share
COARSE = 4  # cycles a field of view, up to which even a few spokes or lines measure each frame
STEPS = 0.05, 10.0  # the least and the largest
FACTOR = 0.35  # on the root of their ratio; tuned on simulated contrast, motion and relaxation


def time_step(A: Operator, b: Array, weights: Array | None) -> float:
    """The step in time, in pixels. It grows with the change between frames over that in space.

    A maps frames, which come first in x, to b. What one still image leaves of b is the change. Only
    its coarse part is free of aliases, so that is compared with the differences of the still image.
    """
    with device_of(b).active():
        still, change = _still_and_change(A, cast(b, np.complex64), weights)
    for axis, size in enumerate(still.shape, 1):
        window = np.exp(-0.5 * (np.fft.fftfreq(size, 1 / size) / COARSE) ** 2)
        change = np.fft.ifft(np.fft.fft(change.swapaxes(axis, -1)) * window).swapaxes(axis, -1)
    in_time = abs(np.diff(change, axis=0)).mean()
    in_space = np.mean(
        [abs(np.diff(still, axis=k)).mean() for k, n in enumerate(still.shape) if n > 1]
    )
    if not in_space > 0:
        return 1.0
    return float(f"{np.clip(FACTOR * (in_time / in_space) ** 0.5, *STEPS):.2g}")


def _still_and_change(A: Operator, b: Array, weights: Array | None) -> tuple[Array, Array]:
    xp = device_of(b).xp
    weights = 1.0 if weights is None else cast(weights, np.float32)
    zeros = xp.zeros(A.ishape, dtype=b.dtype)

    def back(y: Array) -> Array:
        return xp.mean(A.adjoint(y * weights), axis=0)

    still = conjugate_gradients(
        lambda x: back(A.forward(zeros + x)), copied, back(b), STILL_STEPS, 1e-3
    ).x
    change = to_host(A.adjoint((b - A.forward(zeros + still)) * weights))
    return to_host(still), change
