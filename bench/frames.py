"""ℓ1-analysis at full size, and choosing λ."""

from functools import partial

import numpy as np

import gpucs
from bench.common import PICTURES, best_time, relative, table
from gpucs import operators as ops
from gpucs.phantoms import low_frequency_mask, psnr


def radar(setting):
    """Two radar pulses 60 dB apart: n = 2¹⁵, m = 2616, and 917,504 Gabor atoms."""
    rng, t = setting.rng(), np.arange(2**15)

    def pulse(start, stop):
        ramp = np.clip(np.minimum(t / t.size - start, stop - t / t.size) / 0.15, 0, 1)
        return np.sin(np.pi / 2 * ramp) ** 2 * np.cos(rng.uniform(0.3, 2.8) * t + rng.uniform(0, 6))

    x = pulse(0.05, 0.7) + 1e-3 * pulse(0.35, 0.95)
    A = ops.BlockDiagonal([rng.choice([-1, 1], (8, len(part))) for part in np.array_split(t, 327)])
    noise = rng.standard_normal(A.oshape)
    noise *= 1e-3 * np.linalg.norm(A @ x) / np.linalg.norm(noise)
    T = ops.Gabor(t.size, window=4096, hop=512, channels=14336)
    result = gpucs.analysis(A, A @ x + noise, 1e-3, transform=T, tol=1e-2)
    row = -20 * np.log10(relative(result.x, x)), result.seconds, result.iterations, result.gap
    table(
        ("", "SNR, dB", "seconds", "steps", "gap"),
        [("gpucs", *row), ("printed", 64.7, 525, "", "")],
    )


def auto(setting):
    """lam="auto": PSNR less that of the best λ on a grid, and its time over one solve's."""
    rng, rows = setting.rng(), []
    for name in PICTURES:
        image, cells = setting.load(f"{name}.png"), []
        for A in (ops.PartialDCT(low_frequency_mask(image.shape, 0.25)), ops.Identity(image.shape)):
            for noise in (0.02, 0.1):
                solve = partial(gpucs.tv, A, A @ image + noise * rng.standard_normal(A.oshape))
                best = max(
                    psnr(solve(lam).x, image) for lam in noise * 2 ** np.arange(-4, 0.6, 0.5)
                )
                seconds, result = best_time(partial(solve, "auto"), 2)
                one = best_time(partial(solve, result.lam), 2)[0]
                cells.append(f"{psnr(result.x, image) - best:+.2f} dB, {seconds / one:.1f}×")
        rows.append((name, *cells))
    table(("", "25% DCT, noise 0.02", "0.1", "denoising, 0.02", "0.1"), rows)
