"""The axes of x as the user has them, and as a problem does."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, to_host
from gpucs.operators import Operator
from gpucs.operators.views import Moved, moved, moved_shape, reshaped
from gpucs.primitives.stencil import MOST_AXES, MOST_CHANNELS, Stencil

STEPS = 1e-15, 1e15  # of a spacing; the squares of others leave the range of single precision


class Layout(NamedTuple):
    """A problem has the channels first, and may lack axes of length one."""

    given: Shape
    working: Shape
    channel_axis: int = 0

    def inwards(self, x: Array) -> Array:
        return (moved(x, self.channel_axis, 0) if self.channel_axis else x).reshape(self.working)

    def outwards(self, x: Array) -> Array:
        x = x.reshape(moved_shape(self.given, self.channel_axis, 0))
        return moved(x, 0, self.channel_axis) if self.channel_axis else x

    def seen_by(self, A: Operator) -> Operator:
        return reshaped(Moved(A, self.channel_axis, 0) if self.channel_axis else A, self.working)

    def stencil(self, isotropic: bool, spacing: Any, channel_axis: Any) -> Stencil:
        """The differences of the working shape."""
        return grid_for(self.given, isotropic, spacing, channel_axis)[1]


def grid_for(
    shape: Shape, isotropic: bool, spacing: Any, channel_axis: Any
) -> tuple[Layout, Stencil]:
    """The layout and the differences that these arguments of `tv` ask for."""
    axis = None if channel_axis is None else checks.axis("channel_axis", channel_axis, shape, "x")
    channels = 1 if axis is None else shape[axis]
    if channels > MOST_CHANNELS:
        raise ValueError(
            f"channel_axis is {channel_axis}, along which x has {channels} channels; at most "
            f"{MOST_CHANNELS} can share a norm. Name another axis, or use a spacing of inf."
        )
    extents = [n for k, n in enumerate(shape) if k != axis]
    kept = [
        (n, h) for n, h in zip(extents, _steps(spacing, len(extents), shape), strict=True) if n > 1
    ]
    sizes, steps = zip(*kept or [(1, 1.0)], strict=True)
    if min(steps) == math.inf:
        raise ValueError(f"spacing is {spacing!r}, so no axis has differences; make one finite.")
    working = (channels,) * (channels > 1) + checks.shape("shape", sizes, MOST_AXES)
    stencil = Stencil(working, isotropic, channelled=channels > 1, spacing=steps)
    return Layout(shape, working, axis or 0), stencil


def _steps(spacing: Any, count: int, shape: Shape) -> list[float]:
    if spacing is None:
        return [1.0] * count
    steps = np.atleast_1d(to_host(checks.raw_array("spacing", spacing)))
    if steps.shape != (count,):
        raise ValueError(
            f"spacing has length {steps.size}, but x has shape {shape}, with {count} axes beside "
            "any channel_axis. Pass a step for each of those."
        )
    if not all(isinstance(h, int | float) and h > 0 for h in steps.tolist()):
        raise ValueError(f"spacing is {spacing!r}; each step must be positive, or inf for none.")
    if not all(STEPS[0] <= h <= STEPS[1] or h == math.inf for h in steps.tolist()):
        raise ValueError(
            f"spacing is {spacing!r}; each step must lie between {STEPS[0]:g} and {STEPS[1]:g}, or "
            "be inf for none. Give them in units of the shortest."
        )
    return [float(h) for h in steps]
