"""Weights, counts, spacing, channels and real images, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gpucs
from gpucs import operators as ops
from gpucs.phantoms import low_frequency_mask, psnr, shepp_logan
from tests.reference import (
    assert_certified,
    dense,
    least,
    likelihood,
    squares,
    steps_image,
    total_variation,
    weighted_l1,
)

SHAPE, RNG = (6, 8), np.random.default_rng(4)
MASK, G = low_frequency_mask(SHAPE, 0.6), RNG.standard_normal((30, 48)) / 6
BLUR = ops.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, SHAPE)
OPERATORS = {
    "identity": ops.Identity(SHAPE),
    "k-space": ops.PartialFourier(MASK, centered=True),
    "blur": BLUR,
    "matrix": ops.as_operator(G),
    "sparse": ops.as_operator(sp.csc_array(G * (abs(G) > 0.1))),
    "coils": ops.Sense(np.exp(1j * RNG.random((2, *SHAPE))), MASK),
}


def entries(A):
    return dense(lambda x: A @ x, A.ishape)


def measured(A, rng, shape=SHAPE):
    return A @ steps_image(shape, rng).reshape(A.ishape) + 0.05 * rng.standard_normal(A.oshape)


@pytest.mark.parametrize("dropped", [False, True])
@pytest.mark.parametrize("name", OPERATORS)
def test_weights(name, dropped, device, rng):
    b = measured(A := OPERATORS[name], rng)
    w = 10 ** rng.uniform(-1, 1, b.shape) * (rng.random(b.shape) > 0.2 * dropped)
    result = gpucs.tv(A, np.where(w > 0, b, np.nan), 0.05, shape=SHAPE, weights=w, device=device)
    M = entries(A)
    assert_certified(result, M, b, 0.05, total_variation(SHAPE), 1e-3, misfit=squares(M, b, w))


@pytest.mark.parametrize("name", ["matrix", "sparse", "blur"])
def test_weights_in_the_other_calls(name, rng):
    b, M = measured(A := OPERATORS[name], rng), entries(OPERATORS[name])
    w, W = rng.integers(0, 4, b.shape), ops.Wavelet(SHAPE, "haar")
    for result, prior in (
        (gpucs.lasso(A, b, 0.05, weights=w), weighted_l1()),
        (gpucs.lasso_path(A, b, [0.05], weights=w)[0], weighted_l1()),
        (gpucs.analysis(A, b, 0.05, transform=W, weights=w), lambda x: cp.norm1(entries(W) @ x)),
        (gpucs.tv(A, b, 0.05, shape=SHAPE, weights=w, method="pdncg"), total_variation(SHAPE)),
    ):
        assert_certified(result, M, b, 0.05, prior, 1e-3, misfit=squares(M, b, w))


def test_sigma_bounds_the_weighted_misfit(rng):
    b, w, x = measured(BLUR, rng), rng.uniform(0.5, 5, SHAPE), cp.Variable(48)
    best = least(total_variation(SHAPE)(x), [squares(entries(BLUR), b, w)(x) <= 0.5])
    result = gpucs.tv(BLUR, b, sigma=1.0, weights=w)
    assert np.sum(w * (BLUR @ result.x - b) ** 2) <= 1.001**2 and result.objective <= 1.001 * best


@pytest.mark.parametrize("peak, background", [(1, 0), (20, 0.5), (1000, "sloping")])
@pytest.mark.parametrize("name", ["identity", "blur"])
def test_counts(name, peak, background, device, rng):
    background = np.linspace(0, 9, 48).reshape(SHAPE) if background == "sloping" else background
    A, M = OPERATORS[name], np.round(entries(OPERATORS[name]), 14)
    b = rng.poisson(peak * abs(A @ np.round(steps_image(SHAPE, rng)).clip(0)) + background)
    model, tv = {"noise": "poisson", "background": background}, total_variation(SHAPE)
    result = gpucs.tv(A, b, 0.1, device=device, **model)
    assert_certified(result, M, b, 0.1, tv, 1e-3, True, likelihood(M, b, background))
    for steps in (0, 3, 12):
        with pytest.warns(gpucs.ConvergenceWarning):
            early = gpucs.tv(A, b, 0.1, max_iter=steps, tol=1e-9, **model)
        assert early.objective * (1 - early.gap) <= result.objective <= early.objective * 1.001


def test_counts_with_a_flat_answer(rng):
    b = rng.poisson(5, SHAPE)
    np.testing.assert_allclose(
        gpucs.tv(BLUR, b, 1e4, noise="poisson", background=2).x, b.mean() - 2
    )
    dark = gpucs.tv(BLUR, 0 * b, 0.1, noise="poisson", background=2)
    assert not dark.x.any() and dark.objective == pytest.approx(96)


def test_counts_in_colour_with_a_dead_pixel(rng):
    b, alive, shape = rng.poisson(9, (4, 5, 3)), np.arange(60) != 7, (4, 5, 3)
    result = gpucs.tv(ops.Identity(shape), b, 0.2, noise="poisson", channel_axis=2, weights=alive)
    M, tv = np.eye(60)[alive], total_variation(shape, channel_axis=2)
    assert_certified(result, M, None, 0.2, tv, 1e-3, True, likelihood(M, b.ravel()[alive], 0))


GRIDS = {
    "thick slices": ((3, 4, 5), {"spacing": (4, 1, 0.5)}),
    "metres": ((6, 7), {"spacing": (1e-6, 2e-6)}),
    "free frames": ((3, 4, 5), {"spacing": (np.inf, 1, 1)}),
    "time alone": ((4, 1, 6), {"spacing": (1, 1, np.inf)}),
    "four axes": ((2, 3, 3, 4), {}),
    "colour": ((4, 5, 3), {"channel_axis": -1}),
    "anisotropic": ((4, 3, 5), {"channel_axis": 1, "isotropic": False, "spacing": (2, 1)}),
}


@pytest.mark.parametrize("kind", ["identity", "matrix", "k-space", "nonneg"])
@pytest.mark.parametrize("grid", GRIDS)
def test_axes(grid, kind, device, rng):
    (shape, options), size = GRIDS[grid], np.prod(GRIDS[grid][0])
    if kind == "k-space":
        A = ops.PartialFourier(low_frequency_mask(shape if len(shape) < 4 else (size,), 0.7))
    else:
        A = ops.Identity(shape) if kind == "identity" else rng.normal(0, 0.2, (40, size))
    b, nonneg = measured(A := ops.as_operator(A), rng, shape), kind == "nonneg"
    lam = 0.05 * min(options.get("spacing", [1]))
    result = gpucs.tv(A, b, lam, shape=shape, nonneg=nonneg, device=device, **options)
    assert result.x.shape == shape
    assert_certified(result, entries(A), b, lam, total_variation(shape, **options), 1e-3, nonneg)


@pytest.mark.parametrize("grid", ["metres", "free frames", "colour"])
def test_newton_steps_and_warm_starts_honour_the_axes(grid, rng):
    shape, options = GRIDS[grid]
    A, lam = rng.normal(0, 0.2, (30, np.prod(shape))), 0.05 * min(options.get("spacing", [1]))
    b = measured(ops.as_operator(A), rng, shape)
    result = gpucs.tv(A, b, lam, shape=shape, method="pdncg", tol=1e-6, **options)
    assert_certified(result, A, b, lam, total_variation(shape, **options), 1e-6)
    with pytest.warns(gpucs.ConvergenceWarning):
        again = gpucs.tv(A, b, lam, shape=shape, x0=result.x, max_iter=0, **options)
    np.testing.assert_allclose(again.x, result.x, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "pdncg"])
@pytest.mark.parametrize("name", ["k-space", "coils", "matrix"])
def test_a_real_image_from_complex_data(name, method, device, rng):
    A = OPERATORS[name]
    b = (measured(A, rng) - A @ np.full(A.ishape, 1.5)) * np.exp(0.2j)
    result = gpucs.tv(A, b, 0.05, shape=SHAPE, real=True, method=method, device=device)
    assert result.x.dtype == np.float64 and result.x.min() < 0
    assert_certified(result, entries(A), b, 0.05, total_variation(SHAPE), 1e-3)


@pytest.mark.parametrize("transform", ["undecimated", "frame"])
@pytest.mark.parametrize("name", ["identity", "matrix", "coils"])
def test_nonneg_analysis(name, transform, device, rng):
    A, T = OPERATORS[name], ops.Wavelet(SHAPE, "haar", undecimated=True)
    T = T if transform == "undecimated" else ops.as_operator(rng.normal(0, 0.1, (70, 48)))
    b = measured(A, rng) - A @ np.full(A.ishape, 0.6)
    result = gpucs.analysis(A, b, 0.05, transform=T, nonneg=True, device=device)
    assert_certified(result, entries(A), b, 0.05, lambda x: cp.norm1(entries(T) @ x), 1e-3, True)


@pytest.mark.parametrize("model", ["counts", "blurred counts", "colour", "coils"])
def test_automatic_lam(model, rng):
    truth, A, options = shepp_logan(64), ops.Identity((64, 64)), {}
    if model == "colour":
        truth, A = np.dstack([truth, truth**2, 1 - truth]), ops.Identity((64, 64, 3))
        options = {"channel_axis": 2}
    elif model == "coils":
        u = np.linspace(-1, 1, 64)
        maps = np.exp((0.5 + 1j) * np.stack(np.broadcast_arrays(u, -u, u[:, None])))
        A = ops.Sense(maps / np.linalg.norm(maps, axis=0), low_frequency_mask((64, 64), 0.3), False)
    else:
        truth, options = 60 * truth, {"noise": "poisson", "background": 1}
        A = A if model == "counts" else ops.Convolution(np.ones((5, 5)) / 25, (64, 64))
    noisy = A @ truth + 0.1 * rng.standard_normal(A.oshape)
    b = rng.poisson(A @ truth + 1) if "counts" in model else noisy
    chosen = gpucs.tv(A, b, "auto", **options)
    others = (gpucs.tv(A, b, chosen.lam * 2.0**k, **options).x for k in (-3, -2, -1, 1, 2))
    assert psnr(chosen.x, truth) > max(psnr(x, truth) for x in others) - 1


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"weights": -np.ones(SHAPE)}, "weights holds 48 negative"),
        ({"weights": np.zeros(SHAPE)}, "weights are all zero"),
        ({"weights": np.ones((8, 6))}, r"weights has shape \(8, 6\)"),
        ({"weights": 1j}, "weights is complex"),
        ({"b": np.full(SHAPE, np.nan), "weights": 1}, "b must be finite"),
        ({"b": -np.eye(6, 8), "noise": "poisson"}, "b holds 6 negative"),
        ({"b": 1j * np.eye(6, 8), "noise": "poisson"}, "real counts"),
        ({"noise": "poisson", "background": -1}, "background holds 1 negative"),
        ({"noise": "poisson", "weights": 2}, "weights may only be 0"),
        ({"noise": "poisson", "lam": None, "sigma": 1}, "sigma cannot"),
        ({"noise": "poisson", "method": "pdncg"}, "'pdncg' cannot honour noise='poisson'"),
        ({"noise": "poisson", "A": np.diag(np.arange(48))}, "A sends no light"),
        ({"noise": "shot"}, "noise is 'shot'"),
        ({"background": 3}, "background works only"),
        ({"spacing": (1, 1, 1)}, "spacing has length 3"),
        ({"spacing": (1, 1), "channel_axis": 0}, "spacing has length 2"),
        ({"spacing": (1, 0)}, "must be positive"),
        ({"spacing": (1, np.nan)}, "must be positive"),
        ({"spacing": (np.inf, np.inf)}, "no axis has differences"),
        ({"channel_axis": 2}, "channel_axis is 2"),
        ({"shape": (2, 2, 2, 2, 3)}, "pass 1 to 4 axes"),
        ({"real": True, "dtype": complex}, "x is real"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        gpucs.tv(**{"A": BLUR, "b": np.ones(SHAPE), "lam": 0.1} | options)
