"""Products with A and Aᵀ, on the problems of Karimi's thesis."""

from functools import partial
from unittest import mock

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

import gpucs
from bench.common import table
from bench.sparse import orthonormal_rows, spikes, value


class _Reached(Exception):
    pass


def _products(A, b, lam, solver, good, limit=20_000):
    """Products with A and Aᵀ until `good(x, Ax)` holds for a vector that A is applied to."""
    calls = []

    def forward(x):
        calls.append(1)
        if good(x, image := A @ x) or len(calls) > limit:
            raise _Reached
        return image

    operator = LinearOperator(A.shape, forward, lambda y: calls.append(1) or A.T @ y, dtype=float)
    try:
        solver(operator)
    except _Reached:
        return len(calls) if len(calls) <= limit else f"over {limit}"
    return f"stops short at {len(calls)}"


def _compare(A, b, lam, methods, limit):
    """As in the thesis, IMRO-2D runs to a subgradient of 1e-6, and the others to its objective."""
    import spgl1

    values = []

    def stationary(x, image):
        values.append(np.sum((image - b) ** 2) / 2 + lam * np.abs(x).sum())
        if len(values) > 1 and values[-1] - best.objective > 1e-8 * best.objective:
            return False
        pull = A.T @ (b - image)
        return (
            np.linalg.norm(np.where(x, pull - lam * np.sign(x), pull - np.clip(pull, -lam, lam)))
            <= 1e-6
        )

    def as_low(x, image):
        return np.sum((image - b) ** 2) / 2 + lam * np.abs(x).sum() <= goal

    def ours(method):
        return lambda op: gpucs.lasso(op, b, lam, method=method, tol=1e-16, device="cpu")

    best = gpucs.lasso(A, b, lam, tol=1e-10)
    counts = [_products(A, b, lam, ours("imro2d"), stationary, limit)]
    goal = max(min(values), best.objective) * (1 + 1e-13)
    counts += [_products(A, b, lam, ours(method), as_low, limit) for method in methods]
    counts.append(_automatic(A, b, lam, goal, limit))
    tight = {"opt_tol": 1e-14, "iter_lim": limit}
    for solver, given in (
        (spgl1.spg_bpdn, np.linalg.norm(A @ best.x - b)),
        (spgl1.spg_lasso, np.abs(best.x).sum()),
    ):
        run = partial(lambda solver, given, op: solver(op, b, given, **tight), solver, given)
        counts.append(_products(A, b, lam, run, as_low, limit))
    return counts


def _automatic(A, b, lam, goal, limit):
    """Its CG steps never apply A to x, so x is read at checks, which take no product."""

    def done(result):
        return value(A, b, lam, result.x) <= goal or result.matvecs > limit

    operator = LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=float)
    with mock.patch("gpucs.methods.sparse.proximal.CHECK_EVERY", 1):
        result = gpucs.lasso(operator, b, lam, tol=1e-16, callback=done, device="cpu")
    if result.matvecs > limit:
        return f"over {limit}"
    return result.matvecs if done(result) else f"stops short at {result.matvecs}"


COLUMNS = "IMRO-2D", "IMRO-1D", "FISTA", '"auto"', "spgl1, given σ", "given ‖x‖₁"


def thesis(setting):
    """Tables 5.2 and 5.4 of Karimi's thesis: products on 2500×10000, with 100 spikes."""
    rng, rows = setting.rng(), []
    G = rng.standard_normal((2500, 10000))
    matrices = {"orthonormal": orthonormal_rows(2500, 10000, rng), "Gaussian": G / 100}
    matrices["condition 1e3"] = orthonormal_rows(2500, 10000, rng, 1e3) * 4
    for name, kind, decades, lam, printed in (
        ("5.2, 1", "orthonormal", 0, 0.5, "138, 214"),
        ("5.2, 2", "orthonormal", 0, 0.05, "120, 220"),
        ("5.2, 3", "orthonormal", 3, 0.5, "267, 347"),
        ("5.2, 4", "orthonormal", 3, 0.1, "474, 796"),
        ("5.4, 1", "Gaussian", 0, 0.5, "103, 232"),
        ("5.4, 2", "Gaussian", 3, 0.5, "253, 392"),
        ("5.4, 3", "Gaussian", 0, 0.1, "136, 242"),
        ("5.4, 4", "Gaussian", 3, 0.1, "394, 616"),
        ("5.4, 5", "condition 1e3", 0, 0.1, "277, none"),
        ("5.4, 6", "condition 1e3", 3, 0.1, "538, 1292"),
    ):
        A = matrices[kind]
        counts = _compare(A, A @ spikes(10000, 100, rng, decades), lam, ("imro1d", "fista"), 1500)
        rows.append((name, kind, 10**decades, lam, printed, *counts))
    table(("table, row", "A", "range", "λ", "printed 2D, 1D", *COLUMNS), rows)


def sparco(setting):
    """Products on Sparco's problems 5, 9, 10 and 11, rebuilt from their definitions, λ = 0.1."""
    rng = setting.rng()
    jumps = {
        10: 4,
        13: -5,
        15: 3,
        23: -4,
        25: 5,
        40: -4.2,
        44: 2.1,
        65: 4.3,
        76: -3.1,
        78: 2.1,
        81: -4.2,
    }

    def blocks(n):
        return sum(size * (np.arange(1, n + 1) / n > at / 100) for at, size in jumps.items())

    cosines, sensing = (
        scipy.fft.idct(np.eye(1024), norm="ortho", axis=0),
        rng.standard_normal((300, 1024)),
    )
    sensing /= np.linalg.norm(sensing, axis=0)
    signal = cosines[:, [3, 9, 20]] @ [2, 3, -1] * 512**0.5 + spikes(1024, 60, rng)
    steps, gaussian = np.tril(np.ones((1024, 1024))), rng.standard_normal((256, 1024))
    problems = {
        "5, cosines and spikes": (sensing @ np.hstack([cosines, np.eye(1024)]), sensing @ signal),
        "9, Heaviside": (steps[:128, :128], blocks(128)),
        "10, unit Heaviside": (steps / np.linalg.norm(steps, axis=0), blocks(1024)),
        "11, Gaussian": (gaussian, gaussian @ spikes(1024, 32, rng)),
    }
    rows = [
        (name, *_compare(A, b, 0.1, ("imro1d", "fista"), 20_000))
        for name, (A, b) in problems.items()
    ]
    table(("problem", *COLUMNS), rows)
