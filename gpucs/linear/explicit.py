"""Reading an operator out as a real sparse matrix on the host.

A complex vector counts as real, with its two parts side by side.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs.backend import Array, cast, device_of, to_host
from gpucs.operators import Operator
from gpucs.primitives.vectors import reals

MOST_ENTRIES = 2**24
PERIODS = 1, 5, 13, 61  # primes, so that one of them suits the width of a plane
NOISE = 1e-14  # of the largest value in a product, as FFTs leave it


def read(B: Operator, zero: Array, products: int) -> Any:
    """B on arrays like `zero`, or None if that takes too many products or entries."""
    if B.matrix is not None:
        return _on_reals(B.matrix.entries(B.matrix.home), zero.dtype.kind == "c")

    def apply(v: Array) -> Array:
        x = device_of(zero).put(v.view(zero.dtype).reshape(zero.shape))
        return reals(cast(image := to_host(B.forward(x)), np.result_type(image, np.float64)))

    size = reals(zero).size
    places = np.arange(size)
    if size <= 4 * PERIODS[-1]:
        return _by_colours(apply, places)
    probe = np.random.default_rng(0).standard_normal(size)
    wanted, reach = apply(probe), _large(apply(1.0 * (places == size // 2))).size
    for period in (p for p in PERIODS if reach <= 4 * p):
        whole = size - size % period  # the rest get colours of their own, in case B wraps round
        found = _by_colours(
            apply, np.where(places < whole, places % period, places - whole + period)
        )
        if found is not None and np.allclose(found @ probe, wanted, 0, 1e-9 * abs(wanted).max()):
            return found
    return _by_colours(apply, places) if size <= products and size * reach <= MOST_ENTRIES else None


def _by_colours(apply: Callable[[Array], Array], colours: Array) -> Any:
    """The columns of one colour share a product, which is right if no row of B holds two of them.

    A second product, with each column times its index, shows which one a row holds.
    """
    import scipy.sparse

    found, count = [], 0
    for colour in range(colours.max() + 1):
        teeth, comb = np.flatnonzero(colours == colour), 1.0 * (colours == colour)
        image = apply(comb)
        rows = _large(image)
        which = np.zeros(rows.size, int)
        if teeth.size > 1:
            comb[teeth] = np.arange(teeth.size)
            which = np.rint(apply(comb)[rows] / image[rows]).clip(0, teeth.size - 1).astype(int)
        found.append((image[rows], rows, teeth[which]))
        if (count := count + rows.size) > MOST_ENTRIES:
            return None
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(image.size, colours.size))


def _large(image: Array) -> Array:
    return np.flatnonzero(abs(image) > NOISE * abs(image).max())


def _on_reals(entries: Any, complex_x: bool) -> Any:
    import scipy.sparse

    if getattr(entries, "nnz", math.prod(entries.shape)) > MOST_ENTRIES:
        return None
    M = scipy.sparse.csr_array(to_host(entries)).astype(np.result_type(entries.dtype, np.float64))
    if not complex_x and M.dtype.kind != "c":
        return M
    same, turned = (np.array(m)[:, : 1 + complex_x] for m in ([[1, 0], [0, 1]], [[0, -1], [1, 0]]))
    both = scipy.sparse.kron(M.real, same, "csr") + scipy.sparse.kron(M.imag, turned, "csr")
    return scipy.sparse.csr_array(both)
