"""`gpucs demo`."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from gpucs import operators as ops
from gpucs.api.imaging import tv
from gpucs.cli.devices import chosen
from gpucs.cli.outcome import exit_code, say
from gpucs.io.writing import check_output, save
from gpucs.phantoms import low_frequency_mask, psnr, shepp_logan

FRACTION, NOISE, LAM = 0.25, 0.02, 0.01


def run(arguments: Namespace) -> int:
    size, output, device = arguments.size, Path(arguments.output), chosen(arguments)
    if size < 8:
        raise ValueError(f"--size is {size}; the phantom needs at least 8 pixels a side.")
    check_output(output, (size, 3 * size))
    truth = shepp_logan(size)
    A = ops.PartialDCT(low_frequency_mask(truth.shape, FRACTION))
    b = A @ truth + NOISE * np.random.default_rng(1).standard_normal(A.oshape)
    say("loading the kernels; the first run compiles them, which takes some seconds")
    tv(A, b, LAM, tol=1.0, device=device)
    result = tv(A, b, LAM, device=device, progress=sys.stderr.isatty())
    zero_filled = A.H @ b
    save(output, np.hstack([truth, zero_filled, result.x]), span=(0, 1))
    print(f"{size}x{size} phantom from {FRACTION:.0%} of its DCT coefficients, with noise")
    print(f"PSNR {psnr(result.x, truth):.1f} dB (zero-filled: {psnr(zero_filled, truth):.1f} dB)")
    print(f"gap {result.gap:.1e}, time {result.seconds:.2f} s, device {result.device}")
    print(f"wrote {output}: truth, zero-filled, reconstruction")
    return exit_code([result.status])
