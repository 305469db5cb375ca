"""Real scans with some measurements left out, which are judged against the picture from all."""

from functools import cache, partial

import numpy as np

import gpucs
from bench.trials import distance, trial_of
from gpucs import instruments
from gpucs import operators as ops


def _centred(x, transform):
    return np.fft.fftshift(transform(np.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))


def _of_modulus(truth, inside, x):
    return distance(truth[inside], abs(x.reshape(truth.shape))[inside])


def _lines(count, share, rng):
    """Evenly spaced lines and a whole centre, or lines at random that thin out from the centre."""
    offsets = np.arange(count) - count // 2
    if isinstance(share, int):
        return (offsets % share == 0) | (abs(offsets + 0.5) < 10)
    chances = np.where(abs(offsets + 0.5) < 10, 1e9, 1 / (1 + (8 * offsets / count) ** 2))
    chosen = rng.choice(count, round(share * count), replace=False, p=chances / chances.sum())
    return np.isin(np.arange(count), chosen)


def _k_space(kspace, share, noise, prior, rng):
    """Coils first. `noise` is added to the scan's own, in units of the brightest pixel."""
    truth = np.linalg.norm(_centred(kspace, np.fft.ifft2), axis=0)
    kspace = kspace + noise * truth.max() * (rng.standard_normal((*kspace.shape, 2)) @ [1, 1j])
    kspace = (kspace * _lines(kspace.shape[-1], share, rng) / truth.max()).astype("c8")
    found = (
        instruments.cartesian(kspace, coil_axis=0)
        if len(kspace) > 1
        else instruments.cartesian(kspace[0])
    )
    error = partial(_of_modulus, truth / truth.max(), truth > 0.1 * truth.max())
    return trial_of(found.A, found.b, prior, error)


def _brain(setting, *arguments):
    return _k_space(np.moveaxis(setting.load("mri/brain_full.cfl")[0], -1, 0), *arguments)


def _one_coil(setting, *arguments):
    return _k_space(setting.load("mri/brain_t2.mat:kfull").T[None], *arguments)


def _series(setting, share, noise, prior, rng):
    """Twelve frames of an abdomen, each with lines of its own."""
    truth = np.moveaxis(setting.load("mri/dce_mri.mat:Y")[48:112, :, 4:16], -1, 0)
    truth = truth / abs(truth).max()
    lines = np.stack([_lines(truth.shape[-1], share, rng) for _ in truth])[:, None]
    A = ops.Sense(np.ones((1, *truth.shape[1:]), "c8"), lines)
    b = A @ truth + noise * (rng.standard_normal((*A.oshape, 2)) @ [1, 1j])
    return trial_of(A, b.astype("c8"), prior, partial(distance, truth))


def _views(scan, every, noise, prior, rng):
    """The truth is the filtered back-projection of the views that are left out."""
    sinogram, angles, geometry = scan
    kept = np.arange(len(angles)) % every == rng.integers(every)
    side = sinogram.shape[1] if "detector_size" not in geometry else 224
    A, others = (
        ops.Radon((side, side), angles[views], sinogram.shape[1], **geometry)
        for views in (kept, ~kept)
    )
    truth = gpucs.preview(others, sinogram[~kept])
    inside = np.hypot(*(np.indices(truth.shape) - (side - 1) / 2)) < 0.47 * side
    b = sinogram[kept] + noise * sinogram.max() * rng.standard_normal(A.oshape)
    return trial_of(
        A, b.astype("f4"), prior, lambda x: distance(truth[inside], x[inside]), nonneg=True
    )


def _halved(sinogram):
    return sinogram.reshape(len(sinogram), -1, 2).mean(axis=2, dtype=float)


@cache
def _tooth(setting):
    sinogram = instruments.read_scan(setting.path("ct/tooth.h5")).data[0][:180, 89:505]
    angles = np.radians(setting.load("ct/tooth.h5:exchange/theta")[:180])
    return _halved(sinogram), angles, {"center": 103.25}


@cache
def _disc(setting):
    import scipy.io

    path = setting.path("ct/htc2022_07a_full.mat")
    scan = scipy.io.loadmat(path, simplify_cells=True)["CtDataFull"]
    pixel = 0.148322 * 512 / 224  # mm
    geometry = {"detector_size": 2 * 0.148322 / pixel, "source_distance": 410.66 / pixel}
    return _halved(scan["sinogram"][:720]), np.radians(scan["parameters"]["angles"][:720]), geometry


@cache
def _rods(setting):
    counts = setting.load("ct/neutron_360.tif")[:458].astype(float)
    for faulty in (139, 314, 346):
        counts[:, faulty] = (counts[:, faulty - 1] + counts[:, faulty + 1]) / 2
    sinogram = -np.log(counts[:, 46:446].clip(300) / counts[:, :30].mean())
    return _halved(sinogram), np.arange(458) * 2 * np.pi / 458, {"center": 99.3}


def _tomogram(read):
    return lambda setting, *arguments: _views(read(setting), *arguments)


# For each: how to make a trial, the ways to leave measurements out, and two levels of added noise.
SCANS = {
    "brain, 8 coils": (_brain, (3, 4, 0.3), (0.0, 0.02)),
    "brain, one coil": (_one_coil, (0.3, 0.45), (0.0, 0.03)),
    "tooth": (_tomogram(_tooth), (4, 7), (0.0, 0.02)),
    "disc": (_tomogram(_disc), (13, 23), (0.0, 0.02)),
    "rods": (_tomogram(_rods), (7, 15), (0.0, 0.02)),
    "series": (_series, (0.25, 0.35), (0.005, 0.03)),
}


def scanned(setting, name, prior, share, noise, seed):
    return SCANS[name][0](setting, share, noise, prior, np.random.default_rng(seed))
