"""From A, b and the options that describe their noise to an operator and a misfit."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.api.call import Call
from gpucs.backend import Array, Shape, cast, complex_type, is_complex, namespace
from gpucs.operators import Operator
from gpucs.operators.foreign import Foreign, adopt
from gpucs.operators.patterns import packed
from gpucs.operators.vetting import Vetted
from gpucs.operators.views import Counted, OnReals, reshaped
from gpucs.problems.misfits import Counts, Misfit, Squares

DENOISING = "To denoise a picture, pass gpucs.operators.Identity(picture.shape) as A, and it as b."


class Noise(NamedTuple):
    """The arguments of these names."""

    weights: Any = None
    noise: str = "gaussian"
    background: Any = 0

    @property
    def counted(self) -> bool:
        return bool(checks.choice("noise", self.noise, ("gaussian", "poisson")) == "poisson")


def measurements(
    call: Call,
    A: Any,
    b: Any,
    noise: Noise,
    shape: Any = None,
    real: bool = False,
    pack: bool = False,
) -> tuple[Operator, Misfit, np.dtype]:
    """A from images of `shape`, its misfit on the device, and the dtype of x.

    `pack` spends a pass over a matrix, in the hope of making each later product cheaper.
    """
    if getattr(A, "ndim", 0) > 1 and A.shape[-1] > 1 and A.shape == getattr(b, "shape", None):
        raise ValueError(f"A and b both have shape {A.shape}, but A must map x to b. {DENOISING}")
    operator = adopt(A, "A", call.device)
    if operator is not A and isinstance(operator, Foreign):
        call.count(operator.calls)
    b = call.array("b", b, finite=noise.weights is None)
    b = checks.fit("b", b, operator.oshape, "the output of A")
    if not operator.vetted:
        operator = Vetted(operator, "A", call.device, is_complex(b) and not real)
        call.count(operator.calls)
    real |= operator.real_domain
    complex_data = operator.is_complex or is_complex(b)
    asked_complex = call.asked_type is not None and call.asked_type.kind == "c"
    if real and asked_complex:
        raise ValueError("dtype is complex, but x is real here; pass float32 or float64.")
    if noise.counted and complex_data:
        raise ValueError("noise='poisson' needs real counts from a real A, but A or b is complex.")
    complex_x = (complex_data or asked_complex) and not real
    dtype = call.answer_type(operator.precision, b.dtype, complex_=complex_x)
    b = cast(b, complex_type(b.dtype)) if complex_data or complex_x else b

    operator, misfit = _misfit(call, operator, b, noise)
    checks.require_squarable("b", misfit.b)
    operator = packed(operator, b) if pack else operator
    if shape is not None:
        shape = checks.shape("shape", shape)
        if math.prod(shape) != operator.shape[1]:
            raise ValueError(
                f"shape is {shape}, or {math.prod(shape)} values, but A takes "
                f"{operator.shape[1]}. Pass a shape with that many."
            )
        operator = reshaped(operator, shape)
    return (
        Counted(OnReals(operator) if real and complex_data else operator, call.tally),
        misfit,
        dtype,
    )


def _misfit(call: Call, A: Operator, b: Array, noise: Noise) -> tuple[Operator, Misfit]:
    """Measurements of weight zero are dropped, and the roots of the others go into A and b."""
    xp, weights = namespace(b), noise.weights
    background: Array = None
    if noise.counted:
        background = _not_negative(call, "background", noise.background, b.shape)
    elif not (np.isscalar(noise.background) and noise.background == 0):
        raise ValueError("background works only with noise='poisson'; subtract it from b instead.")
    if weights is not None:
        weights = _not_negative(call, "weights", weights, b.shape)
        checks.require_finite("b", xp.where(weights > 0, b, 0))
        keep = (weights > 0).reshape(-1)
        if not bool(xp.any(keep)):
            raise ValueError("weights are all zero, so nothing is measured; make some positive.")
        if not bool(xp.all(keep)):
            A = A.rows(keep)
            b, weights, background = (
                None if v is None else v.reshape(-1)[keep].reshape(A.oshape)
                for v in (b, weights, background)
            )
    if weights is not None and bool(xp.any(weights != 1)):
        if noise.counted:
            raise ValueError(
                "noise='poisson' weighs each count by itself, so weights may only be 0, to drop a "
                "measurement, or 1."
            )
        return A.weighted(weights**0.5), Squares(b * weights**0.5)
    if not noise.counted:
        return A, Squares(b)
    _require_not_negative("b", b, "Photon counts cannot be; pass them raw, with background=.")
    return A, Counts(b, background)


def _not_negative(call: Call, name: str, value: Any, shape: Shape) -> Array:
    """One number for all, or an array in the shape of b."""
    value = call.array(name, value)
    if is_complex(value):
        raise ValueError(f"{name} is complex; pass real numbers that are zero or more.")
    _require_not_negative(name, value, "Each must be zero or more.")
    if value.size == 1:
        return namespace(value).zeros(shape) + value.reshape(())
    return cast(checks.fit(name, value, shape, "b"), np.float64)


def _require_not_negative(name: str, value: Array, cure: str) -> None:
    if count := int(namespace(value).sum(value < 0)):
        raise ValueError(
            f"{name} holds {count} negative value(s), down to {float(value.min()):g}. {cure}"
        )
