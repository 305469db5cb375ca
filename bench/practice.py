"""Whole commands on a folded brain and a golden-angle series, beside BART's."""

import shutil
from functools import partial
from typing import NamedTuple

import numpy as np

from bench.commands import reconstruct, scratch, seconds
from bench.common import table
from bench.mri import STEPS, Scan, tuned
from gpucs import operators as ops
from gpucs.io import load, save


class Job(NamedTuple):
    truth: np.ndarray | None  # without one, BART's picture at its usual settings stands in
    bart: str  # commands that write x, for a λ and a count of steps
    flags: tuple[str, ...]  # of each way to run gpucs


def _centred(x, inverse=False):
    transform = np.fft.ifft2 if inverse else np.fft.fft2
    return np.fft.fftshift(transform(np.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))


TWO_SETS = "ecalib -m2 k maps; pics -S -l1 -r {lam} -i {steps} k maps sets; rss 16 sets x"


def _real_fold(setting, folder):
    save(folder / "k.cfl", setting.load("mri/brain_small_fov.cfl"))
    return Job(None, TWO_SETS, ("k.cfl", "k.cfl --tol 0.01"))


def _simulated_fold(setting, folder):
    """The fully sampled brain in 70% of its field of view: every second line, and 24 more."""
    images = _centred(np.moveaxis(setting.load("mri/brain_full.cfl")[0], -1, 0), inverse=True)
    folded, line = np.zeros((8, 230, 126), complex), np.arange(126) - 63
    np.add.at(folded, (..., (np.arange(180) - 27) % 126), images)
    kspace = _centred(folded) * ((line % 2 == 0) | (abs(line + 0.5) < 12))
    save(folder / "k.cfl", np.moveaxis(kspace, 0, -1)[:, :, None])
    return Job(np.linalg.norm(folded, axis=0), TWO_SETS, ("k.cfl", "k.cfl --tol 0.01"))


def _series(regulariser, flags, setting, folder):
    """Twelve frames of 64² from a contrast-enhanced series, each with 13 spokes of four coils."""
    frames = _centred(np.moveaxis(setting.load("mri/dce_mri.mat:Y"), -1, 0)[4:16])
    frames = _centred(frames[:, 45:109, 24:88], inverse=True)
    frames /= abs(frames).max()
    place = np.add.outer(1j * np.linspace(-1, 1, 64), np.linspace(-1, 1, 64))
    coils = 1.2 * 1j ** np.arange(4)[:, None, None]
    maps = np.exp(-(abs(place - coils) ** 2) / 1.5 + 1j * (place * coils.conj()).real) * coils
    maps /= np.linalg.norm(maps, axis=0)
    turns = np.exp(1j * np.pi * (5**0.5 - 1) / 2 * np.arange(156))
    coords = np.outer(turns, np.arange(-63.5, 64) / 2).reshape(12, 13, 128, 1).view(float)
    data = np.stack([ops.Sense(maps, coords=k) @ x for k, x in zip(coords, frames, strict=True)])
    data += 0.01 * setting.rng().standard_normal((*data.shape, 2)) @ [1, 1j]
    save(folder / "k.cfl", data.T.reshape(1, 128, 13, 4, *[1] * 6, 12))
    save(
        folder / "t.cfl",
        np.pad(coords.T, [(0, 1)] + [(0, 0)] * 3).reshape(3, 128, 13, *[1] * 7, 12),
    )
    save(folder / "maps.cfl", np.moveaxis(maps, 0, -1)[:, :, None])
    bart = f"pics -S -e {regulariser} -i {{steps}} -t t k maps x"
    ours = f"k.cfl --trajectory t.cfl --maps maps.cfl --shape 64x64 {flags}"
    return Job(abs(np.moveaxis(frames, 0, -1)), bart, (ours, f"{ours} --tol 0.01"))


JOBS = {
    "folded brain, as scanned": _real_fold,
    "folded brain, simulated": _simulated_fold,
    "series, TV": partial(_series, "-R T:1027:0:{lam}", ""),
    "series, low rank": partial(_series, "-R L:3:3:{lam}", "--prior low-rank"),
}


def _bart(job, folder, steps, lam):
    lines = job.bart.format(lam=lam, steps=steps).split(";")
    spent = seconds([["bart", *line.split()] for line in lines], folder)
    return abs(np.squeeze(load(folder / "x.cfl"))), spent


def practice(setting):
    """Error and CPU seconds on one thread, from file to picture in a new process.

    BART's λ and steps are tuned on the truth, and gpucs chooses its own.
    """
    if not shutil.which("bart"):
        raise FileNotFoundError("needs BART, Debian's package bart")
    rows = []
    for name, make in JOBS.items():
        with scratch() as folder:
            bart = partial(_bart, job := make(setting, folder), folder)
            if job.truth is None:
                theirs, unit = min((bart(STEPS[0], 0.003) for _ in range(3)), key=lambda r: r[1])
                judge, cells = Scan(None, theirs), [f"{STEPS[0]} steps, {unit:.1f} s"]
            else:
                error, steps, unit = tuned(bart, judge := Scan(None, job.truth))
                cells = [f"{error:.3f}, {steps} steps, {unit:.1f} s"]
            for flags in job.flags:
                x, spent = reconstruct(f"{flags} --operator fourier", folder, setting, 3, "x.cfl")
                cells.append(f"{judge.error(x):.3f}, {spent:.1f} s, {spent / unit:.1f}×")
        rows.append((name, *cells))
    table(("", "BART", "gpucs, and its time over BART's", "with `--tol 0.01`"), rows)
