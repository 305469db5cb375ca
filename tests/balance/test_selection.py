"""lam="auto" beside the best λ of a grid, on the inputs that mislead a simple search."""

import io
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
from PIL import Image, ImageDraw

import gpucs
from gpucs import operators as ops
from gpucs.balance import smaller
from gpucs.balance.noise import white_level
from gpucs.operators.map_sets import SenseOfSets
from gpucs.phantoms import low_frequency_mask, shepp_logan

SCENE = 0.2 + 0.6 * scipy.ndimage.gaussian_filter(shepp_logan(96), 0.6)


def loss(solve, truth, lams=None, within=1):
    """In decibels."""
    lams = "auto", *(0.004 * 1.6 ** np.arange(9) if lams is None else lams)
    chosen, *others = (np.linalg.norm((solve(lam).x - truth) * within) for lam in lams)
    return 20 * np.log10(chosen / min(others))


def compressed(image):
    levels = Image.fromarray((255 * image).clip(0, 255).round().astype("u1"))
    levels.save(file := io.BytesIO(), "JPEG", quality=50)
    return np.asarray(Image.open(file)) / 255


@pytest.mark.parametrize("kind", ["white", "margins", "smoothed", "JPEG"])
def test_denoising(kind, rng):
    noise, truth = 0.06 * rng.standard_normal(SCENE.shape), SCENE
    noisy = truth + (
        2.8 * scipy.ndimage.gaussian_filter(noise, 0.8) if kind == "smoothed" else noise
    )
    if kind == "margins":
        truth, noisy = (np.pad(v, ((0, 0), (70, 70))) for v in (truth, noisy))
    noisy = compressed(noisy) if kind == "JPEG" else noisy
    assert loss(lambda lam: gpucs.tv(ops.Identity(truth.shape), noisy, lam), truth) < 1


def printed(rng):
    page = Image.new("L", (128, 128), 255)
    for top in range(0, 128, 10):
        ImageDraw.Draw(page).text((0, top), "".join(rng.choice([*"abcdefghijklmn  "], 30)), fill=0)
    return np.asarray(page) / 255


ROWS, COLUMNS = np.indices((96, 96))
PATTERNS = {
    "fringes": lambda rng: np.sin(ROWS + COLUMNS),
    "fine weave": lambda rng: np.sin(2.7 * ROWS) * np.sin(2.5 * COLUMNS),
    "small fringes": lambda rng: np.sin(ROWS + COLUMNS)[:32, :32],
    "rings": lambda rng: np.cos((ROWS**2 + COLUMNS**2) / 130),
    "tone": lambda rng: np.sin(2.0 * np.arange(3000)),
    "bar code": lambda rng: np.repeat(rng.integers(2, size=96), 2)[COLUMNS],
    "short bar code": lambda rng: np.repeat(rng.integers(2, size=150), 2),
    "random squares": lambda rng: rng.integers(2, size=(96, 96)),
    "print": printed,
}


@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_is_not_taken_for_noise(name, rng):
    truth = PATTERNS[name](rng)
    b = truth + 0.02 * rng.standard_normal(truth.shape)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lam='auto' took")
        x = gpucs.tv(ops.Identity(b.shape), b, "auto").x
    assert np.linalg.norm(x - truth) < 10 ** (1 / 20) * np.linalg.norm(b - truth)


def test_a_texture_that_hides_the_noise_gets_a_warning_and_a_photograph_none(rng, device):
    spectrum = rng.standard_normal(SCENE.shape) / np.hypot(ROWS, COLUMNS + 5) ** 0.7
    texture = scipy.fft.idctn(spectrum, norm="ortho") * 3
    noise, A = 0.02 * rng.standard_normal(SCENE.shape), ops.Identity(SCENE.shape)
    with pytest.warns(UserWarning, match="fine detail everywhere"):
        gpucs.tv(A, texture + noise, "auto", device=device)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "lam='auto' took")
        gpucs.tv(A, SCENE + noise, "auto")


def test_a_dark_part_does_not_hide_the_shot_noise_of_the_rest(rng, device):
    truth = SCENE * np.where(COLUMNS < 35, 0.01, 1)
    b = truth + 0.15 * truth**0.5 * rng.standard_normal(truth.shape)
    solve = partial(gpucs.tv, ops.Identity(b.shape), b)
    assert loss(lambda lam: solve(lam, device=device if lam == "auto" else "cpu"), truth) < 1


@pytest.mark.parametrize("brightest", [0.3, 1e20])
def test_counts_need_not_be_machine_integers(brightest, rng):
    b = brightest * rng.random((16, 16))
    assert 0 < gpucs.tv(ops.Identity(b.shape), b, "auto", noise="poisson", tol=0.5).lam < np.inf


def test_a_few_photons_are_probed_one_by_one(rng):
    """A probe of a fifth of a photon does not see that x dips wherever a count is zero."""
    truth = 3 * shepp_logan(96).clip(0)
    solve = partial(gpucs.tv, ops.Identity(truth.shape), rng.poisson(truth), noise="poisson")
    assert loss(solve, truth, 0.4 * 1.4 ** np.arange(5)) < 0.4


