"""The picture that each prior gives at its automatic λ, beside BART's at its best."""

import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

import gpucs
from bench import mri
from bench.common import relative, table
from gpucs import instruments
from gpucs import operators as ops
from gpucs.io import load, save
from gpucs.priors import TV, Adaptive, Hessian, LowRank, Wavelets

PRIORS = {
    "TV": TV(),
    "TV + Hessian/2": TV() + 0.5 * Hessian(),
    "Wavelets": Wavelets(),
    "Adaptive": Adaptive(),
    "LowRank": LowRank(),
    "LowRank + TV in time/5": LowRank() + 0.2 * TV(spacing=(1, np.inf, np.inf)),
}
BART_STEPS = 30, 100, 300
WAVELET_STEPS = 40  # at most, since that prior is slow to prove; a run that ends short is marked


class Case(NamedTuple):
    A: Any
    b: np.ndarray
    reference: np.ndarray
    error: Any
    options: dict = {}
    peers: dict = {}  # the error of each at its best, as a function
    shown: tuple = ()  # the part that is drawn, if any is


def _least(run, scan):
    """Over λ, and over the count of steps for as long as more help."""
    lam, least = 0.003, np.inf
    for steps in BART_STEPS:
        lam, error = mri._best_lam(partial(run, steps), scan, lam)
        if error > least / mri.CLOSE:
            return min(least, error)
        least = error
    return least


def _pics(folder, flags, steps, lam):
    line = f"bart pics -S {flags}{lam} -i {steps} k maps x"
    subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    return np.squeeze(load(folder / "x.cfl"))


def _scan(scan, folder, shown=()):
    mri._write(scan, folder)
    data = load(folder / "k.cfl")
    if scan.coords is None:
        found = instruments.cartesian(data, coil_axis=3 if len(scan.data) > 1 else None)
    else:
        found = instruments.on_trajectory(data, load(folder / "t.cfl"), shape=scan.reference.shape)

    def bart():
        if len(scan.data) > 1:
            mri._bart(scan, folder, 1, 0.01)  # which leaves its coil maps
        else:
            save(folder / "maps.cfl", np.ones(scan.reference.shape, "c8"))
        flags = "-l1 -r " if scan.coords is None else "-e -t t -l1 -r "
        return _least(partial(_pics, folder, flags), scan)

    peers = {"wavelets": bart}
    options = found.fitted({"weights": "auto"})
    return Case(found.A, found.b, scan.reference, scan.error, options, peers, shown)


def _brain(setting, folder):
    return _scan(mri.SCANS["brain, 8 coils"](setting), folder, np.s_[30:140, 35:145])


def _phantom(setting, folder):
    """Half the lines of a Siemens scan, denser near the centre."""
    command = ["bart", "twixread", "-A", setting.path("mri/siemens_gre.dat"), folder / "raw"]
    subprocess.run(command, check=True, capture_output=True)
    kspace = np.moveaxis(np.squeeze(load(folder / "raw.cfl")), -1, 0)
    line = np.arange(kspace.shape[2]) - kspace.shape[2] // 2
    kept = (setting.rng().random(line.size) < 1 / (1.5 + (line / 45) ** 2)) | (abs(line) <= 12)
    return _scan(mri._every_fourth_line(kspace)._replace(data=kspace * kept), folder)


def _one_coil(setting, folder):
    full, data = (setting.load(f"mri/brain_t2.mat:{name}")[None] for name in ("kfull", "kacc"))
    return _scan(mri._every_fourth_line(full)._replace(data=data), folder)


def _series(setting, folder):
    """Simulated from real frames: one coil, and a fifth of the lines, other ones in each frame."""
    frames, rng = np.moveaxis(setting.load("mri/dce_mri.mat:Y")[48:112], -1, 0), setting.rng()
    frames, line = frames / abs(frames).max(), np.arange(112) - 55.5
    kept = (rng.random((20, 1, 112)) < 0.45 / (1 + (line / 14) ** 2)) | (abs(line) < 3)
    A = ops.Sense(np.ones((1, 64, 112), "c8"), kept)
    centred = np.fft.fft2(np.fft.ifftshift(frames, (1, 2)), norm="ortho")
    noise = 0.005 * rng.standard_normal((*frames.shape, 2)) @ [1, 1j]
    kspace = (np.fft.fftshift(centred, (1, 2)) + noise) * kept
    b = kspace[np.broadcast_to(kept, kspace.shape)].reshape(A.oshape).astype("c8")
    save(folder / "k.cfl", np.moveaxis(kspace, 0, -1).reshape(64, 112, *[1] * 8, 20))
    save(folder / "maps.cfl", np.ones((64, 112), "c8"))
    scan = mri.Scan(kspace, abs(frames))

    def bart(flags, steps, lam):
        return np.moveaxis(_pics(folder, flags, steps, lam), -1, 0)

    flags = {"wavelets": "-R W:3:0:", "low rank": "-b 8 -R L:7:7:"}
    peers = {name: partial(_least, partial(bart, flag), scan) for name, flag in flags.items()}
    return Case(A, b, scan.reference, scan.error, peers=peers, shown=np.s_[12, :, 24:88])


def _photograph(name, corner, blur, noise, setting, folder):
    truth = setting.load(f"{name}.png")[corner[0] :, corner[1] :][:160, :160]
    A = ops.Identity(truth.shape)
    if blur:
        bell = np.exp(-0.5 * (np.arange(-6, 7) / blur) ** 2)
        A = ops.Convolution(np.outer(bell, bell) / bell.sum() ** 2, truth.shape, mode="reflect")
    b = (A @ truth + noise * setting.rng().standard_normal(truth.shape)).astype("f4")
    return Case(A, b, truth, partial(relative, b=truth), shown=np.s_[:, :])


