"""Gauges: convex functions with J(tx) = t·J(x), each known by its proximal map alone."""

from gpucs.backend import Array, cast, linalg, namespace, real_type
from gpucs.linear.partial_svd import PartialSVD
from gpucs.primitives.vectors import norm
from gpucs.problems.norms import Norms


class Gauge:
    def prox(self, v: Array, t: float, accuracy: float) -> Array:
        """The x that minimises t·J(x) + ½‖x − v‖², to a relative `accuracy` if it is iterative."""
        raise NotImplementedError

    def size(self, x: Array) -> float:
        """The norm of x of which τ should be ten times, for the augmented model to be exact."""
        return norm(x)


class L1(Gauge):
    """The sum of the norms of entries, or of groups of them."""

    _ones: Array = None

    def __init__(self, norms: Norms | None = None) -> None:
        self.norms = norms or Norms()

    def prox(self, v: Array, t: float, accuracy: float) -> Array:
        if self._ones is None:
            self._ones = namespace(v).ones(v.shape, dtype=real_type(v.dtype))
        return self.norms.shrink(v, t, self._ones)

    def size(self, x: Array) -> float:
        return float(namespace(x).max(self.norms.sizes(x)))


class Nuclear(Gauge):
    def __init__(self) -> None:
        self.svd = PartialSVD()

    def prox(self, v: Array, t: float, accuracy: float) -> Array:
        return cast(self.svd.shrink(v, t, accuracy, v).dense(), v.dtype)

    def size(self, x: Array) -> float:
        return float(linalg.checked("svd", x, full_matrices=False)[1][0])


class LowRankPlusSparse(Gauge):
    """‖x[0]‖* + λ‖x[1]‖₁."""

    def __init__(self, lam: float) -> None:
        self.lam, self.nuclear, self.l1 = lam, Nuclear(), L1()

    def prox(self, v: Array, t: float, accuracy: float) -> Array:
        parts = self.nuclear.prox(v[0], t, accuracy), self.l1.prox(v[1], t * self.lam, accuracy)
        return namespace(v).stack(parts)
