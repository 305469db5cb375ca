"""Turning what users pass into clean arrays and numbers, or into an error that names the cause."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpucs.backend import (
    Array,
    Shape,
    cast,
    cuda,
    device_of,
    is_sparse,
    namespace,
    on_host,
    to_host,
)
from gpucs.errors import NonFiniteError

Checked = TypeVar("Checked")
NUMBERS = int, float, complex, np.number, np.bool_
MOST_VALUES = 2**56  # in an array, whose bytes must be counted in 63 bits


def _on_its_device(check: Callable[..., Checked]) -> Callable[..., Checked]:
    """CuPy computes on the current GPU, not on the one that holds the array."""

    @functools.wraps(check)
    def checked(name: str, value: Any, *arguments: Any, **options: Any) -> Checked:
        if isinstance(value := adopted(value), np.ndarray):
            return check(name, value, *arguments, **options)
        with device_of(value).active():
            return check(name, value, *arguments, **options)

    return checked


def adopted(value: Any) -> Any:
    """Another library's GPU array as CuPy's, and a tensor without its gradient."""
    return cuda.adopt(value.detach() if hasattr(value, "detach") else value)


def working_type(name: str, dtype: np.dtype) -> np.dtype:
    """Integers become float64 and half precision single; neither loses anything that matters."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f" and dtype.itemsize <= 8:
        return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
    if dtype.kind == "c" and dtype.itemsize <= 16:
        return np.dtype(np.complex128 if dtype.itemsize == 16 else np.complex64)
    raise TypeError(
        f"{name} has dtype {dtype}; pass numbers of at most double precision, "
        "for example with .astype(float)."
    )


@_on_its_device
def raw_array(name: str, value: Any) -> Array:
    """A plain NumPy or CuPy array, in the dtype and layout that it came in."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array with {np.ma.count_masked(value)} masked entries. Fill them, "
            "or leave those measurements out of both A and b (operators.Mask does that)."
        )
    if is_sparse(value):
        return value.toarray()
    if value is None or isinstance(value, str | bytes):
        raise TypeError(f"{name} is {value!r}; pass an array of numbers.")
    try:
        return _numbers(value) if on_host(value) else value
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error


def _numbers(value: Any) -> Array:
    """A data frame of mixed or nullable columns, or an array of objects, may yet be all numbers."""
    if hasattr(value, "isna") and hasattr(value, "columns"):  # pandas
        kinds = {column: dtype.kind for column, dtype in value.dtypes.items()}
        if set(kinds.values()) <= set("biufc"):
            types = (getattr(dtype, "numpy_dtype", dtype) for dtype in value.dtypes)
            common = np.result_type(*(t if isinstance(t, np.dtype) else float for t in types), "f2")
            single = common.kind == "f" and common.itemsize < 8 and "f" in kinds.values()
            dtype = "f4" if single else np.result_type(common, float)
            return value.to_numpy(dtype=dtype, na_value=np.nan)
    array = np.asarray(value)
    if array.dtype != object:
        return array
    array = np.where(value.isna(), np.nan, array) if hasattr(value, "isna") else array
    odd = (k for k, entry in enumerate(array.flat) if not isinstance(entry, NUMBERS))
    if (first := next(odd, None)) is None:
        return np.array(array.tolist())
    if hasattr(value, "columns"):
        raise TypeError(
            f"its column {value.columns[first % array.shape[1]]!r} holds "
            f"{array.flat[first]!r:.40}. Drop that column, or encode it with pandas.get_dummies."
        )
    return array


@_on_its_device
def array(name: str, value: Any, finite: bool = True) -> Array:
    """A non-empty, C-contiguous floating-point array. It may be the user's: never write it."""
    value = raw_array(name, value)
    value = cast(value, working_type(name, value.dtype))
    if value.size == 0:
        raise ValueError(f"{name} is empty (shape {value.shape}); pass at least one value.")
    if finite:
        require_finite(name, value)
    return value


