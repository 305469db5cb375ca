"""The lasso: beside the specialists, and beside the figures printed for IMRO and PCGM."""

from functools import partial

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

import gpucs
from bench.common import best_time, ladder, race, table, time_to
from gpucs.backend import select
from gpucs.primitives.breakpoints import rank_one_prox


def orthonormal_rows(m, n, rng, condition=1.0):
    G = rng.standard_normal((m, n))
    values, vectors = np.linalg.eigh(G @ G.T)
    return (vectors * np.geomspace(1, 1 / condition, m)[rng.permutation(m)]) @ (
        (vectors / values**0.5).T @ G
    )


def spikes(n, k, rng, decades=0):
    x = np.zeros(n)
    sizes = np.sign(rng.standard_normal(k)) * 10 ** (decades * rng.random(k))
    x[rng.choice(n, k, replace=False)] = sizes if decades else rng.standard_normal(k)
    return x


def lasso(setting):
    """Dense problems beside celer, skglm and scikit-learn, to a gap of 1e-6."""
    import celer
    import skglm
    import sklearn.linear_model

    rng, ratios = setting.rng(), []
    for m, n, k, share, condition in (
        (2500, 10000, 250, 0.05, 0),
        (2500, 10000, 400, 0.005, 0),
        (1000, 4000, 100, 0.01, 1e3),
    ):
        A = (
            orthonormal_rows(m, n, rng, condition)
            if condition
            else rng.standard_normal((m, n)) / m**0.5
        )
        A = np.asfortranarray(A)
        b = A @ spikes(n, k, rng) + 1e-3 * rng.standard_normal(m)
        lam = share * np.abs(A.T @ b).max()
        curves = {
            "gpucs": ladder(partial(_ours, A, b, lam), partial(_gap, A, b, lam), (1e-2, 1e-4, 1e-6))
        }
        for name, peer in (
            ("celer", celer),
            ("skglm", skglm),
            ("scikit-learn", sklearn.linear_model),
        ):
            fit = partial(_fit, peer.Lasso, A, b, lam)
            curves[name] = ladder(fit, partial(_gap, A, b, lam), 0.1 ** np.arange(4, 15), 1e-6)
        race(setting, f"{m}×{n} at {share} of the largest λ", curves, 1e-6)
        times = [time_to(points, 1e-6) for points in curves.values()]
        ratios.append(min(times[1:]) / times[0])
    print(f"Over the best: {np.round(ratios, 1)}, geometric mean {np.prod(ratios) ** (1 / 3):.1f}")


def _ours(A, b, lam, tol):
    return gpucs.lasso(A, b, lam, tol=tol).x


def _fit(model, A, b, lam, tol):
    return model(alpha=lam / len(b), fit_intercept=False, tol=tol, max_iter=10**4).fit(A, b).coef_


def _value(A, b, lam, x):
    return np.sum((A @ x - b) ** 2) / 2 + lam * np.abs(x).sum()


def _gap(A, b, lam, x):
    r = b - A @ x
    y = r / max(1, np.abs(A.T @ r).max() / lam)
    return 1 - (y @ b - y @ y / 2) / _value(A, b, lam, x)


def _by_sorting(x, c, u, t):
    """The thesis's Algorithm 4.1, vectorised."""
    places = np.concatenate([(t - c) / u, (-t - c) / u])
    changes = np.concatenate([u * np.abs(u), -u * np.abs(u)])
    order = np.argsort(places)
    places, changes = places[order], changes[order]
    slopes = 1 - u @ u - np.cumsum(changes)
    offsets = u @ (x - c - t * np.sign(u)) + np.cumsum(changes * places)
    piece = np.searchsorted(offsets + slopes * places, 0) - 1
    z = c - offsets[piece] / slopes[piece] * u
    return z - np.clip(z, -t, t)


def search(setting):
    """IMRO's whole step with the linear-time search, beside the same step by sorting."""
    rng, device, rows = setting.rng(), select(setting.device), []
    for n in (10**5, 10**6, 10**7):
        c, u = rng.standard_normal((2, n))
        u *= 0.999 / np.linalg.norm(u)
        host = c + 0.3 * n**0.5 * u, c, u, np.ones(n)  # so that most kinks are within the bracket
        with device.active():
            x, c, u, t = map(device.put, host)

            def step(x=x, c=c, u=u, t=t):
                y = rank_one_prox(x, c, u, 1.0, t)
                device.synchronize()
                return y

            ours, y = best_time(step, 5)
        theirs, expected = best_time(partial(_by_sorting, *host), 2)
        np.testing.assert_allclose(select("cpu").put(y), expected, atol=1e-6)
        rows.append((n, 1e9 * ours / n, 1e9 * theirs / n, f"{theirs / ours:.1f}×"))
    table(("n", "ns an element", "by sorting", "ratio"), rows)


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
    radius, tight = np.abs(best.x).sum(), {"opt_tol": 1e-14, "iter_lim": limit}
    counts.append(
        _products(A, b, lam, lambda op: spgl1.spg_lasso(op, b, radius, **tight), as_low, limit)
    )
    return counts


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
    table(
        ("table, row", "A", "range", "λ", "printed 2D, 1D", "IMRO-2D", "IMRO-1D", "FISTA", "spgl1"),
        rows,
    )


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
    table(("problem", "IMRO-2D", "IMRO-1D", "FISTA", "spgl1"), rows)


PCGM_TABLE = {  # noise: (PCGM's steps, IST's steps, PCGM's mean squared error) at each n
    1e-1: ((117, 417, 1.14e-2), (125, 403, 1.32e-2), (207, 419, 1.06e-2)),
    1e-2: ((102, 788, 1.28e-4), (121, 686, 1.08e-4), (163, 769, 1.22e-4)),
    1e-3: ((95, 750, 6.73e-6), (108, 698, 5.34e-6), (143, 655, 7.23e-6)),
    1e-4: ((125, 885, 4.35e-6), (129, 658, 7.93e-6), (163, 810, 5.88e-6)),
}


def pcgm(setting):
    """Table 1 of Yu, Yan and Zhou: n/4 orthonormal rows, n/32 spikes of ±1, to a gap of 1e-2."""
    import spgl1

    rng, rows = setting.rng(), []
    for noise, printed in PCGM_TABLE.items():
        for n, (its_steps, ist_steps, its_error) in zip((1024, 2048, 4096), printed, strict=True):
            A, x = orthonormal_rows(n // 4, n, rng), np.sign(spikes(n, n // 32, rng))
            b = A @ x + noise * rng.standard_normal(n // 4)
            lam = 0.005 * np.abs(A.T @ b).max()
            ours, ista = (gpucs.lasso(A, b, lam, method=m, tol=1e-2) for m in ("pcgm", "ista"))
            info = spgl1.spg_lasso(A, b, np.abs(ours.x).sum())[3]
            rows.append((
                noise, n, f"{ours.iterations} ({its_steps})", f"{ista.iterations} ({ist_steps})",
                f"{np.mean((ours.x - x) ** 2):.1e} ({its_error:.1e})",
                ours.matvecs, ista.matvecs, info["nprodA"] + info["nprodAt"],
            ))  # fmt: skip
    steps = "PCGM steps (printed)", "ISTA steps (printed)", "PCGM error (printed)"
    table(("noise", "n", *steps, "PCGM products", "ISTA products", "spgl1 products"), rows)
