"""Direct images, against the objects that were measured."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import gpucs
from gpucs import instruments
from gpucs import operators as ops
from gpucs.io import load, save
from tests.instruments.scenes import centred, coil_maps, head, spokes, write_exchange
from tests.reference import relative

SMOOTH = scipy.ndimage.gaussian_filter(np.pad(head((34, 34)), ((4, 10), (9, 5))), 1.5)


def ball_chords(angles, places, distance, spot=(5.0, -7.0), width=4.0):
    """The line integrals of a Gaussian, in closed form."""
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    along, depth = spot[0] * cos + spot[1] * sin, spot[1] * cos - spot[0] * sin
    away = (along - places * (1 + depth / distance)) / np.hypot(1, places / distance)
    return width * np.sqrt(2 * np.pi) * np.exp(-0.5 * (away / width) ** 2)


@pytest.mark.parametrize(
    "degrees, detectors, center, size, distance",
    [
        (np.arange(0, 181, 3), 48, 23.5, 1, np.inf),
        (np.arange(0, 270, 3), 70, 33, 0.7, np.inf),
        (np.arange(80) * 111.246 % 360, 48, 22.2, 1, np.inf),
        (np.arange(0, 360, 3), 36, 6.4, 1, np.inf),
        (np.arange(0, 360, 3), 60, 30, 1, 45),
        (np.arange(20, 280, 2), 60, 29.5, 1, 45),
        (np.arange(0, 360, 3), 40, 31, 1, 60),
    ],
    ids=["half", "three quarters", "golden", "offset", "fan", "short fan", "offset fan"],
)
def test_filtered_back_projection(degrees, detectors, center, size, distance):
    angles, (up, right) = np.radians(degrees), np.mgrid[23.5:-24:-1, -23.5:24]
    A = ops.Radon(
        (48, 48), angles, detectors, center=center, detector_size=size, source_distance=distance
    )
    b = ball_chords(angles, (np.arange(detectors) - center) * size, distance)
    truth, inside = np.exp(-((right - 5) ** 2 + (up + 7) ** 2) / 32), np.hypot(up, right) < 22
    assert relative(gpucs.preview(A, b)[inside], truth[inside]) < 0.04


def operators():
    angles, maps = np.radians(np.arange(0, 180, 4)), coil_maps(SMOOTH.shape, 3)
    radon, lines = ops.Radon(SMOOTH.shape, angles), abs(np.arange(48) - 24) < 12
    bell = np.exp(-np.add.outer(*[np.arange(-3, 4) ** 2] * 2) / 4)
    yield "radon", -2 * radon
    yield "gridding", ops.NonuniformFourier(spokes(96, 60) / 2, SMOOTH.shape)
    yield "coils", ops.Sense(3 * maps, lines)
    yield "zero filling", ops.PartialDCT(np.add.outer(*[np.arange(48)] * 2) < 30)
    yield "holes", ops.Mask(np.random.default_rng(0).random(SMOOTH.shape) < 0.7)
    yield "blur", ops.Convolution(bell, SMOOTH.shape, "valid")
    yield "no direct image", ops.vstack([radon, ops.Gradient(SMOOTH.shape)])


@pytest.mark.parametrize("name", dict(operators()))
def test_each_operator_on_each_device(name, device):
    A = dict(operators())[name]
    weights = np.linspace(0.5, 1, A.shape[0]) * (np.arange(A.shape[0]) != 7)
    b = np.where(weights > 0, (A @ SMOOTH).ravel(), np.nan).astype("c8" if A.is_complex else "f4")
    x = gpucs.preview(A, b, weights=weights, device=device)
    assert x.dtype == b.dtype and relative(x, SMOOTH) < 0.08


def test_richardson_lucy_sharpens_counts_on_a_background(rng):
    world = 3000 * (rng.random((40, 40)) < 0.02)
    psf = np.exp(-np.add.outer(*[np.arange(-4, 5) ** 2] * 2) / 4)
    counts = rng.poisson(50 + scipy.signal.convolve(world, psf / psf.sum(), "valid").clip(0))
    camera, truth = instruments.blurred(counts, psf), world[4:-4, 4:-4]
    x = camera.picture(gpucs.preview(camera.A, camera.b, noise="poisson", background=50))
    assert x.min() >= 0 and relative(x, truth) < 0.7 * relative(counts - 50, truth)


def test_the_flag(run):
    write_exchange(
        "scan.h5", volume := np.stack([SMOOTH, SMOOTH.T]) / 30, np.arange(0, 180, 3), 22.6, 48
    )
    code, out, _ = run("reconstruct scan.h5 --nonneg --preview -o x.tif")
    assert code == 0 and "preview" in out and relative(load("x.tif"), volume) < 0.06
    save("k.npy", centred(SMOOTH))
    assert run("reconstruct k.npy --operator fourier --lam 9 --preview -o x.npy")[0] == 0
    assert relative(load("x.npy"), SMOOTH) < 1e-9
    assert run("reconstruct scan.h5 --preview -o x.zarr")[0] == 2


def test_a_signed_picture_is_sharpened_below_zero_too():
    scene = np.kron(np.indices((4, 4)).sum(axis=0) % 2 - 0.5, np.ones((10, 10)))
    taps = np.exp(-(np.arange(-3, 4) ** 2) / 4)
    A = ops.Convolution(np.outer(taps, taps) / taps.sum() ** 2, scene.shape, "valid")
    b, inside = A @ scene, np.s_[3:-3, 3:-3]
    assert relative(gpucs.preview(A, b)[inside], scene[inside]) < 0.7 * relative(b, scene[inside])
