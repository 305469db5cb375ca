"""The conjugate gradient family on the problem families of chapter 2 of Karimi's thesis."""

import numpy as np
import scipy.optimize

import gpucs
from bench.common import table
from bench.sparse import orthonormal_rows
from gpucs.methods import NonlinearCG

BUDGET = 60_000  # evaluations of the gradient


def quadratic(condition, rng):
    d, c = np.geomspace(1 / condition, 1, 1000), rng.standard_normal(1000)
    return (lambda x: x @ (d * x / 2 - c)), (lambda x: d * x - c), np.zeros(1000)


def barrier(mu, rng):
    A = orthonormal_rows(100, 400, rng, 30).T
    c = A.T @ rng.random(400)

    def fun(x):
        return c @ x - mu * np.log1p(A @ x).sum() if (A @ x).min() > -1 else np.inf

    return fun, (lambda x: c - mu * A.T @ (1 / (1 + A @ x))), np.zeros(100)


def smoothed_bpdn(lam, rng):
    A, b, delta = orthonormal_rows(100, 400, rng, 1e3), rng.standard_normal(100) / 10, 5e-4**0.5

    def fun(x):
        return np.sum((A @ x - b) ** 2) + lam * np.hypot(x, delta).sum()

    return fun, (lambda x: 2 * A.T @ (A @ x - b) + lam * x / np.hypot(x, delta)), np.zeros(400)


def distance_geometry(stretch, rng):
    """200 points and 600 distances, with four points fixed. Not convex, so it starts near."""
    truth = rng.random((204, 2)) * [stretch, 1]
    i = np.repeat(np.arange(200), 3)
    j = (i + rng.integers(1, 204, 600)) % 204

    def parts(x):
        points = np.vstack([x.reshape(200, 2), truth[200:]])
        apart = points[i] - points[j]
        return apart, np.sum(apart**2 - (truth[i] - truth[j]) ** 2, axis=1)

    def jac(x):
        apart, miss = parts(x)
        forces = 4 * miss * apart.T
        return np.column_stack([np.bincount(i, f, 204) - np.bincount(j, f, 204) for f in forces])[
            :200
        ].ravel()

    return (
        (lambda x: np.sum(parts(x)[1] ** 2)),
        jac,
        truth[:200].ravel() + 1e-3 * rng.standard_normal(400),
    )


class _Stop(Exception):
    pass


def _gradients(solver, fun, jac, x0):
    """Evaluations of the gradient until one is 1e-6 of the first."""
    count, goal = 0, 1e-6 * np.linalg.norm(jac(x0))

    def counted(x):
        nonlocal count
        count, g = count + 1, jac(x)
        if np.linalg.norm(g) <= goal or count > BUDGET:
            raise _Stop
        return g

    try:
        solver(fun, x0, jac=counted)
    except _Stop:
        return count if count <= BUDGET else "over"
    return "fails"


def cg(setting):
    """Gradients to reach 1e-6 of the first, without / with correction; "over" is past 60,000."""

    def ours(method):
        return lambda *a, **k: gpucs.minimize(*a, **k, method=method, tol=1e-300, device="cpu")

    def theirs(method, **options):
        options |= {"gtol": 0, "maxiter": BUDGET}
        return lambda *a, **k: scipy.optimize.minimize(*a, **k, method=method, options=options)

    others = ours("cgso"), ours("nesterov"), theirs("CG"), theirs("L-BFGS-B", ftol=0, maxfun=BUDGET)
    rows = []
    for family, parameter in (
        (quadratic, 1e5), (quadratic, 1e7), (barrier, 0.1), (barrier, 0.01), (smoothed_bpdn, 1e-3),
        (smoothed_bpdn, 1e-4), (distance_geometry, 1), (distance_geometry, 5),
    ):  # fmt: skip
        problem = family(parameter, setting.rng())
        pairs = [
            " / ".join(
                str(_gradients(ours(NonlinearCG(rule, on)), *problem)) for on in (False, True)
            )
            for rule in ("hz", "fr", "pr+")
        ]
        name = f"{family.__name__.replace('_', ' ')}, {parameter:g}"
        rows.append((name, *pairs, *(_gradients(solver, *problem) for solver in others)))
    table(("problem", "HZ", "FR", "PR+", "CGSO", "Nesterov", "SciPy CG", "L-BFGS-B"), rows)
