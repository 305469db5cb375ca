"""Testing an operator that gpucs did not write, since a gap is only as true as its operator."""

import math
from collections.abc import Callable

import numpy as np

from gpucs.backend import Array, Device, Shape, cast, device_of, is_complex, real_type
from gpucs.operators.base import Operator, Wrapper
from gpucs.primitives.vectors import norm, read_dot


def draw(device: Device, shape: Shape, imaginary: bool, seed: int = 0) -> Array:
    values = np.random.default_rng(seed).standard_normal((1 + imaginary, *shape))
    return device.put(values[0] + 1j * values[1] if imaginary else values[0])


def keeps_real_part(adjoint: Callable[[Array], Array], image: Array) -> bool:
    """Then it is the adjoint of the map from real x alone."""
    back = adjoint(image * (0.6 + 0.8j))
    return bool(abs(back).max()) and not (is_complex(back) and bool(abs(back.imag).max()))


def check_adjoint(
    name: str, x: Array, image: Array, adjoint: Callable[[Array], Array], single: bool
) -> float:
    """Refuse an adjoint that does not fit Ax = `image`, or return the error of its products."""
    # Leaning towards Ax keeps ⟨Ax, y⟩ large, so that a wrong scale shows at any size.
    y = draw(device_of(x), image.shape, is_complex(image), 1)
    y = y * (norm(image) / math.sqrt(image.size) or 1.0) + image
    back, again = (adjoint(y * factor) / factor for factor in (1.0, 0.7))
    left = read_dot(cast(image, y.dtype), y)
    right = read_dot(x, cast(back if is_complex(x) else back.real, x.dtype))
    miss = abs(left - right) / (norm(image) * norm(y) or 1.0)
    noise = norm(back - again) / (norm(back) or 1.0)
    if not miss <= (1e-4 if single or 1e-9 < noise < 1e-4 else 1e-8):
        raise ValueError(
            f"The adjoint of {name} is wrong: ⟨Ax, y⟩ = {left:.9g} but ⟨x, Aᴴy⟩ = {right:.9g}. It "
            "must be the conjugate transpose, not the inverse, with the same scaling."
        )
    if not noise <= 1e-4:
        raise ValueError(f"The adjoint of {name} is not linear, or gives another answer each time.")
    rounding = max(noise, float(np.finfo(np.float32 if single else np.float64).eps))
    # The errors of its entries mostly cancel in those sums.
    return miss * math.sqrt(y.size) if miss > 100 * rounding else rounding


class Vetted(Wrapper):
    """An operator with a user's subclass in it, whose adjoint and declarations have been tested.

    `imaginary` is whether x will be complex.
    """

    def __init__(self, inner: Operator, name: str, device: Device, imaginary: bool) -> None:
        super().__init__(
            inner, stencil=None, matrix=None
        )  # an heir of ours may have other products
        self.calls, self.vetted, self._name = 3, True, name
        x = draw(device, inner.ishape, (imaginary or inner.is_complex) and not inner.real_domain)
        image = self._checked(inner.forward, x, inner.oshape)
        if is_complex(x) and inner.is_complex and keeps_real_part(inner.adjoint, image):
            self.real_domain, x = True, draw(device, inner.ishape, False)
            image, self.calls = self._checked(inner.forward, x, inner.oshape), self.calls + 1
        self.calls += inner.is_complex and not inner.real_domain
        single = real_type(image.dtype) == np.float32
        rounding = check_adjoint(
            name, x, image, lambda y: self._checked(inner.adjoint, y, inner.ishape), single
        )
        self.rounding = max(inner.rounding, rounding)
        self._check_declarations(x, image, 1000 * self.rounding)

    def _checked(self, product: Callable[[Array], Array], v: Array, shape: Shape) -> Array:
        out = product(given := v.copy())
        fault = None
        if getattr(out, "shape", None) != shape or device_of(out) != device_of(v):
            fault = f"must return an array of shape {shape} on the device of its input"
        elif not math.isfinite(norm(cast(out, np.result_type(out.dtype, np.float32)))):
            fault = "returned NaN or infinity for a finite input"
        elif is_complex(out) and not is_complex(v):
            fault = "makes real values complex, so it must declare is_complex = True"
        elif norm(given - v):
            fault = "changes its input; it must leave that alone, and return a new array"
        if fault is not None:
            raise ValueError(f"The {product.__name__} of {self._name} {fault}.")
        return cast(out, np.result_type(out.dtype, np.float32))

    def _check_declarations(self, x: Array, image: Array, allowed: float) -> None:
        A, expected = self.inner, None
        if A.norm is not None and norm(image) > A.norm * norm(x) * (1 + allowed):
            raise self._false(f"norm = {A.norm:g}", f"it stretches by {norm(image) / norm(x):g}")
        if A.tight is not None:
            claim, expected = f"tight = {A.tight:g}", x * A.tight
        elif A.basis is not None:
            c = A.basis.forward(x, x.ndim) * A.eigenvalues(x)
            claim, expected = "basis and eigenvalues", A.basis.inverse(c, x.ndim)
        if expected is not None:
            self.calls += 1
            normal = A.adjoint(image)
            miss = norm(normal - (expected if is_complex(normal) else expected.real))
            if not miss <= max(allowed, 1e-9) * norm(normal):
                raise self._false(
                    claim, f"AᴴA differs from that by {miss / (norm(normal) or 1):.1e}"
                )

    def _false(self, claim: str, truth: str) -> ValueError:
        cure = "Correct it, or leave it out."
        return ValueError(f"{self._name} declares {claim}, but {truth}. {cure}")
