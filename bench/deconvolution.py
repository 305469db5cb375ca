"""Microscope stacks from file to picture, beside scikit-image's Richardson-Lucy."""

import numpy as np

from bench.commands import reconstruct, scratch, script
from bench.common import table
from gpucs.io import save

# Zeros beyond the edges would darken them, so the stack is extended by half a PSF.
RICHARDSON_LUCY = """
from skimage.restoration import richardson_lucy
counts, psf = np.load("b.npy"), np.load("psf.npy")
margins = [(n // 2, n // 2) for n in psf.shape]
x = richardson_lucy(np.pad(counts, margins, "edge"), psf / psf.sum(), 50, clip=False)
x = x[tuple(slice(n, -n) for n, _ in margins)]
"""
STACKS = {"bead": "--background 200", "bars": ""}


def deconvolution(setting):
    """CPU seconds of whole commands, and the correlation with the truth where that is known."""
    rows = []
    for name, flags in STACKS.items():
        with scratch() as folder:
            for ours, theirs in (("b", "data"), ("psf", "psf")):
                stack = setting.load(f"optics/{name}_{theirs}.tif")
                save(folder / f"{ours}.npy", stack.astype("f4"))
            line = f"b.npy --operator blur --psf psf.npy --noise poisson {flags}"
            runs = [script(RICHARDSON_LUCY, folder, 1)]
            runs += [
                reconstruct(f"{line} {more}", folder, setting, repeats)
                for more, repeats in (("--preview", 2), ("--tol 0.01", 2), ("", 1))
            ]
        cells = [f"{seconds:.1f} s" for _, seconds in runs]
        if name == "bars":
            truth = setting.load("optics/bars_actual.tif").ravel()
            for k, (x, _) in enumerate(runs):
                cells[k] += f", {np.corrcoef(x.ravel(), truth)[0, 1]:.2f}"
        rows.append((name, *cells))
    table(("", "Richardson-Lucy, 50 steps", "`--preview`", "`--tol 0.01`", "no flags"), rows)
