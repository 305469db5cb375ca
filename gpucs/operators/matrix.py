"""Explicit dense and sparse matrices."""

from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import (
    Array,
    Constant,
    cast,
    device_of,
    is_complex,
    is_sparse,
    namespace,
    real_type,
    to_host,
    with_precision,
)
from gpucs.operators.base import Operator
from gpucs.primitives import columns

# Entries widened at a time when single-precision data meets a double-precision vector.
WIDEN_ENTRIES = 2**18


class Matrix(Operator):
    """A dense or sparse matrix. A floating-point one in C or Fortran order is not copied."""

    def __init__(self, matrix: Any, name: str = "A") -> None:
        self.sparse = is_sparse(matrix)
        matrix = matrix if self.sparse else checks.raw_array(name, matrix)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(
                f"{name} has shape {matrix.shape}; pass a matrix with a row for each measurement "
                "and a column for each unknown, or an operator."
            )
        if self.sparse and matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()
        # What is stored runs along its rows, so a column-major matrix is stored as its transpose.
        self.transposed = matrix.format == "csc" if self.sparse else matrix.flags.f_contiguous
        with device_of(matrix).active():
            dtype = checks.working_type(name, matrix.dtype)
            stored = cast(matrix.T if self.transposed else matrix, dtype)
            self._stored = Constant(stored)
            self.column_squares = Constant(self._column_squares(name, stored))
        self.oshape, self.ishape = ((int(n),) for n in matrix.shape)
        self.is_complex, self.precision = dtype.kind == "c", real_type(dtype)

    @property
    def matrix(self) -> "Matrix":
        return self  # as an attribute it would be a cycle, and keep the entries alive

    @property
    def home(self) -> Array:
        """An array on the device where the matrix was given."""
        return self._stored.array

    def _column_squares(self, name: str, stored: Array) -> Array:
        axis = int(self.transposed)
        if self.sparse:
            squared = with_precision(stored, np.float64).copy()
            squared.sum_duplicates()
            xp = namespace(squared.data)
            squared.data = squared.data * xp.conj(squared.data)
            sums = ((squared if axis else squared.T) @ xp.ones(stored.shape[axis])).real
        else:
            sums = columns.squares(stored, axis)
        if not bool(namespace(sums).isfinite(sums.max())):
            bad = np.flatnonzero(~np.isfinite(to_host(sums)))
            raise ValueError(
                f"{name} must be finite, but column {bad[0]} holds NaN or infinity, or overflows "
                "when squared. Remove or replace those entries."
            )
        return cast(sums, np.float64)

    def forward(self, x: Array) -> Array:
        return self._times(x, self.transposed)

    def adjoint(self, y: Array) -> Array:
        if self.is_complex:
            return self._times(y.conj(), not self.transposed).conj()
        return self._times(y, not self.transposed)

    def _times(self, v: Array, transpose: bool) -> Array:
        if is_complex(v) and not self.is_complex:  # a mixed product would copy the matrix
            real, imaginary = (cast(part, part.dtype) for part in (v.real, v.imag))
            return self._times(real, transpose) + 1j * self._times(imaginary, transpose)
        rows, size = self._stored.array.shape
        narrower = self.precision == np.float32 and real_type(v.dtype) == np.float64
        if self.sparse or not narrower or rows * size <= 4 * WIDEN_ENTRIES:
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

    def columns(self, indices: Array) -> Any:
        """A copy of these columns, as the rows of a dense or sparse matrix."""
        stored = self._stored.like(indices, convert=False)
        if self.sparse:
            return stored[indices] if self.transposed else stored[:, indices].T
        if self.transposed:
            return namespace(stored).take(stored, indices, axis=0)
        return namespace(stored).take(stored, indices, axis=1).T

    def rows(self, keep: Array) -> Operator:
        keep = device_of(self.home).put(keep)
        return Matrix(self.entries(keep)[namespace(keep).nonzero(keep)[0]])
