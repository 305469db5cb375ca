"""Matrix completion and robust PCA beside their textbook iterations."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import gpucs
from bench.common import in_new_process, ladder, peak_bytes, race, relative, table, trace


def _low_rank(n, rank, rng):
    return rng.standard_normal((n, rank)), rng.standard_normal((rank, n))


def _shrink_singular_values(Y, threshold):
    U, s, Vh = np.linalg.svd(Y, full_matrices=False)
    rank = np.count_nonzero(s > threshold)
    return (U[:, :rank] * (s[:rank] - threshold)) @ Vh[:rank]


def _plain_svt(M, seen, callback):
    """The paper's iteration at its τ and nearly its largest step, from where x leaves zero."""
    tau = 4 * np.linalg.norm(M * seen) / seen.mean()
    Y = M * seen * (tau / np.linalg.norm(M * seen, 2))
    while True:
        callback(X := _shrink_singular_values(Y, tau))
        Y += 1.9 * seen * (M - X)


def _large(seed, device):
    rng, n = np.random.default_rng(seed), 10_000
    left, right = _low_rank(n, 10, rng)
    columns = [np.flatnonzero(rng.random(n) < 0.02) for _ in range(n)]
    values = np.concatenate([left[row] @ right[:, c] for row, c in enumerate(columns)])
    M = sp.csr_array((values, np.concatenate(columns), np.cumsum([0, *map(len, columns)])))
    result = gpucs.complete_matrix(M, tol=1e-4, device=device)
    U, s, Vh = result.factors
    error = relative((U[:500] * s) @ Vh, left[:500] @ right)
    return result.iterations, result.seconds, error, peak_bytes() / 1e9


def completion(setting):
    """Rank 10: 1000×1000 from 12% of its entries, and 10,000×10,000 from 2%."""
    rng = setting.rng()
    M, seen = np.matmul(*_low_rank(1000, 10, rng)), rng.random((1000, 1000)) < 0.12
    error = partial(relative, b=M)
    ours = ladder(
        lambda tol: gpucs.complete_matrix(M, seen, tol=tol).x, error, (1e-2, 5e-5, 2e-5, 1e-5), 1e-4
    )
    plain = trace(partial(_plain_svt, M, seen), error, 1e-4, 15 * ours[-1][0])
    race(setting, "completion", {"gpucs": ours, "plain iteration, full SVD": plain}, 1e-4)
    row = in_new_process(_large, setting.seed, setting.device)
    table(("", "steps", "seconds", "error", "whole process, GB"), [("10,000×10,000", *row)])


def _inexact_alm(D, callback):
    """Lin, Chen and Ma's method, with its usual parameters."""
    lam, top = max(D.shape) ** -0.5, np.linalg.norm(D, 2)
    Y, L, mu = D / max(top, np.abs(D).max() / lam), 0 * D, 1.25 / top
    while True:
        S = D - L + Y / mu
        S -= np.clip(S, -lam / mu, lam / mu)
        callback(L := _shrink_singular_values(D - S + Y / mu, 1 / mu))
        Y, mu = Y + mu * (D - L - S), min(1.5 * mu, 1.25e7 / top)


def pca(setting):
    """500×500 of rank 25, with 5% of its entries spoilt."""
    rng = setting.rng()
    L = np.matmul(*_low_rank(500, 25, rng))
    D, error = (
        L + (rng.random(L.shape) < 0.05) * rng.uniform(-20, 20, L.shape),
        partial(relative, b=L),
    )
    ours = ladder(lambda tol: gpucs.robust_pca(D, tol=tol).x, error, (1e-3, 1e-4, 1e-5, 1e-6))
    theirs = min(
        (trace(partial(_inexact_alm, D), error, 1e-6, 30) for _ in range(2)), key=lambda t: t[-1]
    )
    race(setting, "robust PCA", {"gpucs": ours, "inexact ALM": theirs}, 1e-6)
