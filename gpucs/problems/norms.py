"""The norms whose sum is the lasso's prior: of single entries, or of groups of them.

Sums, means and sizes have a value for every entry, which the entries of a group share.
"""

import numpy as np

from gpucs.backend import (
    Array,
    Constant,
    Device,
    Scalar,
    cast,
    is_complex,
    linalg,
    namespace,
    to_host,
)
from gpucs.primitives.vectors import dot, shrink


class Norms:
    """Each entry is alone."""

    grouped = False

    def is_polyhedral(self, x: Array) -> bool:
        """Whether the prior is linear for as long as x keeps its signs."""
        return not (self.grouped or is_complex(x))

    def sums(self, values: Array) -> Array:
        return values

    def means(self, values: Array) -> Array:
        return values

    def sizes(self, x: Array) -> Array:
        return abs(x)

    def inner(self, x: Array, y: Array) -> Array:
        return self.sums((x.conj() * y).real)

    def pressure(self, correlation: Array, nonneg: bool) -> Array:
        """How hard the data pushes away from zero."""
        xp = namespace(correlation)
        return self.sizes(xp.maximum(correlation, 0.0) if nonneg else correlation)

    def total(self, x: Array, weights: Array) -> Scalar:
        """The prior."""
        return dot(self.sizes(x), weights)

    def shrink(self, x: Array, scale: Scalar, weights: Array, nonneg: bool = False) -> Array:
        """The proximal map of scale times the prior."""
        return shrink(x, scale, weights, nonneg)

    def among(self, indices: Array, device: Device) -> "Norms":
        """The norms of these entries of the flat x, which split no group."""
        return self

    def together(self, indices: Array) -> Array:
        """Whether each pair of these entries shares a norm."""
        return indices[:, None] == indices


class Groups(Norms):
    """`labels` is on the host, with one for each entry of x."""

    grouped = True

    def __init__(self, labels: Array, device: Device) -> None:
        _, labels, counts = np.unique(labels.reshape(-1), return_inverse=True, return_counts=True)
        order, starts = np.argsort(labels, kind="stable"), np.cumsum([0, *counts])
        parts = np.ones(labels.size), cast(order, np.int32), cast(starts, np.int32)
        self._members = Constant(linalg.csr(*parts, (counts.size, labels.size)))
        self._labels, self._shares = device.put(labels), Constant(1 / counts[labels])

    def sums(self, values: Array) -> Array:
        totals = self._members.like(values) @ cast(values, values.dtype).reshape(-1)
        return namespace(values).take(totals, self._labels, axis=0).reshape(values.shape)

    def means(self, values: Array) -> Array:
        return self.sums(values * self._shares.like(values).reshape(values.shape))

    def sizes(self, x: Array) -> Array:
        return self.inner(x, x) ** 0.5

    def total(self, x: Array, weights: Array) -> Scalar:
        return dot(self.sizes(x) * self._shares.like(x).reshape(x.shape), weights)

    def shrink(self, x: Array, scale: Scalar, weights: Array, nonneg: bool = False) -> Array:
        x = namespace(x).maximum(x, 0.0) if nonneg else x
        sizes = self.sizes(x)
        return x * (shrink(sizes, scale, weights) / (sizes + (sizes == 0)))

    def among(self, indices: Array, device: Device) -> Norms:
        return Groups(to_host(self._labels[indices]), device)

    def together(self, indices: Array) -> Array:
        return super().together(self._labels[indices])
