"""The lasso: beside the specialists, and beside the figures printed for PCGM."""

from functools import partial

import numpy as np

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


def _ours(A, b, lam, tol, groups=None):
    return gpucs.lasso(A, b, lam, tol=tol, groups=groups).x


def _fit(model, A, b, lam, tol):
    return model(alpha=lam / len(b), fit_intercept=False, tol=tol, max_iter=10**4).fit(A, b).coef_


def value(A, b, lam, x, sizes=np.abs):
    return np.sum((A @ x - b) ** 2) / 2 + lam * sizes(x).sum()


def _gap(A, b, lam, x, sizes=np.abs):
    r = b - A @ x
    y = r / max(1, sizes(A.T @ r).max() / lam)
    return 1 - (y @ b - y @ y / 2) / value(A, b, lam, x, sizes)


def groups(setting):
    """The group lasso beside celer and skglm, to a gap of 1e-6."""
    import celer
    import skglm

    rng, rows = setting.rng(), []
    for m, n, size, share, condition in (
        (2500, 10000, 10, 0.1, 0),
        (2500, 10000, 5, 0.01, 0),
        (1000, 4000, 4, 0.02, 1e3),
    ):
        A = orthonormal_rows(m, n, rng, condition) if condition else rng.standard_normal((m, n))
        A, labels = np.asfortranarray(A / np.linalg.norm(A[:, 0])), np.arange(n) // size
        truth = np.repeat(spikes(n // size, m // 10 // size, rng) != 0, size)
        b = A @ (truth * rng.standard_normal(n)) + 1e-3 * rng.standard_normal(m)

        def sizes(x, size=size):
            return np.linalg.norm(x.reshape(-1, size), axis=1)

        lam = share * sizes(A.T @ b).max()
        solvers = [(partial(_ours, A, b, lam, groups=labels), [1e-6])] + [
            (partial(_fit, partial(peer.GroupLasso, size), A, b, lam), 0.1 ** np.arange(4, 15))
            for peer in (celer, skglm)
        ]
        error = partial(_gap, A, b, lam, sizes=sizes)
        times = [time_to(ladder(solve, error, tols, 1e-6), 1e-6) for solve, tols in solvers]
        rows.append((f"{m}×{n}", size, share, *times, f"{min(times[1:]) / times[0]:.1f}×"))
    table(("seconds", "in a group", "λ", "gpucs", "celer", "skglm", "the better"), rows)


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
