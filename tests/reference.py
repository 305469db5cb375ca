"""Answers from elsewhere: dense matrices, NumPy's own differences, and Clarabel."""

import warnings

import cvxpy as cp
import numpy as np


def dense(apply, shape):
    units = np.eye(np.prod(shape, dtype=int))
    return np.column_stack([np.ravel(apply(unit.reshape(shape))) for unit in units])


def gradient_blocks(shape):
    """One dense matrix of forward differences for each axis."""
    blocks = []
    for axis, n in enumerate(shape):
        along = np.eye(n, k=1) - np.eye(n)
        along[-1] = 0
        before, after = (np.eye(np.prod(s, dtype=int)) for s in (shape[:axis], shape[axis + 1 :]))
        blocks.append(np.kron(np.kron(before, along), after))
    return blocks


def total_variation(shape, isotropic=True, spacing=None, channel_axis=None):
    blocks, pixels = gradient_blocks(shape), np.arange(np.prod(shape)).reshape(shape)
    channels = [pixels] if channel_axis is None else np.moveaxis(pixels, channel_axis, 0)
    if channel_axis is not None:
        del blocks[channel_axis]
    steps = zip(blocks, spacing or [1] * len(blocks), strict=True)
    axes = [[block[c.ravel()] / h for c in channels] for block, h in steps if h < np.inf]

    def group(rows, x):
        parts = [row @ x for row in rows]
        if x.is_complex():
            parts = [*map(cp.real, parts), *map(cp.imag, parts)]
        return cp.sum(cp.norm(cp.vstack(parts), axis=0))

    return lambda x: sum(group(rows, x) for rows in ([sum(axes, [])] if isotropic else axes))


def squares(A, b, weights=1.0):
    roots = np.sqrt(np.broadcast_to(weights, np.shape(b))).ravel()
    return lambda x: cp.sum_squares((roots[:, None] * A) @ x - roots * np.ravel(b)) / 2


def likelihood(A, counts, background):
    """Kullback and Leibler's divergence of the counts from their mean."""
    counts, background = (np.ravel(v) for v in np.broadcast_arrays(counts, background))
    lit = counts > 0

    def misfit(x):
        mean = A @ x + background
        return cp.sum(cp.kl_div(counts[lit], mean[lit])) + (~lit) @ mean

    return misfit


def weighted_l1(weights=1.0):
    return lambda x: cp.sum(cp.multiply(weights, cp.abs(x)))


def group_norms(labels, weights=None):
    weights = np.ones(len(labels)) if weights is None else weights
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return lambda x: sum(weights[each[0]] * cp.norm(x[each]) for each in members)


def least(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def assert_certified(result, A, b, lam, prior, tol=None, nonneg=False, misfit=None):
    """`objective` is that of x, `gap` bounds its true error, and with `tol` it has converged."""
    x = cp.Variable(A.shape[1], complex=np.iscomplexobj(result.x))
    objective = (misfit or squares(A, b))(x) + lam * prior(x)
    best = least(objective, [x >= 0] if nonneg else [])
    x.value = result.x.ravel().astype(np.result_type(result.x, float))
    assert np.isclose(result.objective, objective.value, rtol=1e-7, atol=0)
    assert -1e-7 <= 1 - best / objective.value <= result.gap + 1e-8
    assert not nonneg or result.x.min() >= 0
    assert tol is None or (result.converged and result.gap <= tol)


def steps_image(shape, rng):
    """Piecewise constant, with a little noise."""
    levels = rng.integers(0, 3, [-(-n // 4) for n in shape]).astype(float)
    image = np.kron(levels, np.ones([4] * len(shape)))[tuple(map(slice, shape))]
    return image + 0.1 * rng.standard_normal(shape)


def spikes(rng, m=30, n=70, k=5):
    """A, b, and a λ that is a twentieth of the largest."""
    A = rng.standard_normal((m, n)) / np.sqrt(m)
    b = A[:, :k] @ rng.standard_normal(k) + 0.01 * rng.standard_normal(m)
    return A, b, 0.05 * np.abs(A.T @ b).max()


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)
