"""The subspace that the patches of a calibration block span, on the device of the block."""

import math

import numpy as np

from gpucs.backend import Array, Shape, cast, device_of, linalg, namespace, on_host, to_host

THRESHOLD = 0.02  # of the largest singular value, below which a patch is noise
SMALL = 600  # rows of a Gram matrix, up to which all its eigenvectors are found
FIRST_RANK, SPARE = 128, 0.75  # that is tried, and the share of it that the signal may fill
SUBSPACE_STEPS = 3


def convolution(block: Array, patch: Shape) -> tuple[Array, float]:
    """The projector onto the subspace, averaged over its shifts, as (coil, coil, lags...).

    Also the noise's level over the threshold. Near one, noise enters the subspace too.
    """
    xp, coils, dims = namespace(block), len(block), len(patch)
    basis, noise = _basis(block / (float(xp.max(abs(block))) or 1.0), patch)
    projector = (basis @ basis.conj().T).reshape(*patch, coils, *patch, coils)
    projector = xp.moveaxis(projector, dims, -2)
    lags = xp.zeros((*(2 * p - 1 for p in patch), coils, coils), dtype=np.complex64)
    for tap in np.ndindex(patch):
        window = (slice(p - 1 - t, 2 * p - 1 - t) for p, t in zip(patch, tap, strict=True))
        lags[*window] += projector[*[slice(None)] * dims, *tap]
    return xp.moveaxis(lags, (-2, -1), (0, 1)) / math.prod(patch), noise


def _basis(block: Array, patch: Shape) -> tuple[Array, float]:
    """Orthonormal columns, whose rows are a patch's samples and within each the coils."""
    size = len(block) * math.prod(patch)
    count = math.prod(n - p + 1 for n, p in zip(block.shape[1:], patch, strict=True))
    if count < size and count <= SMALL:  # the smaller Gram matrix will do
        M = _shifted(block, patch).reshape(size, count)
        squares, vectors = _strong(gram := M.conj().T @ M)
        vectors = M @ vectors / squares**0.5
    elif size <= SMALL:
        squares, vectors = _strong(gram := _gram(block, patch))
    else:
        squares, vectors = _leading(gram := _gram(cast(block, np.complex64), patch))
    xp, spare = namespace(block), min(size, count) - len(squares)
    rest = float(xp.sum(gram.reshape(-1)[:: len(gram) + 1].real) - xp.sum(squares))
    if not (spare and len(squares)):
        return vectors, 1.0
    return vectors, (max(rest, 0) / spare / float(squares[0])) ** 0.5 / THRESHOLD


def _shifted(block: Array, patch: Shape) -> Array:
    """For each sample of a patch along the last axes, that sample of all the patches."""
    counts = [n - p + 1 for n, p in zip(block.shape[-len(patch) :], patch, strict=True)]
    windows = (map(slice, tap, np.add(tap, counts).tolist()) for tap in np.ndindex(patch))
    return namespace(block).stack([block[..., *window] for window in windows])


def _gram(block: Array, patch: Shape) -> Array:
    """MMᴴ, where M has a column for each patch.

    Neighbouring patches share planes of the block, so each pair of planes is multiplied once.
    """
    xp, (depth, *rest), count = namespace(block), patch, block.shape[1]
    planes = xp.moveaxis(_shifted(block[..., None], (*rest, 1)), 2, 0)
    planes = planes.reshape(count, side := len(block) * math.prod(rest), -1)
    adjoints = planes.conj().swapaxes(1, 2)
    gram = xp.zeros((depth, side, depth, side), dtype=block.dtype)
    for lag in range(depth):
        products = planes[lag:] @ adjoints[: count - lag]
        for tap in range(depth - lag):
            total = xp.sum(products[tap : tap + count - depth + 1], axis=0)
            gram[tap + lag, :, tap], gram[tap, :, tap + lag] = total, total.conj().T
    return gram.reshape(depth * side, -1)


def _strong(gram: Array) -> tuple[Array, Array]:
    """Its eigenvalues that are not noise, and their vectors."""
    if on_host(gram):
        squares, vectors = (part[..., ::-1] for part in np.linalg.eigh(gram))
    else:
        vectors, squares, _ = linalg.checked("svd", gram, full_matrices=False)
    values = to_host(squares)
    rank = int(np.sum(values > THRESHOLD**2 * values[0]))
    return squares[:rank], cast(vectors[:, :rank], gram.dtype)


def _leading(gram: Array) -> tuple[Array, Array]:
    """The same by subspace iteration, whose cost is only the square of the coils' count.

    How many there are depends on the object and on how smooth the maps are, not on the coils.
    """
    xp, size, rank = namespace(gram), len(gram), FIRST_RANK
    columns = np.random.default_rng(0).permutation(size)
    Q = gram[:, :0]
    while 2 * rank <= size:
        more = xp.take(gram, device_of(gram).put(columns[Q.shape[1] : rank]), axis=1)
        Q = xp.linalg.qr(gram @ xp.concat([Q, more], axis=1))[0]
        if len(_strong(Q.conj().T @ gram @ Q)[0]) <= SPARE * rank:
            for _ in range(SUBSPACE_STEPS - 1):
                Q = xp.linalg.qr(gram @ Q)[0]
            squares, vectors = _strong(Q.conj().T @ gram @ Q)
            return squares, Q @ vectors
        rank *= 2
    return _strong(gram)
