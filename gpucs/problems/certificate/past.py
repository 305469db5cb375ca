"""Letting y move within the span of its own past, which takes no product with A.

A few smooth modes of the dual's residual e = Aᴴy − Σ Tₖᴴgₖ hold the gap up long after x has
settled, since the fields can take them up only by leaving their domains. A method knows Aᴴv for
each dual vector v that it has tried, and the differences Z of those vectors excite just those
modes. So the projection onto the equality may also add Zc to y. With D = Σ ρₖTₖᴴTₖ and
B = AᴴZ,

    c = argmin (e + Bc)ᴴD⁺(e + Bc) + ridge·‖Zc‖².

Only the lowest frequencies of B are kept, so Aᴴy must be computed again afterwards.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, Shape, cast, copied, device_of, empty, namespace, to_host
from gpucs.operators.bases import COSINE
from gpucs.primitives.vectors import combine, divide_spectrum, reals


@dataclass(frozen=True)
class Tuning:
    """Tuned on radial scans, blurs with a free margin and tomographs."""

    every: int = 4  # steps, between the vectors that are kept
    most: int = 16  # differences
    fewest: int = 2
    lowest: int = 4  # one in so many frequencies is kept along each axis
    null_weight: float = 10.0  # of the null space of D, over that of its smoothest other mode


TUNING = Tuning()
MOST_BYTES = 2**26  # a large problem keeps fewer differences, or none
FEWEST_FREQUENCIES = 8  # along an axis


_spare: ContextVar[float] = ContextVar("spare bytes", default=MOST_BYTES)


@contextmanager
def within(spare: float) -> Iterator[None]:
    """Let no past take more than so many bytes."""
    token = _spare.set(max(spare, 0.0))
    try:
        yield
    finally:
        _spare.reset(token)


class Span(NamedTuple):
    """Z, and the frequencies of B in `box`, each with a row of reals for each difference."""

    Z: Array
    B: Array
    box: tuple[slice, ...]
    ridge: float
    as_measurements: Callable[[Array], Array]  # of a combination of the rows of Z


class Past:
    """The last few differences of v and of Aᴴv.

    A method may keep v in coordinates of its own, from which `measured` gives measurements.
    """

    def __init__(self, v: Array, shape: Shape, measured: Callable[[Array], Array] | None) -> None:
        self.box = tuple(slice(max(FEWEST_FREQUENCIES, n // TUNING.lowest)) for n in shape)
        self.room = min(TUNING.most, int(min(MOST_BYTES, _spare.get()) // v.nbytes) - 1)
        self.measured = measured
        self._shape, self._dtype = v.shape, v.dtype
        self._count = self._steps = 0
        self._last: tuple[Array, Array] | None = None
        self._rows: tuple[Array, ...] = ()

    def record(self, v: Array, back_projection: Array) -> None:
        """Call it at each step."""
        self._steps += 1
        if self.room < TUNING.fewest or self._steps % TUNING.every:
            return
        new = copied(v), copied(COSINE.forward(back_projection, back_projection.ndim)[self.box])
        if self._last is not None:
            self._rows = self._rows or tuple(_rows_for(each, self.room) for each in new)
            for rows, now, before in zip(self._rows, new, self._last, strict=True):
                combine(1.0, reals(now), -1.0, reals(before), out=rows[self._count % self.room])
            self._count += 1
        self._last = new

    def skip(self) -> None:
        """Leave out the difference that is under way, since v has new coordinates."""
        self._last = None

    def span(self, ridge: float) -> Span | None:
        """Views of what has been recorded, if that is enough. A ridge needs v as measurements."""
        if self._count < TUNING.fewest:
            return None
        Z, B = (rows[: self._count] for rows in self._rows)
        return Span(Z, B, self.box, 0.0 if self.measured else ridge, self._as_measurements)

    def _as_measurements(self, row: Array) -> Array:
        v = row.view(self._dtype).reshape(self._shape)
        return v if self.measured is None else self.measured(v)


def _rows_for(array: Array, count: int) -> Array:
    """Not from the method's pool, which would keep so large a block for nothing."""
    return namespace(array).zeros((count, reals(array).size), dtype=reals(array).dtype)


class Projection:
    """e ↦ D⁺(e + Bc), for the D that has these eigenvalues in the DCT."""

    def __init__(self, past: Span, eigenvalues: Array, is_complex: bool) -> None:
        xp = namespace(eigenvalues)
        self.past, self.eigenvalues = past, eigenvalues
        self.Z, self.B = past.Z, past.B
        low = eigenvalues[past.box]
        smoothest = xp.min(xp.where(low > 0, low, np.inf))
        weights = empty(low, (low.size, 2 if is_complex else 1), np.float64)
        weights[...] = 1 / xp.maximum(low, smoothest / TUNING.null_weight).reshape(-1, 1)
        weighted = self.B * weights.reshape(-1)
        gram = weighted @ cast(self.B, np.float64).T
        if past.ridge:
            gram += past.ridge * cast(self.Z @ self.Z.T, np.float64)
        inverse = device_of(low).put(_stable_inverse(to_host(gram)))
        self.solver = cast(-inverse @ weighted, self.B.dtype)
        self.c: Array = None

    def __call__(self, e: Array) -> Array:
        spectrum = COSINE.forward(e, e.ndim, True)
        low = copied(spectrum[self.past.box])
        self.c = self.solver @ reals(low)
        combine(1.0, reals(low), 1.0, self.c @ self.B, out=reals(low))
        spectrum[self.past.box] = low
        divide_spectrum(spectrum, None, 0.0, self.eigenvalues, self.eigenvalues)
        return COSINE.inverse(spectrum, e.ndim, True)

    def change(self) -> Array:
        """Zc, for the last e."""
        return self.past.as_measurements(self.c @ self.Z)


def _stable_inverse(gram: Array) -> Array:
    """Without the directions that single precision cannot tell apart."""
    diagonal = np.diag(gram)
    if not (np.isfinite(gram).all() and diagonal.any()):
        return np.zeros_like(gram)
    scales = (diagonal > 0) / np.sqrt(diagonal + (diagonal <= 0))
    scales = np.outer(scales, scales)
    return scales * np.linalg.pinv(scales * gram, 1e-9, hermitian=True)
