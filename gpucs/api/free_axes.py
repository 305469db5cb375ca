"""Saying early that a `spacing` with infinite steps leaves too much to the data.

With differences in time alone, every still image costs nothing. The dual must then be orthogonal to
the measurements of them all. Spokes see the corners of k-space only faintly, so no such dual can be
told from rounding, and the exact minimum is the worse for the noise that those corners amplify.
"""

import math
from dataclasses import replace

import numpy as np

from gpucs.api.call import Call, warn
from gpucs.backend import Array, cast, copied
from gpucs.driver import Limits
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.operators import Operator
from gpucs.primitives.stencil import Stencil
from gpucs.primitives.vectors import norm
from gpucs.problems.analysis import Analysis

MANY = 256  # free constants; there is one for each frame or channel if space has differences
STEPS, SOLVED = 100, 1e-6  # of conjugate gradients, and the fall in the residual that ends them
LOST = 0.05  # the share of a random still image that they do not recover
EARLY = 30  # steps, before noise grows in what is faintly measured
CURE = "Give every axis a finite spacing, such as (1, 20, 20) for frames, which can be proved."


def warn_if_faint(call: Call, A: Operator, stencil: Stencil, dtype: np.dtype) -> None:
    """A quick test. The problem's own is exact, but may take thousands of products."""
    axes = stencil.differenced_axes
    shape = tuple(1 if axis in axes else n for axis, n in enumerate(A.ishape))
    if math.prod(shape) < MANY or A.tight is not None or A.basis is not None:
        return
    xp, dtype = call.device.xp, np.result_type(dtype, float)
    zeros = xp.zeros(A.ishape, dtype=dtype)

    def apply(constants: Array) -> Array:
        return xp.sum(A.adjoint(A.forward(zeros + constants)), axis=axes).reshape(shape)

    wanted = cast(call.device.put(np.random.default_rng(0).standard_normal(shape)), dtype)
    found = conjugate_gradients(apply, copied, apply(wanted), STEPS, SOLVED)
    if found.steps == STEPS and norm(wanted - found.x) > LOST * norm(wanted):
        warn(
            "spacing has infinite steps, so only the data can fix an image that is constant along "
            "the other axes, and A measures some of those faintly. The duality gap may then never "
            f"close, and finding that out is slow. {CURE}",
            UserWarning,
        )


def limited(limits: Limits, problem: Analysis) -> Limits:
    """A run that no bound can end is stopped early, unless the user says when."""
    null = problem.given.null_space
    if null is None or null.faint_rows is None or not bool(null.xp.all(null.faint_rows)):
        return limits
    steps = EARLY if limits.max_iter is None else limits.max_iter
    warn(
        "With this spacing the duality gap will stay at 1, since the prior ignores images that A "
        f"measures too faintly to tell from rounding. The run stops after {steps} steps. {CURE}",
        UserWarning,
    )
    return replace(limits, max_iter=steps)
