"""The span of a few columns of an operator, however nearly dependent they are."""

from gpucs.backend import Array, cast, linalg, namespace, to_host
from gpucs.operators import Operator

MOST_COLUMNS, MOST_ENTRIES = 256, 2**24


class Span:
    """From the SVD of the columns that `chosen` marks, each scaled to unit length."""

    def __init__(self, A: Operator, chosen: Array, b: Array) -> None:
        self.shape, self.xp = A.ishape, (xp := namespace(b))
        self.indices = xp.nonzero(chosen.reshape(-1))[0]
        columns = self._read(A, b)
        lengths = xp.sqrt(xp.sum(abs(columns) ** 2, axis=0))
        lengths += lengths == 0
        U, s, Vh = linalg.checked("svd", columns / lengths, full_matrices=False)
        rank = int(xp.sum(s > 16 * A.rounding * s[0]))
        self.basis = cast(U[:, :rank], b.dtype)
        self.condition = float(s[0] / s[rank - 1]) if rank else 1.0
        self._mix = Vh[:rank].conj().T / s[:rank] / lengths[:, None]

    @staticmethod
    def of(A: Operator, chosen: Array, b: Array) -> "Span | None":
        """None if the columns are too many. `b` is a vector of measurements."""
        count = int(namespace(b).sum(chosen))
        few = count <= MOST_COLUMNS and count * b.size <= MOST_ENTRIES
        return Span(A, chosen, b) if few and not A.real_domain else None

    def _read(self, A: Operator, b: Array) -> Array:
        if A.matrix is not None:
            columns = A.matrix.entries(b)[:, self.indices]
            return cast(columns.toarray() if A.matrix.sparse else columns, b.dtype)
        columns = self.xp.empty((b.size, self.indices.size), dtype=b.dtype)
        for k, index in enumerate(to_host(self.indices).tolist()):
            unit = self.xp.zeros(A.ishape, dtype=b.dtype)
            unit.reshape(-1)[index] = 1
            columns[:, k] = A.forward(unit).reshape(-1)
        return columns

    def fit(self, r: Array) -> Array:
        """The x on these columns alone whose Ax is nearest to r."""
        x = self.xp.zeros(self.shape, dtype=self.basis.dtype)
        x.reshape(-1)[self.indices] = self._mix @ (self.basis.conj().T @ r.reshape(-1))
        return x

    def rest(self, r: Array) -> Array:
        """The part of r, or of each column of a matrix, that is orthogonal to the span."""
        flat = r.reshape(len(self.basis), -1)
        return (flat - self.basis @ (self.basis.conj().T @ flat)).reshape(r.shape)