def test_bright_counts_weigh_more_when_they_are_held_out(rng):
    """The dim part has most of the counts that are held out, and wants a far larger λ."""
    texture = scipy.ndimage.gaussian_filter(rng.standard_normal((64, 64)), 1.5)
    truth = np.where(np.arange(64) < 10, 3000 * (1 + texture), 20)
    A = ops.Convolution(np.ones((3, 3)) / 9, truth.shape, mode="reflect")
    solve = partial(gpucs.tv, A, rng.poisson(A @ truth), noise="poisson")
    assert loss(solve, truth, 0.002 * 1.6 ** np.arange(6)) < 0.5


def test_the_air_round_an_object_does_not_raise_lam(rng):
    inside = np.hypot(ROWS - 48, COLUMNS - 48) < 30
    truth = inside * (1 + 0.4 * scipy.ndimage.gaussian_filter(rng.standard_normal((96, 96)), 1))
    lines = (rng.random(96) < 0.4) | (abs(np.arange(96) - 48) < 10)
    A = ops.PartialFourier(np.broadcast_to(lines, truth.shape), centered=True)
    b = A @ truth + 0.04 * (rng.standard_normal((*A.oshape, 2)) @ [1, 1j])
    assert loss(lambda lam: gpucs.tv(A, b, lam), truth, within=inside) < 0.1


def test_wavelets_from_a_dct(rng):
    A, W = ops.PartialDCT(low_frequency_mask(SCENE.shape, 0.3)), ops.Wavelet(SCENE.shape)
    b = A @ SCENE + 0.04 * rng.standard_normal(A.oshape)
    assert loss(lambda lam: gpucs.analysis(A, b, lam, transform=W), SCENE) < 1


def test_samples_that_predict_nothing_get_the_lam_that_invents_least(rng):
    truth = 0.5 + 0.4 * scipy.ndimage.gaussian_filter(rng.standard_normal((64, 64)), 1)
    mask = rng.random(truth.shape) < 0.5
    mask[0, 0] = True
    A, W = ops.PartialDCT(mask), ops.Wavelet(truth.shape, levels=3)
    b = A @ truth + 0.01 * rng.standard_normal(A.oshape)
    with pytest.warns(UserWarning, match="no λ predicts"):
        chosen = gpucs.analysis(A, b, "auto", transform=W).x
    others = [gpucs.analysis(A, b, lam, transform=W).x for lam in 0.02 * 2.0 ** np.arange(8)]
    least = min(np.linalg.norm(x - truth) for x in others)
    assert (
        np.linalg.norm(chosen - truth) < 10 ** (1 / 20) * least < np.linalg.norm(others[0] - truth)
    )


@pytest.mark.parametrize("units", [1e-3, 1e3, 1e6])
def test_a_column_in_other_units_hides_nothing(units, rng):
    X = rng.standard_normal((500, 10))
    y = X[:, 1] + X[:, 4] - 2 * X[:, 8] + 0.2 * rng.standard_normal(500)
    X[:, 1] *= units
    x = gpucs.lasso(X[:250], y[:250], "auto").x
    assert np.std(X[250:] @ x - y[250:]) < 0.3


def test_noise_is_measured_where_there_is_some(rng):
    values = np.pad(0.3 * rng.standard_normal((80, 60)), 50)
    assert white_level(values) == pytest.approx(0.3, rel=0.15)


def test_a_score_that_cannot_decide_says_so(rng):
    with pytest.warns(UserWarning, match="no λ predicts"):
        gpucs.lasso(rng.standard_normal((200, 50)), rng.standard_normal(200), "auto")
    with pytest.warns(UserWarning, match="shows no noise"):
        gpucs.tv(ops.Identity((40, 40)), np.kron(np.eye(2), np.ones((20, 20))), "auto")


def test_it_does_not_fit_the_errors_of_the_voxels():
    """A ball's exact chords have no noise, but no voxels explain them. Fitting them gives 0.092."""
    A = ops.ConeBeam((20, 20, 20), np.arange(30) * np.pi / 15, (20, 20), source_distance=40)
    on_detector = np.hypot(*(np.indices((40, 40)) / 2 - 9.75))
    from_centre = on_detector * 40 / np.hypot(on_detector, 40)
    chords = 2 * np.sqrt((6.8**2 - from_centre**2).clip(0))
    b = np.tile(chords.reshape(20, 2, 20, 2).mean(axis=(1, 3)), (30, 1, 1))
    ball = (7.3 - np.linalg.norm(np.indices(A.ishape) - 9.5, axis=0)).clip(0, 1)
    x = gpucs.tv(A, b, "auto", nonneg=True, tol=0.01).x
    assert np.linalg.norm(x - ball) < 0.083 * np.linalg.norm(ball)


def test_sets_of_maps_choose_lam_on_bands_of_their_images(monkeypatch, rng):
    u, v = np.mgrid[-1:1:96j, -1:1:96j]
    maps = np.exp(1j * np.stack([u, v, -u, -v])) / 2
    lines = (np.arange(96) % 2 == 0) | (abs(np.arange(96) - 48) < 8)
    A = SenseOfSets([maps, maps * [[[1]], [[-1]], [[1]], [[-1]]]], np.tile(lines, (96, 1)))
    b = A @ np.stack([SCENE, SCENE.T / 2]) + 0.02 * rng.standard_normal((*A.oshape, 2)) @ [1, 1j]
    options = {"spacing": (np.inf, 1, 1), "tol": 0.1}
    whole = gpucs.tv(A, b, "auto", **options).lam
    monkeypatch.setattr(smaller, "FEWEST_PIXELS", 4000)
    bands = gpucs.tv(A, b, "auto", **options).lam
    assert bands != whole and 0.5 < bands / whole < 2
