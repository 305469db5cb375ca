"""ℓ1-analysis at full size."""

import numpy as np

import gpucs
from bench.common import relative, table
from gpucs import operators as ops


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
