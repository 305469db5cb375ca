"""A restored picture keeps the depth, the scale and the orientation of its source."""

import numpy as np
import pytest
import scipy.fft
import scipy.io
import tifffile
from PIL import Image

from gpucs.io import load
from gpucs.phantoms import shepp_logan

GREY = (40 + 150 * shepp_logan(32)[:, 3:27]).round().astype("u1")
COLOUR = np.dstack([GREY, GREY[::-1], 255 - GREY])
KEEP = "--operator identity --lam 1e-7"


def shown(name):
    return np.asarray(Image.open(name))


@pytest.mark.parametrize(
    "values, options, expected",
    [
        (GREY, {}, GREY),
        (GREY // 8, {}, GREY // 8),
        (255 - GREY, {"photometric": "miniswhite"}, GREY),
        (GREY, {"extratags": [(274, "H", 1, 6)]}, np.rot90(GREY, -1)),
        (np.dstack([COLOUR, 255 + 0 * GREY]), {"photometric": "rgb"}, COLOUR),
        (np.moveaxis(COLOUR, -1, 0), {"photometric": "rgb", "planarconfig": "separate"}, COLOUR),
        (16 * GREY.astype("u2"), {"compression": "lzw"}, 16 * GREY.astype("u2")),
    ],
    ids=["plain", "dark", "white is zero", "turned", "alpha", "planar", "twelve bits"],
)
@pytest.mark.parametrize("output", ["out.png", "out.tif"])
def test_a_tiff_comes_back_as_it_was_shown(run, values, options, expected, output):
    tifffile.imwrite("in.tif", values, **options)
    assert run(f"reconstruct in.tif {KEEP} -o {output}")[0] == 0
    np.testing.assert_array_equal(shown(output), expected)


def test_a_png_keeps_sixteen_bits_and_reals_open_in_pillow(run):
    Image.fromarray(counts := 13 * GREY.astype("u2")).save("in.png")
    np.save("in.npy", GREY / 7)
    run(f"reconstruct in.png {KEEP} -o out.png")
    run(f"reconstruct in.npy {KEEP} -o out.tif")
    np.testing.assert_array_equal(shown("out.png"), counts)
    np.testing.assert_allclose(shown("out.tif"), GREY / 7, rtol=1e-5)


def test_sigma_covers_all_colours(run, rng):
    noisy = (COLOUR + rng.integers(-20, 21, COLOUR.shape)).astype("u1")
    Image.fromarray(noisy).save("in.png")
    run("reconstruct in.png --operator identity --sigma 2 -o x.npy")
    assert np.linalg.norm(load("x.npy") - noisy / 255) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("levels", [(0, 1), (0, 255), (30, 200)])
def test_a_mask_may_have_any_two_levels(run, levels, rng):
    known = rng.random(GREY.shape) < 0.8
    Image.fromarray(GREY * known).save("in.png")
    Image.fromarray(np.uint8(levels)[1 * known]).convert("RGB").save("mask.png")
    run("reconstruct in.png --operator identity --mask mask.png --lam 1e-3 -o x.npy")
    np.testing.assert_allclose(load("x.npy")[known], GREY[known] / 255, atol=0.01)
    assert load("x.npy").min() > 0.1


def test_values_that_matlab_picked(run):
    mask, full = np.add.outer(np.arange(32), np.arange(24)) < 45, scipy.fft.dctn(GREY, norm="ortho")
    scipy.io.savemat("a.mat", {"y": full.T[mask.T], "mask": mask})
    line = "reconstruct a.mat:y --operator dct --mask a.mat:mask --lam 0.1 -o x.npy"
    assert "--order F" in run(line)[2]
    run(f"{line} --order F")
    assert np.std(load("x.npy") - GREY) < 2