@_on_its_device
def require_finite(name: str, value: Array) -> None:
    xp = namespace(value)
    if not bool(xp.all(xp.isfinite(value))):
        bad = np.argwhere(~np.isfinite(to_host(value)))
        raise ValueError(
            f"{name} must be finite, but holds NaN or infinity in {len(bad)} place(s), first at "
            f"index {bad[0].tolist()}. Remove or replace those values."
        )


@_on_its_device
def require_squarable(name: str, value: Array) -> None:
    """Sums of squares, and their rounding, must lie within the range of double precision."""
    largest, cure = float(namespace(value).max(abs(value))), "Rescale it, and lam or sigma with it."
    if largest * value.size**0.5 > 1e153:
        raise NonFiniteError(f"{name} reaches {largest:.1e}, so its square overflows. {cure}")
    if 0 < largest < 1e-145:
        raise ValueError(f"{name} is at most {largest:.1e}, so its square underflows. {cure}")


def without_ones(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)


def agree(first: Shape, second: Shape) -> bool:
    """Whether two shapes differ only by axes of length one, or in that one is flat."""
    a, b = without_ones(first), without_ones(second)
    return a == b or (math.prod(a) == math.prod(b) and min(len(a), len(b)) <= 1)


@_on_its_device
def fit(name: str, value: Array, shape: Shape, whose: str) -> Array:
    """`value` in `shape`, with which its own must `agree`: a transpose is refused."""
    if not agree(value.shape, shape):
        raise ValueError(
            f"{name} has shape {value.shape} ({value.size} values), but {whose} has shape {shape} "
            f"({math.prod(shape)} values). Pass that shape, or a flat vector of that length."
        )
    return value.reshape(shape)


@_on_its_device
def mask(name: str, value: Any) -> Array:
    value = raw_array(name, value)
    xp = namespace(value)
    if value.ndim == 0 or not bool(xp.all((value == 0) | (value == 1))):
        raise ValueError(
            f"{name} must be an array of booleans, or of zeros and ones, that is true where a "
            "measurement was taken. From indices, set those entries of np.zeros(shape, bool)."
        )
    if not bool(xp.any(value != 0)):
        raise ValueError(f"{name} selects nothing; at least one entry must be true.")
    return cast(value != 0, np.bool_)


def shape(name: str, value: Any, most: int | None = None) -> Shape:
    sizes = (value,) if isinstance(value, int | np.integer) else value
    if not np.iterable(sizes) or not all(isinstance(n, int | np.integer) and n > 0 for n in sizes):
        raise ValueError(f"{name} is {value!r}; pass positive whole numbers, such as (64, 64).")
    sizes = tuple(int(n) for n in sizes)
    if not sizes or (most is not None and len(sizes) > most):
        raise ValueError(f"{name} is {sizes}, with {len(sizes)} axes; pass 1 to {most or 32} axes.")
    if math.prod(sizes) > MOST_VALUES:
        raise ValueError(f"{name} is {sizes}, which no memory can hold; check those sizes.")
    return sizes


def axis(name: str, value: Any, shape: Shape, whose: str) -> int:
    """An axis of `shape`, counted from the front."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not -len(shape) <= value < len(shape):
        raise ValueError(f"{name} is {value!r}, but {whose} has shape {shape}; name an axis.")
    return int(value) % len(shape)


def number(name: str, value: Any, zero: bool = False, cure: str = "") -> float:
    """A finite real number that is positive, or zero too."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    kind = "zero or a positive number" if zero else "a positive number"
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} is {value!r:.60}; pass {kind}. {cure}".rstrip())
    result = float(value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not zero):
        raise ValueError(f"{name} is {value!r}; pass {kind} that is finite. {cure}".rstrip())
    return result


def real(name: str, value: Any) -> float:
    """A finite real number of either sign."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r:.60}; pass a finite real number.")
    return float(value)


def count(name: str, value: Any, zero: bool = False) -> int:
    if number(name, value, zero) != int(value):
        raise ValueError(f"{name} is {value!r}; pass a whole number.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; pass True or False.")
    return bool(value)


def choice(name: str, value: Any, known: Any) -> Any:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, known))}.")
    return value
