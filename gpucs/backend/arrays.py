"""What the rest of the package needs to know about an array, wherever it lives."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from gpucs.backend import cuda
from gpucs.backend.devices import device_of

Array: TypeAlias = Any  # a NumPy or CuPy array; the two share no base class
Scalar: TypeAlias = Any  # a float on the host, a 0-d float64 array on a GPU
Shape: TypeAlias = tuple[int, ...]

_HOST_TYPES = (np.ndarray, np.generic, float)


def on_host(array: Array) -> bool:
    return isinstance(array, _HOST_TYPES) or not cuda.holds(array)


def namespace(array: Array) -> Any:
    """The array-API namespace that works on `array`."""
    return np if isinstance(array, _HOST_TYPES) else device_of(array).xp


def to_host(array: Array) -> Array:
    return array if on_host(array) else array.get()


def is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, np.ndarray):
        return False
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module.issparse(matrix) for module in modules if module is not None)


def is_complex(array: Array) -> bool:
    return bool(array.dtype.kind == "c")


@cache
def real_type(dtype: Any) -> np.dtype:
    return np.finfo(dtype).dtype


def complex_type(dtype: Any) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def cast(array: Array, dtype: Any) -> Array:
    """`array` as a C-contiguous array of `dtype`, copied only if it must be."""
    if is_sparse(array):
        return array if array.dtype == dtype else array.astype(dtype)
    return array.astype(dtype, order="C", copy=False)


def with_precision(array: Array, dtype: Any) -> Array:
    """`array` in the precision of `dtype`; real stays real and complex stays complex."""
    return cast(array, complex_type(dtype) if is_complex(array) else real_type(dtype))


def by_parts(apply: Callable[[Array], Array], v: Array) -> Array:
    """A real linear map of a complex v, applied to its real and its imaginary part in turn."""
    real, imaginary = (apply(cast(part, part.dtype)) for part in (v.real, v.imag))
    return real + 1j * imaginary


class Constant:
    """An array that follows its user: it is copied once to each device and precision."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self._copies: dict[tuple[Any, Any], Array] = {}

    def like(self, other: Array, convert: bool = True) -> Array:
        """The array on the device of `other` and, unless it holds integers, in its precision."""
        precision = real_type(other.dtype) if convert and self.array.dtype.kind in "fc" else None
        if precision is not None and precision == real_type(self.array.dtype):
            precision = None
        key = (device_of(other), precision)
        if key not in self._copies:
            array = key[0].put(self.array)
            self._copies[key] = array if precision is None else with_precision(array, precision)
        return self._copies[key]

    def of_type(self, other: Array) -> Array:
        """As `like`, but complex too if `other` is."""
        key = (device_of(other), other.dtype)
        if key not in self._copies:
            self._copies[key] = cast(self.like(other), other.dtype)
        return self._copies[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (to_host(self.array),)
