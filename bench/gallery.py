"""The README's picture."""

import numpy as np

import gpucs
from gpucs import instruments
from gpucs import operators as ops
from gpucs.phantoms import shepp_logan

SIDE = 192


def _mri(rng):
    u, v = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    turns = np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]
    maps = np.exp((1 + 2j) * (turns.real * u + turns.imag * v))
    coords = np.outer(np.arange(SIDE) - SIDE // 2, np.exp(1j * np.pi * np.arange(32) / 32))
    A = ops.Sense(maps / np.linalg.norm(maps, axis=0), coords=coords[..., None].view(float))
    b = A @ shepp_logan(SIDE) + 0.01 * rng.standard_normal(A.oshape)
    scan = instruments.on_trajectory(b, coords, shape=A.ishape)
    return "MRI, 32 spokes", scan, abs(scan.A.H @ (b * abs(coords).clip(0.25))), {}


def _ct(rng):
    from skimage.transform import iradon

    u, v = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    part = 1.0 * (np.hypot(u, v) < 0.9)
    for x, y, radius in rng.uniform([-0.55, -0.55, 0.03], [0.55, 0.55, 0.13], (14, 3)):
        part[np.hypot(u - x, v - y) < radius] = rng.choice([0, 1.6])
    degrees = np.arange(0, 180, 9)
    b = ops.Radon(part.shape, np.radians(degrees)) @ part + 0.3 * rng.standard_normal((20, SIDE))
    scan = instruments.projections(b, degrees, degrees=True)
    return "CT, 20 views", scan, iradon(b.T, degrees), {"nonneg": True}


def _photograph(rng):
    import skimage

    world, psf = skimage.data.camera()[70:272, 150:352] / 255, np.eye(11) / 11
    b = ops.Convolution(psf, world.shape, "valid") @ world + 0.003 * rng.standard_normal(
        (SIDE,) * 2
    )
    return "a shaken photograph", instruments.blurred(b, psf), b, {}


def gallery(setting):
    """Simulated scans, by their usual linear method and by gpucs at its defaults."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 5.1), layout="constrained")
    for column, make in zip(figure.subplots(2, 3).T, (_mri, _ct, _photograph), strict=True):
        title, scan, before, options = make(setting.rng())
        after = abs(scan.picture(gpucs.tv(scan.A, scan.b, "auto", **options).x))
        for axes, image, label in zip(column, (before, after), ("before", "gpucs"), strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=np.percentile(image, 99))
            axes.set(xticks=[], yticks=[], ylabel=label * (make is _mri))
        column[0].set_title(title)
    figure.savefig(setting.out / "gallery.png", dpi=90)