def _tooth(setting, folder):
    """23 of 181 views at half the resolution, against the filtered back-projection of all."""
    counts, flats, darks = (
        setting.load(f"ct/tooth.h5:exchange/{name}")[:, 0, 41:553]
        for name in ("data", "data_white", "data_dark")
    )
    dark = darks.mean(axis=0)
    sinogram = -np.log((counts - dark) / (flats.mean(axis=0) - dark))
    sinogram, angles = sinogram.reshape(181, 256, 2).mean(axis=2), np.pi * np.arange(181) / 181
    k = np.r_[:256, -256:0]
    ramp = scipy.fft.rfft(np.where(k % 2, -1 / (np.pi * k + (k == 0)) ** 2, (k == 0) / 4)).real
    filtered = scipy.fft.irfft(scipy.fft.rfft(sinogram, 512) * ramp)[:, :256]
    radon = partial(ops.Radon, (256, 256), center=127.25)
    truth = radon(angles).H @ filtered * np.pi / 181
    tooth = scipy.ndimage.gaussian_filter(truth, 4) > 0.1 * truth.max()

    def error(x):
        return relative(x[tooth], truth[tooth])

    b = sinogram[::8].astype("f4")
    return Case(radon(angles[::8]), b, truth, error, {"nonneg": True}, shown=np.s_[48:208, 48:208])


CASES = {
    "brain, 8 coils": _brain,
    "brain, 1 coil": _one_coil,
    "phantom, 2 coils": _phantom,
    "radial liver": lambda setting, folder: _scan(mri.SCANS["radial liver"](setting), folder),
    "dynamic series": _series,
    "noisy Barbara": partial(_photograph, "barbara", (20, 300), 0, 0.08),
    "blurred boat": partial(_photograph, "boat", (250, 60), 1.5, 0.01),
    "CT of a tooth": _tooth,
}


def _draw(setting, rows):
    """Each row has its reference, and then four priors' pictures with their errors."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 2.1 * len(rows)), layout="constrained")
    for panels, (name, case, found) in zip(figure.subplots(len(rows), 5), rows, strict=True):
        reference = case.reference[case.shown]
        pictures = {"reference": reference}
        for prior, x in list(found.items())[:4]:
            picture = (abs(x) if np.iscomplexobj(x) else x)[case.shown]
            scale = np.vdot(picture, reference) / np.vdot(picture, picture)
            pictures[f"{prior}: {case.error(x):.3f}"] = scale * picture
        for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=np.percentile(reference, 99.8))
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=10)
        panels[0].set_ylabel(name)
    figure.savefig(setting.out / "priors.png", dpi=90)


def quality(setting):
    """Relative error of each prior at lam="auto", and of BART's at their best λ."""
    if not shutil.which("bart"):
        raise FileNotFoundError("needs BART, Debian's package bart")
    rows, drawn = [], []
    for name, make in CASES.items():
        with tempfile.TemporaryDirectory() as place:
            case, cells, found = make(setting, Path(place)), [], {}
            for label, prior in PRIORS.items():
                if label.startswith("Wavelets" if case.reference.ndim == 3 else "LowRank"):
                    cells.append("")
                    continue
                steps = WAVELET_STEPS if label == "Wavelets" else None
                options = {"prior": prior, "max_iter": steps, **case.options}
                result = gpucs.solve(case.A, case.b, "auto", **options)
                found[label] = np.squeeze(result.x)
                cells.append(f"{case.error(result.x):.4f}" + ("" if result.converged else "*"))
            for peer in ("wavelets", "low rank"):
                cells.append(f"{case.peers[peer]():.4f}" if peer in case.peers else "")
        rows.append((name, *cells))
        drawn += [(name, case, found)] if case.shown else []
    table(("", *PRIORS, "BART, wavelets", "BART, locally low rank"), rows)
    _draw(setting, drawn)


def _extensions(setting):
    """Each kind of image, without noise, and the arguments that tell a prior of its axes."""
    import skimage

    volume = setting.load("formats/anatomical.nii").astype("f4")
    yield "a row of Barbara", setting.load("barbara.png")[300], {}
    yield "a volume of a head", volume / volume.max(), {}
    face = skimage.data.astronaut()[60:156, 170:266] / 255
    yield "a colour photograph", face, {"channel_axis": 2}


def extensions(setting):
    """Denoising signals, volumes and colour: each prior's gain over TV in dB, at their best λ."""
    rows = []
    for name, truth, axes in _extensions(setting):
        b = (truth + 0.05 * setting.rng().standard_normal(truth.shape)).astype("f4")
        errors = []
        for prior in list(PRIORS.values())[:4]:
            prior = prior.with_defaults(**axes)

            def error(place, b=b, truth=truth, prior=prior):
                lam = 0.02 * 2 ** (place / 2)
                return relative(gpucs.solve(ops.Identity(b.shape), b, lam, prior=prior).x, truth)

            errors.append(_downhill(cache(error)))
        gains = (f"{20 * np.log10(errors[0] / each):+.1f}" for each in errors[1:])
        rows.append((name, errors[0], *gains))
    table(("", "TV's error", *list(PRIORS)[1:4]), rows)


def _downhill(error):
    place, direction = 0, -1 if error(-1) < error(0) else 1
    while error(place + direction) < error(place):
        place += direction
    return error(place)
