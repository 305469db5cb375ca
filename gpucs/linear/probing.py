"""The diagonal of AᴴA, for an operator that does not declare it.

For y of random signs, the mean of |coefficient k of Aᴴy|² is entry k. Two halves of the draws show
how much of the spread in its logarithm is noise, and that share is taken out. So a sampled
transform gets its exact diagonal, a blur a rough one, and random patterns a flat one.
"""

import numpy as np

from gpucs.backend import Array, cast, device_of, is_complex, namespace
from gpucs.operators import Operator
from gpucs.operators.bases import Basis
from gpucs.primitives.vectors import dot, ratio, reals

PROBES = 16  # they cost as much as two or three steps, and leave a third of each entry as noise
FLOOR = 1e-6  # of the typical entry


def probed_diagonal(A: Operator, basis: Basis, like: Array, typical: float) -> Array:
    """Positive estimates, in the precision of the image `like`."""
    xp, y = namespace(like), A.forward(like)
    parts = reals(y)
    bits = device_of(like).put(np.random.default_rng(0).integers(0, 2**PROBES, parts.size, "i4"))
    size = (PROBES * typical * (2 if is_complex(like) else 1)) ** -0.5
    halves = xp.zeros((2, *like.shape), dtype=parts.dtype) + FLOOR / 2
    for k in range(PROBES):
        parts[...] = cast((bits >> k) % 2, parts.dtype) * (2 * size) - size
        halves[k % 2] += abs(basis.forward(A.adjoint(y), like.ndim)) ** 2
    logs, noise = xp.log(halves[0] + halves[1]), xp.log(halves[0] / halves[1]) / 2
    level = xp.mean(logs)
    logs -= level
    logs *= xp.maximum(1 - ratio(dot(noise, noise), dot(logs, logs)), 0.0)
    return xp.exp(logs + level) * typical
