"""MRI from file to image, beside BART and SigPy."""

import shutil
import time
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import gpucs
from bench.commands import reconstruct, scratch, seconds
from bench.common import in_new_process, peak_bytes, reset_peak, table
from gpucs import operators as ops
from gpucs.io import load, save
from gpucs.phantoms import shepp_logan

STEPS = 30, 100, 300  # of a peer; the fewest that come within CLOSE of its least error are timed
CLOSE = 1.03


class Scan(NamedTuple):
    data: np.ndarray  # coils first
    reference: np.ndarray
    coords: np.ndarray | None = None
    body: tuple = ()  # the part that is judged

    def error(self, x):
        """Of the modulus within the object, after the best scaling."""
        x, truth = abs(np.squeeze(x))[self.body], self.reference[self.body]
        x, truth = (v[truth > 0.1 * truth.max()] for v in (x, truth))
        return float(np.linalg.norm(x * (x @ truth) / (x @ x) - truth) / np.linalg.norm(truth))


def _every_fourth_line(kspace):
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2))), (1, 2))
    line = np.arange(kspace.shape[2]) - kspace.shape[2] // 2
    kept = (line % 4 == 0) | (abs(line + 0.5) < 10)
    return Scan(kspace * kept, np.linalg.norm(images, axis=0))


def _gridded(data, coords, areas, shape):
    A = ops.NonuniformFourier(coords, shape)
    return np.linalg.norm([A.H @ (coil * areas) for coil in data], axis=0)


def _liver(setting):
    """55 of 600 golden-angle spokes, at half the resolution."""
    data, radii = setting.load("mri/radial_liver.mat:k")[None, 96:288], np.arange(-96.0, 96)
    turns = np.exp(1j * np.radians(90 + 111.246117975 * np.arange(600)))
    coords = np.outer(radii, turns)[..., None].view(float)
    reference = _gridded(data, coords, abs(radii).clip(0.25)[:, None], (192, 192))
    return Scan(data[..., :55], reference, coords[:, :55], np.s_[42:150, 12:180])


def _spiral(setting):
    """20 of 60 interleaves, at half the resolution."""
    data, k, areas = (setting.load(f"mri/spiral_phantom.mat:{v}")[:418] for v in ("data", "k", "w"))
    data, coords = np.moveaxis(data, -1, 0), np.stack([320 * k.real, 384 * k.imag], axis=-1)
    return Scan(data[..., ::3], _gridded(data, coords, areas, (160, 192)), coords[:, ::3])


def _brain(source, setting):
    return _every_fourth_line(np.moveaxis(np.squeeze(setting.load(source)), -1, 0))


SCANS = {
    "brain, 8 coils": partial(_brain, "mri/brain_full.cfl"),
    "brain, 16 coils": partial(_brain, "mri/brain_16ch.mat:raw"),
    "radial liver": _liver,
    "spiral, 8 coils": _spiral,
}


def _write(scan, folder):
    """BART's files, scaled so that one λ is a fair first guess for all."""
    data = np.moveaxis(scan.data / np.linalg.norm(scan.data) * scan.reference.size**0.5, 0, -1)
    save(folder / "k.cfl", data[:, :, None] if scan.coords is None else data[None])
    if scan.coords is not None:
        save(folder / "t.cfl", np.pad(np.moveaxis(scan.coords, -1, 0), ((0, 1), (0, 0), (0, 0))))


def _ours(scan, folder, setting, flags="", repeats=3):
    if scan.coords is not None:
        flags += " --trajectory t.cfl --shape {}x{}".format(*scan.reference.shape)
    return reconstruct(f"k.cfl --operator fourier {flags}", folder, setting, repeats)


def _bart(scan, folder, steps, lam):
    rows, columns = scan.reference.shape
    if scan.coords is None:
        lines = ["ecalib -m1 k maps"]
    elif len(scan.data) == 1:
        lines = [f"ones 2 {rows} {columns} maps"]
    else:
        lines = ["nufft -i -d 24:24:1 -t t k low", "fft -u 3 low centre"]
        lines += [f"resize -c 0 {rows} 1 {columns} centre grid", "ecalib -m1 grid maps"]
    where = "" if scan.coords is None else "-e -t t"
    lines.append(f"pics -S -l1 -r {lam} -i {steps} {where} k maps x")
    spent = seconds([["bart", *line.split()] for line in lines], folder)
    return load(folder / "x.cfl"), spent


