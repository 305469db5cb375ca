"""Samples of k-space along any trajectory."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Shape, cast, complex_type, to_host
from gpucs.operators.base import Normal, Operator
from gpucs.primitives.transforms.nonuniform import Transform

MANY = 50  # samples, from which their reach tells their units
# Other units of k: how far they reach, the least side at which that is too short, and the cure.
UNITS = (0.5, 8, "cycles a pixel", "the shape"), (np.pi, 24, "radians a pixel", "shape/2π")
FURTHEST = 2  # sides of the image, where a half is its own limit


class NonuniformFourier(Operator):
    """The non-uniform Fourier transform (NUFFT), for radial, spiral and other non-Cartesian
    samples.

    For each frequency k it is Σ x[j]·exp(−2πi·Σₐ kₐ(jₐ − nₐ//2)/nₐ)/√(x.size), within 1e-4. The
    adjoint is exact to rounding. On the CPU it needs the `mri` extra.

    Parameters
    ----------
    coords : array
        `coords[..., a]` is kₐ in cycles a field of view, as in BART and SigPy. It may pass ±nₐ/2.
        The output has shape `coords.shape[:-1]`.
    shape : tuple of int
        That of x, with one to three axes.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucs import operators as ops
    >>> A = ops.NonuniformFourier([[0, 0], [0.5, 3.2]], (8, 8))
    >>> round(float(abs(A @ np.ones((8, 8)))[0]), 2)
    8.0
    """

    is_complex = reentrant = True

    def __init__(self, coords: Any, shape: Any) -> None:
        self.ishape = checks.shape("shape", shape, 3)
        self.oshape, self._transform = trajectory(coords, self.ishape)
        self.rounding = Operator.rounding * 16  # dividing by the window's spectrum magnifies it

    def forward(self, x: Array) -> Array:
        return self._transform.forward(_stacked(x, self.ishape)).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        return self._transform.adjoint(_stacked(y, (-1,)))[0]

    def normal(self, x: Array) -> Array:
        return self._transform.normal(_stacked(x, self.ishape))[0]

    def quick_normal(self, weights: Array | None, like: Array) -> Normal:
        normal = self._transform.toeplitz(weights, like)
        return lambda x: normal(_stacked(x, self.ishape))[0]

    def areas(self, like: Array) -> Array:
        return self._transform.areas(like).reshape(self.oshape)

    def direct(self, b: Array) -> Array:
        """Gridding."""
        return self.adjoint(b * self.areas(b))


def _stacked(v: Array, shape: Shape) -> Array:
    return cast(v, complex_type(v.dtype)).reshape(1, *shape)


def trajectory(coords: Any, shape: Shape, name: str = "coords") -> tuple[Shape, Transform]:
    """The shape of the samples, and the transform to them."""
    coords = to_host(checks.array(name, coords))
    coords = coords[:, None] if coords.ndim == len(shape) == 1 else coords
    if coords.dtype.kind == "c" or coords.ndim < 2 or coords.shape[-1] != len(shape):
        raise ValueError(
            f"{name} has shape {coords.shape} and dtype {coords.dtype}, but an image of shape "
            f"{shape} needs {len(shape)} real coordinate(s) on the last axis."
        )
    points = coords.reshape(-1, len(shape)).astype(np.float64)
    require_cycles(name, points, shape)
    return coords.shape[:-1], Transform(points, shape)


def require_cycles(name: str, points: Array, shape: Shape, furthest: float = FURTHEST) -> None:
    reach, rule = abs(points).max(axis=0), "Its units must be cycles a field of view"
    for limit, side, units, factor in UNITS:
        if len(points) >= MANY and max(shape) >= side and 0 < reach.max() <= 1.05 * limit:
            raise ValueError(
                f"{name} reaches only {reach.max():.3g}, which looks like {units}. {rule}, to "
                f"about ±{max(shape) // 2}: multiply it by {factor}."
            )
    if (reach > furthest * np.maximum(shape, 8)).any():
        raise ValueError(
            f"{name} reaches {reach.round(1).tolist()}, far past the edge of k-space for shape "
            f"{shape}. {rule}: rescale it, or enlarge the shape."
        )
