"""Explicit dense and sparse matrices."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Constant,
    by_parts,
    cast,
    device_of,
    is_complex,
    is_sparse,
    linalg,
    namespace,
    on_host,
    real_type,
    to_host,
    with_precision,
)
from gpucs.operators.base import Operator
from gpucs.primitives import columns, sparse_rows

# Entries widened at a time when single-precision data meets a double-precision vector.
WIDEN_ENTRIES = 2**18


class Matrix(Operator):
    """A dense or sparse matrix. A floating-point one in C or Fortran order is not copied.

    Checking the entries takes a pass over them. If that is `deferred`, it waits for the first
    product with Aᴴ, which shares the pass, or for the first use of `column_squares`.
    """

    def __init__(self, matrix: Any, name: str = "A", deferred: bool = False) -> None:
        self.sparse = self.reentrant = is_sparse(matrix)  # BLAS has threads of its own
        matrix = matrix if self.sparse else checks.raw_array(name, matrix)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(
                f"{name} has shape {matrix.shape}; pass a matrix with a row for each measurement "
                "and a column for each unknown, or an operator."
            )
        if self.sparse and matrix.format not in ("csr", "csc"):
            with device_of(matrix).active():
                matrix = matrix.tocsr()
        # What is stored runs along its rows, so a column-major matrix is stored as its transpose.
        self.transposed = matrix.format == "csc" if self.sparse else matrix.flags.f_contiguous
        with device_of(matrix).active():
            dtype = checks.working_type(name, matrix.dtype)
            stored = cast(matrix.T if self.transposed else matrix, dtype)
        self._stored, self._name = Constant(stored), name
        self._squares: Constant | None = None
        self.oshape, self.ishape = ((int(n),) for n in matrix.shape)
        self.is_complex, self.precision = dtype.kind == "c", real_type(dtype)
        if not deferred:
            self.column_squares()

    @property
    def matrix(self) -> "Matrix":
        return self  # as an attribute it would be a cycle, and keep the entries alive

    @property
    def home(self) -> Array:
        """An array on the device where the matrix was given."""
        return self._stored.array

    def column_squares(self) -> Constant:
        if self._squares is not None:
            return self._squares
        stored, axis = self._stored.array, int(self.transposed)
        with device_of(stored).active():
            if not self.sparse:
                return self._accept(columns.squares(stored, axis))
            squared = with_precision(stored, np.float64).copy()
            squared.sum_duplicates()
            xp = namespace(squared.data)
            squared.data = squared.data * xp.conj(squared.data)
            sums = (squared if axis else squared.T) @ xp.ones(stored.shape[axis])
            return self._accept(sums.real)

    def _accept(self, sums: Array) -> Constant:
        if not bool(namespace(sums).isfinite(sums.max())):
            bad = np.flatnonzero(~np.isfinite(to_host(sums)))
            raise ValueError(
                f"{self._name} must be finite, but column {bad[0]} holds NaN or infinity, or "
                "overflows when squared. Remove or replace those entries."
            )
        self._squares = Constant(cast(sums, np.float64))
        return self._squares

    def forward(self, x: Array) -> Array:
        return self._times(x, self.transposed)

    def adjoint(self, y: Array) -> Array:
        stored = self._stored.array
        plain = not (self.sparse or self.is_complex) and y.dtype == np.float64
        if self._squares is None and plain and on_host(y) and on_host(stored):
            sums, product = columns.squares_and_product(stored, int(self.transposed), y)
            self._accept(sums)
            return product
        self.column_squares()
        if self.is_complex:
            return self._times(y.conj(), not self.transposed).conj()
        return self._times(y, not self.transposed)

    def _times(self, v: Array, transpose: bool) -> Array:
        if is_complex(v) and not self.is_complex:  # a mixed product would copy the matrix
            return by_parts(lambda part: self._times(part, transpose), v)
        rows, size = self._stored.array.shape
        narrower = self.precision == np.float32 and real_type(v.dtype) == np.float64
        if self.sparse:
            stored = self._stored.like(v)
            return sparse_rows.product(stored, cast(v, stored.dtype), transpose)
        if not narrower or rows * size <= 4 * WIDEN_ENTRIES:
            stored = self._stored.like(v)
            return (stored.T if transpose else stored) @ cast(v, stored.dtype)
        stored = self._stored.like(v, convert=False)
        step = max(1, WIDEN_ENTRIES // size, rows // 256)
        parts = [slice(start, start + step) for start in range(0, rows, step)]
        if transpose:
            return sum(v[part] @ with_precision(stored[part], v.dtype) for part in parts)
        return namespace(v).concat([with_precision(stored[part], v.dtype) @ v for part in parts])

    def entries(self, like: Array) -> Any:
        """The matrix as it is stored, on the device of `like`. Never write to it."""
        stored = self._stored.like(like, convert=False)
        return stored.T if self.transposed else stored

    def columns(self, indices: Array, out: Array = None) -> Any:
        """These columns as rows: a sparse matrix, or for a dense one `out`."""
        stored = self._stored.like(indices, convert=False)
        if self.sparse:
            return stored[indices] if self.transposed else stored[:, indices].T
        columns.gather(stored, indices, 0 if self.transposed else 1, out)
        return out

    def weighted(self, roots: Array) -> Operator:
        """A copy in double precision, so that nothing is rounded."""
        entries = with_precision(self.entries(roots), np.float64)
        if not self.sparse:
            return Matrix(entries * roots[:, None])
        places = namespace(roots).arange(roots.size + 1, dtype=np.int32)
        return Matrix(linalg.csr(roots, places[:-1], places, (roots.size,) * 2) @ entries)

    def rows(self, keep: Array) -> Operator:
        with (device := device_of(self.home)).active():
            keep = device.put(keep)
            return Matrix(self.entries(keep)[namespace(keep).nonzero(keep)[0]])