def _sigpy(scan, folder, steps, lam):
    """In this process, so it does not pay for its imports or for compiling."""
    import sigpy.mri

    started = time.process_time()
    data = load(folder / "k.cfl").reshape(*scan.data.shape[1:], -1)
    data, shape, more = np.moveaxis(data, -1, 0), scan.reference.shape, {"show_pbar": False}
    if scan.coords is None:
        maps = sigpy.mri.app.EspiritCalib(data, **more).run()
    else:  # gridding gives ESPIRiT its block, and the weights make the steps converge
        weights = sigpy.mri.pipe_menon_dcf(scan.coords, shape, max_iter=5, **more)
        weights = (weights / weights.mean()).astype("f4")
        maps = np.ones((1, *shape), "c8")
        if len(data) > 1:
            images = sigpy.nufft_adjoint(data * weights, scan.coords, (len(data), *shape))
            maps = sigpy.mri.app.EspiritCalib(sigpy.fft(images, axes=(1, 2)), **more).run()
        more |= {"coord": scan.coords, "weights": weights}
    x = sigpy.mri.app.L1WaveletRecon(data, maps, lam, max_iter=steps, **more).run()
    return x, time.process_time() - started


def _best_lam(run, scan, lam=0.003):
    """Downhill by factors of 2.5, until the error falls by less than a hundredth."""
    error = cache(lambda k: scan.error(run(lam * 2.5**k)[0]))
    place, direction = 0, -1 if error(-1) < error(0) else 1
    while error(place + direction) < 0.99 * error(place):
        place += direction
    return lam * 2.5**place, error(place)


def tuned(peer, scan):
    """The error, steps and seconds of `peer(steps, lam)` at its best λ.

    More steps are tried for as long as they help.
    """
    lam, found = 0.003, []
    for steps in STEPS:
        lam, error = _best_lam(partial(peer, steps), scan, lam)
        if found and found[-1][0] <= CLOSE * error:
            break
        found.append((error, steps, lam))
    error, steps, lam = found[-1]
    return error, steps, min(peer(steps, lam)[1] for _ in range(3))


def mri(setting):
    """Error and CPU seconds of whole commands, maps included. The peers are tuned on the truth."""
    if not shutil.which("bart"):
        raise FileNotFoundError("needs BART, Debian's package bart")
    rows = []
    for name, read in SCANS.items():
        with scratch() as folder:
            _write(scan := read(setting), folder)
            bart, sigpy = (tuned(partial(peer, scan, folder), scan) for peer in (_bart, _sigpy))
            cells = [f"{error:.3f}, {steps} steps, {t:.1f} s" for error, steps, t in (bart, sigpy)]
            ours = partial(_ours, scan, folder, setting)
            best, _ = _best_lam(lambda lam, ours=ours: ours(f"--lam {lam}", 1), scan, 0.01)
            for x, spent in (ours(), ours(f"--lam {best}")):
                cells.append(f"{scan.error(x):.3f}, {spent:.1f} s, {spent / bart[2]:.1f}×")
        rows.append((name, *cells))
    table(("", "BART", "SigPy", "gpucs, and its time over BART's", "with its best λ given"), rows)


def _volume(side, coils):
    u = np.linspace(-1, 1, side, dtype="f4")
    x = shepp_logan(side).astype("f4") * (abs(u) < 0.7)[:, None, None]
    radius = np.hypot(u, u[:, None])
    mask = (np.random.default_rng(0).random(radius.shape) < 0.25) | (radius < 17 / side)
    turns = np.exp(2j * np.pi * np.arange(coils) / coils).astype("c8")[:, None, None]
    maps = np.exp((1 + 1j) * (turns.real * u + turns.imag * u[:, None]))
    maps = np.stack([maps / np.linalg.norm(maps, axis=0)] * side, axis=1)
    A = ops.Sense(maps, mask)
    b = A @ x
    del maps
    gpucs.tv(A, b, 0.005, tol=0.9)  # compiles
    reset_peak()
    result = gpucs.tv(A, b, 0.005)
    each = result.seconds / result.iterations / (coils * x.size * np.log2(x.size))
    return result.iterations, result.seconds, 1e9 * each, peak_bytes() / 1e9


def volumes(setting):
    """Many-coil volumes in single precision, from a quarter of their lines."""
    cases = (64, 8), (64, 16), (128, 8)
    rows = [(f"{n}³", coils, *in_new_process(_volume, n, coils)) for n, coils in cases]
    table(
        ("", "coils", "steps", "seconds", "ns a step, over coils·n·log₂n", "whole process, GB"),
        rows,
    )
