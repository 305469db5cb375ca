"""From projections and blurred pictures to an image."""

import h5py
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import zarr

import gpucs
from gpucs import instruments
from gpucs import operators as ops
from gpucs.cli import memory
from gpucs.instruments.rotation import find_axis
from gpucs.io import load, save
from tests.instruments.scenes import head, write_exchange
from tests.reference import relative

SLICE, DEGREES = np.pad(head((30, 30)), ((2, 8), (7, 3))) / 30, np.arange(0, 180.0, 6)
VOLUME = np.stack([SLICE, SLICE, SLICE.T])


def test_a_synchrotron_file_with_dead_pixels(run, monkeypatch):
    write_exchange("scan.h5", VOLUME, DEGREES, 21.3, 40)
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data_white"][:, 0, 17] = 100
        file["exchange/data"][:, 1, 24], file["exchange/data"][3, 2, 20] = 4095, 0
    line = "reconstruct scan.h5 --lam 0.002 --device cpu"
    code, _, err = run(f"{line} -o x.tif")
    assert code == 0 and "leaving out 61 " in err and relative(load("x.tif"), VOLUME) < 0.05
    with monkeypatch.context() as patch:
        patch.setattr(memory, "SLAB_IMAGES", 1e99)
        assert ".zarr" in run(f"{line} -o x.tif")[2]
    assert run(f"{line} --workers 1 -o x.zarr")[0] == 0
    assert relative(zarr.open_group("x.zarr")["x"][:], VOLUME) < 0.05


@pytest.mark.parametrize("center", [17.0, 22.6])
@pytest.mark.parametrize("side, turn, air", [(40, 174, 0.02), (90, 180, 0), (90, 354, 0)])
def test_the_axis_is_found_even_of_an_object_wider_than_the_detector(center, side, turn, air, rng):
    scene = SLICE if side == 40 else scipy.ndimage.gaussian_filter(rng.random((side, side)), 2)
    angles = np.radians(np.arange(0, turn + 1, 6))
    sinogram = ops.Radon(scene.shape, angles, 44, center=center) @ scene + air
    assert find_axis(sinogram, angles) == pytest.approx(center, abs=0.1)


def test_a_fan_by_its_flags(run):
    A = ops.Radon(
        (40, 40), np.radians(2 * DEGREES), 60, detector_size=0.8, source_distance=70, center=31
    )
    save("b.npy", A @ SLICE)
    flags = "--shape 40x40 --detector-size 0.8 --source-distance 70 --center 31 --lam 0.002"
    line = f"reconstruct b.npy --operator radon --angles 0:360 {flags} -o x.npy"
    assert "--degrees" in run(line)[2] and run(f"{line} --degrees")[0] == 0
    assert relative(load("x.npy"), SLICE) < 0.05


@pytest.mark.parametrize("views", [30, 40])
def test_a_transposed_sinogram_is_refused(views):
    angles = np.linspace(0, 3, views)
    with pytest.raises(ValueError, match="seems transposed"):
        instruments.projections((ops.Radon((40, 40), angles) @ SLICE).T, angles)


WORLD = 40 + 60 * head((60, 60))[14:, 10:] + np.arange(50)  # its edges are not blank
PSF = np.outer([1, 3, 5, 2], [1, 2, 4, 2, 1.0])


def seen(world):
    return scipy.signal.convolve(world, PSF / PSF.sum(), "valid")


@pytest.mark.parametrize("flags", ["", "--noise poisson", "--mask mask.npy"])
def test_a_blur_does_not_wrap_and_stays_in_place(run, flags):
    blurred, truth = seen(WORLD), WORLD[1:-2, 2:-2]
    for name, values in (("b", blurred), ("psf", np.pad(7 * PSF, 9)), ("mask", blurred < 190)):
        save(f"{name}.npy", values)
    lam = 2e-4 if "poisson" in flags else 0.02
    assert (
        run(f"reconstruct b.npy --operator blur --psf psf.npy --lam {lam} {flags} -o x.npy")[0] == 0
    )
    assert relative(load("x.npy"), truth) < 0.4 * relative(blurred, truth)


@pytest.mark.parametrize("flags", ["", "--channel-axis -1"])
def test_a_blurred_colour_picture(run, flags):
    worlds = [WORLD, 255 - WORLD, WORLD[::-1]]
    save("b.png", np.dstack([*map(seen, worlds)]), colour=True, span=(0, 255))
    save("psf.png", PSF)
    assert (
        run(f"reconstruct b.png --operator blur --psf psf.png --lam 3e-4 {flags} -o x.png")[0] == 0
    )
    truth = np.dstack(worlds)[1:-2, 2:-2] / 255
    assert relative(load("x.png"), truth) < 0.4 * relative(load("b.png"), truth)


def test_a_scene_is_rounded_up_to_a_quick_size_and_stays_in_place(rng):
    world = rng.random((127, 94))
    camera = instruments.blurred(seen(world), PSF)
    scene = np.pad(world, [(0, 1), (0, 2)], constant_values=9)
    np.testing.assert_allclose(camera.A @ scene, camera.b)
    np.testing.assert_array_equal(camera.picture(scene), world[1:-2, 2:-2])


def test_an_empty_psf_is_named():
    with pytest.raises(ValueError, match="`psf` is empty"):
        instruments.blurred(WORLD, np.zeros((3, 3)))


def test_few_photons_choose_a_good_lam(rng):
    """The search starts each solve from a rough x, under which some counts are dark."""
    truth, bell = np.pad(6 * head((56, 56)), 4), np.exp(-(np.arange(-3, 4) ** 2) / 3)
    A = ops.Convolution(np.outer(bell, bell) / bell.sum() ** 2, truth.shape, "constant")
    counts = rng.poisson((A @ truth).clip(1e-9))  # a mean of 0 skips a draw, so rounding would tell
    chosen, *others = (
        relative(gpucs.tv(A, counts, lam, noise="poisson").x, truth) for lam in ("auto", 0.1, 0.3)
    )
    assert chosen < 1.12 * min(others)
