import cvxpy as cp
import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.phantoms import low_frequency_mask, psnr, shepp_logan
from tests.reference import assert_certified, dense, gradient_blocks, least, steps_image

RNG = np.random.default_rng(2)
G, FRAME = RNG.standard_normal((20, 32)) / 4, RNG.standard_normal((50, 32)) / 5
TRANSFORMS = {
    "orthogonal": ops.Wavelet((4, 8), "haar", levels=2),
    "unitary": ops.PartialFourier(np.ones((4, 8), bool)),
    "gabor": ops.Gabor(32, window=8),
    "undecimated": ops.Wavelet((4, 8), "db2", levels=2, undecimated=True),
    "periodic": ops.Gradient((4, 8), periodic=True),
    "redundant": ops.as_operator(FRAME + 1j * FRAME[::-1]),
    "null space": ops.as_operator(gradient_blocks((4, 8))[1]),
}


@pytest.mark.parametrize("method", ["admm", "pdncg", "near-circulant"])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_each_kind_of_transform(name, method, device, rng):
    check(name, method, False, device, rng)


@pytest.mark.parametrize("method", ["admm", "pdncg", "near-circulant"])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_complex_images(name, method, rng):
    check(name, method, True, "cpu", rng)


def check(name, method, imaginary, device, rng):
    T, A = TRANSFORMS[name], G + 1j * G[::-1] if imaginary else G
    b, entries = A @ steps_image((32,), rng), dense(lambda x: T @ x, T.ishape)
    result = gpucs.analysis(A, b, 0.1, transform=T, method=method, device=device)
    assert np.iscomplexobj(result.x) == imaginary and result.x.shape == T.ishape
    assert_certified(result, A, b, 0.1, lambda x: cp.norm1(entries @ x), 1e-3)


def test_orthogonal_denoising_is_soft_thresholding(rng):
    W, image = ops.Wavelet((16, 16), "db2"), rng.standard_normal((16, 16))
    expected = W.H @ (np.sign(W @ image) * np.maximum(np.abs(W @ image) - 0.5, 0))
    result = gpucs.analysis(ops.Identity((16, 16)), image, 0.5, transform=W, tol=1e-10)
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_sigma(rng):
    b, x = rng.standard_normal(20), cp.Variable(32)
    best = least(cp.norm1(FRAME @ x), [cp.norm(G @ x - b) <= 1])
    result = gpucs.analysis(G, b, sigma=1, transform=FRAME)
    assert np.linalg.norm(G @ result.x - b) <= 1.001
    assert np.abs(FRAME @ result.x).sum() <= best * 1.001


def test_refusals(rng):
    with pytest.raises(ValueError, match="transform does not fit x"):
        gpucs.analysis(G, np.ones(20), 1, transform=ops.Wavelet(64))
    with pytest.raises(ValueError, match="No x can meet sigma=0.01"):
        gpucs.analysis(FRAME, rng.standard_normal(50), sigma=0.01, transform=ops.Wavelet(32))


@pytest.mark.parametrize("model", ["synthesis from a DCT", "analysis of a decimated blur"])
def test_automatic_lam_crosses_a_level_stretch_of_its_score(model, rng):
    u, v = np.mgrid[:64, :64]
    W = ops.Wavelet((64, 64), "db4", levels=3)
    if "DCT" in model:
        truth, A = 1 + shepp_logan(64) / 2, ops.PartialDCT(low_frequency_mask(u.shape, 0.6))
    else:
        truth, taps = 0.5 + 0.3 * shepp_logan(64), np.exp(-(np.arange(-6, 7) ** 2) / 8) / 5
        A = ops.Mask((u % 4 == 0) & (v % 4 == 0)) @ ops.Convolution(np.outer(taps, taps), u.shape)
    b = A @ truth + 0.1 * rng.standard_normal(A.oshape)

    def quality(lam):
        if "DCT" in model:
            return psnr(W.H @ gpucs.lasso(A @ W.H, b, lam, tol=1e-3).x, truth)
        return psnr(gpucs.analysis(A, b, lam, transform=W).x, truth)

    assert quality("auto") > max(map(quality, np.geomspace(0.01, 1, 7))) - 2


def test_a_sigma_that_a_fit_only_crawls_towards_gets_an_early_warning(rng):
    basis = np.linalg.qr(rng.standard_normal((600, 400)))[0]
    A = (basis * np.logspace(0, -6, 400)) @ np.linalg.qr(rng.standard_normal((400, 400)))[0]
    with pytest.warns(UserWarning) as caught:
        gpucs.tv(A, rng.standard_normal(600), sigma=10.0, max_iter=1)
    assert "sigma=10 may be out of reach" in str(caught[0].message)
