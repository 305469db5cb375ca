"""The minimiser of ½‖x − y‖² + λ·Σ|xₖ₊₁ − xₖ|, in two sweeps.

After Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation". The least
cost of the first k values, given xₖ, has a derivative that is piecewise linear and rising. A step
clips it to ±λ, which removes knots from both ends and adds one at each, so the work is linear. The
way back clips xₖ₊₁ to the interval between those two knots. The sweeps are serial on any device.
"""

from gpucs.backend import Array, empty, kernels, on_host
from gpucs.primitives.jit import compiled


def denoise_line(y: Array, lam: float) -> Array:
    """For a vector of doubles."""
    x, tops, knots = empty(y), empty(y), empty(y, (2 * y.size, 3))
    if on_host(y):
        _denoise_line(y, lam, knots, tops, x)
    else:
        kernels.launch_over("taut_string:denoise_line", y, 1, y, y.size, lam, knots, tops, x)
    return x


@compiled
def _denoise_line(y: Array, lam: float, knots: Array, tops: Array, x: Array) -> None:
    """A knot is its place, and the changes there in the derivative's slope and intercept."""
    n = y.size
    low, high = n, n  # the knots are those from `low` up to `high`
    for k in range(n):
        edge, level = lam if k else 0.0, lam if k < n - 1 else 0.0
        slope, intercept = 1.0, -y[k] - edge
        while low < high and slope * knots[low, 0] + intercept <= -level:
            slope, intercept, low = slope + knots[low, 1], intercept + knots[low, 2], low + 1
        x[k] = (-level - intercept) / slope
        top_slope, top = 1.0, -y[k] + edge
        while low < high and top_slope * knots[high - 1, 0] + top >= level:
            high -= 1
            top_slope, top = top_slope - knots[high, 1], top - knots[high, 2]
        tops[k] = (level - top) / top_slope
        low, high = low - 1, high + 1
        knots[low, 0], knots[low, 1], knots[low, 2] = x[k], slope, intercept + level
        knots[high - 1, 0], knots[high - 1, 1], knots[high - 1, 2] = (
            tops[k],
            -top_slope,
            level - top,
        )
    for k in range(n - 2, -1, -1):
        x[k] = min(max(x[k + 1], x[k]), tops[k])
