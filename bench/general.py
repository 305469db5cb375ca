"""TV through operators that no transform makes diagonal."""

from functools import partial

import numpy as np

import gpucs
from bench.common import best_time, table, time_to, trace
from bench.peers import judge, slopes
from bench.scans import SCANS, Plain
from gpucs.backend import with_precision
from gpucs.operators.spectral_norm import squared_norm

GOAL = 1e-3


def sigpy_steps(A, D, b, lam, tau, data_step, prior_step, callback):
    import sigpy
    from sigpy import linop, prox

    class Measure(linop.Linop):
        def __init__(self, B):
            self.B = B
            super().__init__(B.oshape, B.ishape)

        def _apply(self, x):
            return self.B.forward(x)

        def _adjoint_linop(self):
            return Measure(self.B.H)

    class Balls(prox.Prox):
        def _prox(self, alpha, g):
            return g / np.maximum(np.sqrt((abs(g) ** 2).sum(axis=0)) / lam, 1)

    K = linop.Vstack([Measure(A), Measure(D)])
    duals = prox.Stack([prox.L2Reg(A.oshape, 1, y=-b), Balls(D.oshape)])
    steps = np.repeat(np.float32([data_step, prior_step]), [A.shape[0], D.shape[0]])
    x, u = np.zeros(A.ishape, b.dtype), np.zeros(K.oshape, b.dtype)
    solver = sigpy.alg.PrimalDualHybridGradient(
        duals, prox.NoOp(A.ishape), K, K.H, x, u, tau, steps, max_iter=10**6
    )
    while True:
        solver.update()
        callback(x)


def _pyproximal(A, D, b, lam, tau, data_step, prior_step, callback):
    """Its dual step is one number, so the gradient is scaled. A complex image is two real ones."""
    import pylops
    import pyproximal

    parts, scale = b.itemsize // 4, (prior_step / data_step) ** 0.5

    def real(B, factor=1.0):
        def apply(product, shape, v):
            v = np.ascontiguousarray(v.reshape(parts, -1).T, "f4").view(b.dtype).reshape(shape)
            return (factor * product(v)).reshape(-1, 1).view("f4").T.ravel()

        maps = partial(apply, B.forward, B.ishape), partial(apply, B.adjoint, B.oshape)
        return pylops.FunctionOperator(*maps, parts * B.shape[0], parts * B.shape[1], dtype="f4")

    K = pylops.VStack([real(A), real(D, scale)], dtype="f4")
    misfit = pyproximal.L2(b=b.reshape(-1, 1).view("f4").T.ravel())
    terms = [misfit, pyproximal.L21(ndim=2 * parts, sigma=lam / scale)]
    g = pyproximal.VStack(terms, nn=[parts * A.shape[0], parts * D.shape[0]])

    def watch(x):
        callback(x.reshape(parts, -1).T @ [1, 1j][:parts])

    start = np.zeros(K.shape[1], "f4")
    pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(), g, K, start, tau, data_step, niter=10**6, callback=watch
    )


def tuned_steps(peer, A, D, b, lam, error, limit, goal=GOAL):
    """The least time to the goal and its three steps, by a pattern search over the primal step and
    over how the dual steps share τ·(data_step·‖A‖² + 8·prior_step) = 1. ‖A‖ is given for nothing.
    """
    size = squared_norm(A, lambda: np.random.default_rng(0).normal(size=A.ishape).astype(b.dtype))

    def steps(place):
        tau, share = 30 * 2.0 ** place[0] / size, 1 / (1 + 3.0 ** place[1])
        return tau, share / tau / size, (1 - share) / tau / 8

    def score(limit, scores, place):
        if place not in scores:
            run = partial(peer, A, D, b, lam, *steps(place))
            points = trace(run, error, goal, min([limit, *(s for s, _ in scores.values())]), 5)
            scores[place] = time_to(points, goal), points[-1][1]
        return scores[place]

    here, moves = (0, 0), [(0, 0), (1, 0), (-1, 0), (2, 0), (-2, 0), (0, 1), (0, -1)]
    for seconds in (limit / 16, limit):  # short runs find the neighbourhood
        key = partial(score, seconds, {})
        while (best := min(((here[0] + i, here[1] + j) for i, j in moves), key=key)) != here:
            here = best
    return key(here)[0], steps(here)


def divergence(g):
    out = -g.sum(axis=0)
    out[1:] += g[0, :-1]
    out[:, 1:] += g[1, :, :-1]
    return out


def instruments(setting):
    """Seconds to prove 1e-3 on real scans, and for tuned primal-dual peers to reach it unproved."""
    rows, ratios = [], []
    for name, scan in SCANS.items():
        A, b, lam, plain = scan(setting)
        error, D = judge(A, b, lam, A.ishape, 3e-5), gpucs.operators.Gradient(A.ishape)
        solve, problem = (
            partial(gpucs.tv, A, b, lam, tol=GOAL),
            (with_precision(b, "f4"), lam, error),
        )
        ours, result = best_time(solve)
        theirs = [
            tuned_steps(peer, *operators, *problem, 20 * ours)[0]
            for peer, operators in (
                (sigpy_steps, (plain, Plain(D, slopes, divergence))),
                (_pyproximal, (plain, Plain(D, slopes, divergence))),
                (sigpy_steps, (A, D)),
            )
        ]
        ours = min(ours, best_time(solve, 5)[0])  # each peer's time is the least of many, too
        ratios.append(np.minimum([min(theirs[:2]), theirs[2]], 20 * ours) / ours)
        rows.append((name, result.matvecs, ours, *theirs[:2], f"{ratios[-1][0]:.1f}×", theirs[2]))
    header = "our products", "gpucs", "SigPy", "PyProximal", "the better over gpucs"
    table(("", *header, "SigPy on our operators"), rows)
    own, lent = np.exp(np.log(ratios).mean(axis=0))
    print(f"The geometric mean is {own:.1f}×, and {lent:.1f}× for SigPy on our operators.")


def lambdas(setting):
    """Products to a proven gap on the same scans; "over" is the gap after 2000 steps."""
    rows = []
    for name, scan in SCANS.items():
        A, b, lam, _ = scan(setting)
        runs = ((10, 1e-3), (1, 1e-3), (0.1, 1e-3), (0.01, 1e-3), (1, 1e-4))
        results = (gpucs.tv(A, b, k * lam, tol=tol, max_iter=2000) for k, tol in runs)
        rows.append((name, *(r.matvecs if r.converged else f"over: {r.gap:.0e}" for r in results)))
    table(("", "10λ", "λ", "λ/10", "λ/100", "λ, to 1e-4"), rows)
