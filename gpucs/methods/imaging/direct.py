"""Images without a prior: an operator's own direct image, or a few steps that stop early."""

from gpucs.backend import Array, copied, is_complex, namespace, with_precision
from gpucs.linear.conjugate_gradients import conjugate_gradients
from gpucs.operators import Operator
from gpucs.primitives.vectors import dot, ratio

LEAST_SQUARES_STEPS = 12
GRIDDING_STEPS = 3
RICHARDSON_LUCY_STEPS = 20
SIGNED = 0.1  # of a picture's highest value, that its lowest may lie below zero by noise
FAINT = 1e-4  # of the most light that any pixel sends into the picture


def direct_image(A: Operator, b: Array, background: Array | None) -> Array:
    """Where there is a `background`, b is photon counts less that."""
    x = A.direct(b)
    is_light = A.blurs or (x is None and background is not None)
    if is_light and not is_complex(b) and (background is not None or not _is_signed(A, b)):
        xp = namespace(b)
        # Richardson-Lucy needs a mean that is positive, so data below zero gets a background too.
        floor = 2 * xp.maximum(-xp.min(b), 0) if background is None else background
        return _richardson_lucy(
            A, b + with_precision(floor, b.dtype), with_precision(floor, b.dtype), x
        )
    if x is None:
        return _least_squares(A, b)
    if A.blurs:
        return x + _least_squares(A, b - A.forward(x))
    if (areas := A.areas(b)) is None:
        return x

    def gridded(samples: Array) -> Array:
        return A.adjoint(samples * areas)

    # The density of the samples is only estimated, and worst at the centre, where most light is.
    miss = gridded(b - A.forward(x))
    return x + conjugate_gradients(lambda v: gridded(A.forward(v)), copied, miss, GRIDDING_STEPS).x


def _is_signed(A: Operator, b: Array) -> bool:
    """Whether the picture itself goes below zero. Another blur takes most of its noise off."""
    smooth = A.adjoint(b)
    return -float(smooth.min()) > SIGNED * float(smooth.max())


def _least_squares(A: Operator, b: Array) -> Array:
    return conjugate_gradients(A.normal, copied, A.adjoint(b), LEAST_SQUARES_STEPS, 1e-5).x


def _richardson_lucy(A: Operator, counts: Array, background: Array, x: Array | None) -> Array:
    """With the extrapolation of Biggs and Andrews, "Acceleration of iterative image restoration
    algorithms". A margin that sends hardly any light is held back.
    """
    xp = namespace(counts)
    seen = xp.maximum(A.adjoint(xp.ones_like(counts)), 0)
    level = ratio(xp.sum(abs(counts - background)), xp.sum(seen))
    x = xp.zeros_like(seen) + level if x is None else xp.maximum(x, FAINT * level)
    seen = seen + FAINT * xp.max(seen)
    least_mean = FAINT * xp.mean(counts)
    guess, last_change = x, None
    for _ in range(RICHARDSON_LUCY_STEPS):
        means = xp.maximum(A.forward(guess) + background, least_mean)
        slope = A.adjoint(ratio(counts, means) - 1)
        before, x = x, guess * xp.maximum(1 + ratio(slope, seen), FAINT)
        change, momentum = x - guess, 0.0
        if last_change is not None:
            momentum = ratio(dot(change, last_change), dot(last_change, last_change))
            momentum = with_precision(xp.minimum(xp.maximum(momentum, 0), 1), x.dtype)
        guess, last_change = xp.maximum(x + momentum * (x - before), x / 10), change
    return x
