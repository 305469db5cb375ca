"""pdNCG beside the tables of its preconditioner's paper, and beside ADMM."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import gpucs
from bench.common import best_time, random_mask, table
from gpucs import operators as ops
from gpucs.backend import select
from gpucs.methods import PDNCG
from gpucs.phantoms import low_frequency_mask, psnr, shepp_logan
from gpucs.primitives import fronts, huber
from gpucs.primitives.stencil import Stencil

LAM = 0.05


def measured(image, rng):
    """The paper's setting: a random quarter of the DCT of an image with noise at 20 dB."""
    A = ops.PartialDCT(random_mask(image.shape, 0.25, rng))
    return A, A @ (image + 0.1 * rng.standard_normal(image.shape))


def factor(setting):
    """Table 5.1: seconds to factor the preconditioner, beside SciPy's SuperLU."""
    device, rows = select(setting.device), []
    for p, printed in (
        (64, 0.0061),
        (128, 0.03),
        (256, 0.16),
        (512, 0.91),
        (1024, 5.2),
        (2048, 30.6),
    ):
        x = shepp_logan(p) + 1e-4 * setting.rng().standard_normal((p, p))
        bands = huber.bands(Stencil((p, p), True), x, np.full((2, p, p), 0.5), 1e-5, 10.0)
        with device.active():
            there = device.put(bands)

            def ours(there=there, p=p):
                result = fronts.factor(there, (p, p), np.float32)
                device.synchronize()
                return result

            seconds, result = best_time(ours, 2)
            solve = best_time(lambda r=result, v=there[0]: float(r.solve(v)[0]))[0]
        theirs = "", ""
        if p <= 1024:
            diagonals = bands[1, :-p], bands[2, :-1], np.roll(bands[3], 1)[: 1 - p]
            upper = sp.diags_array(diagonals, offsets=(p, 1, p - 1))
            matrix = (upper + upper.T + sp.diags_array(bands[0])).tocsc()
            lu = partial(splu, matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            theirs = (slow := best_time(lu, 1)[0]), f"{slow / seconds:.1f}×"
        rows.append((f"{p}²", seconds, *theirs, printed, 1e3 * solve))
    table(("image", "factor", "SuperLU", "ratio", "printed", "solve, ms"), rows)


def sizes(setting):
    """Table 7.2: the phantom from 64² to 1024², to a gap of 1e-5."""
    rows = []
    for p, printed in (
        (64, (2, 15.8)),
        (128, (6, 17.4)),
        (256, (13, 17.9)),
        (512, (62, 18.0)),
        (1024, (237, 18.0)),
    ):
        image = shepp_logan(p)
        result = gpucs.tv(
            *measured(image, setting.rng()), LAM, method=PDNCG(warm_start=False), tol=1e-5
        )
        steps = result.iterations, result.history[-1].inner_steps, result.gap, result.seconds
        scores = psnr(result.x, image), psnr(result.x - result.x.mean(), image)
        rows.append((f"{p}²", *steps, printed[0], *scores, printed[1]))
    header = "Newton", "PCG", "gap", "seconds", "printed", "PSNR", "without the mean", "printed"
    table(("image", *header), rows)


def smoothing(setting):
    """Table 7.1: Newton steps / PCG steps / seconds / PSNR as μ falls."""
    printed = {"house": ((4, 8, 10, 11, 11), 19.3), "peppers": ((4, 9, 10, 12, 12), 24.4)}
    mus, rows = (1e-2, 1e-4, 1e-7, 1e-10, 1e-13), []
    for name, (seconds, its_psnr) in printed.items():
        image = setting.load(f"{name}.png")
        A, b = measured(image, setting.rng())
        for preconditioned in (True, False) if name == "house" else (True,):
            cells = []
            for mu in mus if preconditioned else mus[:4]:
                method = PDNCG(
                    mu=mu, preconditioned=preconditioned, max_pcg_steps=10**4, warm_start=False
                )
                r = gpucs.tv(A, b, LAM, method=method, tol=1e-16, max_time=100)
                cut = " (cut off)" * (r.status == "max_time")
                inner = r.history[-1].inner_steps
                cells.append(
                    f"{r.iterations} / {inner} / {r.seconds:.1f} / {psnr(r.x, image):.1f}{cut}"
                )
            rows.append(
                (f"{name}, {'PCG' if preconditioned else 'CG'}", *cells, *[""] * (5 - len(cells)))
            )
        rows.append((f"{name}, printed seconds / PSNR", *(f"{s} / {its_psnr}" for s in seconds)))
    table(("μ", *mus), rows)


def shuffled(setting):
    """Table 7.1's PSNR, from the DCT of the image and from that of its shuffled pixels."""
    rows = []
    for name, printed in ("house", 19.3), ("peppers", 24.4), ("boat", 24.0), ("barbara", 22.6):
        image, rng = setting.load(f"{name}.png"), setting.rng()
        A, b = measured(image, rng)
        B = A @ sp.eye_array(image.size, format="csr")[rng.permutation(image.size)]
        noise = b - A @ image
        plain = gpucs.tv(A, b, LAM)
        mixed = gpucs.tv(B, B @ image.ravel() + noise, LAM, shape=image.shape)
        rows.append((name, psnr(plain.x, image), psnr(mixed.x, image), printed))
    table(("PSNR", "in place", "shuffled", "printed"), rows)


def methods(setting):
    """Seconds for ADMM / pdNCG / "auto" on a 128² phantom."""
    rng, image, rows, worst = setting.rng(), shepp_logan(128), [], 0.0
    mask, small = low_frequency_mask(image.shape, 0.25), shepp_logan(48).ravel()
    G = rng.standard_normal((700, small.size)) / 48
    for name, A, x in (
        ("partial DCT", ops.PartialDCT(mask), image),
        ("Walsh", ops.PartialWalsh(mask), image),
        ("blur", ops.Convolution(np.ones((7, 7)) / 49, image.shape), image),
        ("inpainting", ops.Mask(random_mask(image.shape, 0.3, rng)), image),
        ("matrix, 48²", ops.as_operator(G), small),
        ("matrix-free, 48²", G @ ops.Identity(small.size), small),
    ):
        b, cells = A @ x + 0.02 * rng.standard_normal(A.oshape), []
        solve = partial(gpucs.tv, A, b, 0.01, shape=(round(x.size**0.5),) * 2, max_time=10)
        solve(method="pdncg", tol=1e-6)  # loads the loops
        for tol in (1e-3, 1e-5, 1e-7):
            times = _seconds([partial(solve, method=m, tol=tol) for m in ("admm", "pdncg", "auto")])
            cells.append(" / ".join(f"{t:.2f}" if t < np.inf else "no" for t in times))
            worst = max(worst, times[2] / min(times[:2]))
        rows.append((name, *cells))
    table(("gap", 1e-3, 1e-5, 1e-7), rows)
    print(f'"auto" takes at most {worst:.2f}× the time of the better method.')


def _seconds(solves):
    """The least time of each. They take turns, and one that is far behind drops out."""
    least = [np.inf] * len(solves)
    for turn in range(7):
        for k, solve in enumerate(solves):
            if not turn or least[k] < 2 * min(least):
                result = solve()
                least[k] = min(least[k], result.seconds if result.converged else np.inf)
    return least


def tight(setting):
    """A noisy 256² phantom to a gap of 1e-9."""
    solve, rows = partial(gpucs.tv, *measured(shepp_logan(256), setting.rng()), LAM), []
    solve(method="pdncg", tol=1e-6)  # loads the loops
    for method in ("auto", "pdncg", "admm"):
        r = solve(method=method, tol=1e-9, max_iter=10**5)
        rows.append((method, r.method, r.iterations, r.gap, r.seconds))
    table(("method", "ran", "steps", "gap", "seconds"), rows)
