import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import gpucs
from gpucs import operators as ops
from gpucs.methods import ADMM, PDNCG
from gpucs.phantoms import low_frequency_mask, shepp_logan
from tests.reference import assert_certified, dense, least, steps_image, total_variation

SHAPE = (8, 8)
RNG = np.random.default_rng(1)
MASK, G = low_frequency_mask(SHAPE, 0.5), RNG.standard_normal((30, 64))
NO_MEAN = MASK & (np.arange(64).reshape(SHAPE) > 0)
OPERATORS = {
    "dct": ops.PartialDCT(MASK),
    "no mean": ops.PartialDCT(NO_MEAN),
    "identity": ops.Identity(SHAPE),
    "fourier": ops.PartialFourier(MASK, centered=True),
    "blur": ops.Convolution(np.ones((3, 3)) / 9, SHAPE),
    "mask": ops.Mask(MASK),
    "walsh": ops.PartialWalsh(MASK),
    "0/1 matrix": ops.as_operator(G > 0),
    "centred matrix": ops.as_operator(G - G.mean(axis=1, keepdims=True)),
    "complex matrix": ops.as_operator(G + 1j * G[::-1]),
    "matrix-free": G / 6 @ ops.Identity(SHAPE),
    "coils": ops.Sense(np.exp(1j * RNG.random((2, *SHAPE))), MASK),
}
METHODS = ["admm", "pdncg", "near-circulant"]


def measure(A, rng, shape=SHAPE):
    return dense(lambda x: A @ x, A.ishape), A @ steps_image(shape, rng).reshape(A.ishape)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", OPERATORS)
def test_each_kind_of_operator(name, method, device, rng):
    entries, b = measure(OPERATORS[name], rng)
    tol = 1e-5 if device == "cpu" else 1e-3
    result = gpucs.tv(OPERATORS[name], b, 0.1, shape=SHAPE, method=method, tol=tol, device=device)
    assert (result.method, result.device, result.x.shape) == (method, device, SHAPE)
    assert_certified(result, entries, b, 0.1, total_variation(SHAPE), tol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(41,), (1, 9, 7), (4, 5, 3)], ids=str)
def test_dimensions(shape, isotropic, method, rng):
    A = ops.PartialDCT(low_frequency_mask(shape, 0.5))
    entries, b = measure(A, rng, shape)
    result = gpucs.tv(A, b, 0.1, isotropic=isotropic, method=method, tol=1e-5)
    assert_certified(result, entries, b, 0.1, total_variation(shape, isotropic), 1e-5)


@pytest.mark.parametrize(
    "name", ["dct", "no mean", "fourier", "mask", "0/1 matrix", "complex matrix"]
)
def test_nonneg(name, device, rng):
    entries, b = measure(A := OPERATORS[name], rng)
    b = b - entries.sum(axis=1) * 0.7
    result = gpucs.tv(A, b, 0.1, shape=SHAPE, nonneg=True, device=device)
    assert_certified(result, entries, b, 0.1, total_variation(SHAPE), 1e-3, nonneg=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["dct", "fourier"])
def test_single_precision_is_certified_as_rounded(name, method, device, rng):
    entries, b = measure(OPERATORS[name], rng)
    b = b.astype("F" if np.iscomplexobj(b) else "f")
    result = gpucs.tv(OPERATORS[name], b, 0.1, method=method, device=device)
    assert result.x.dtype == b.dtype
    assert_certified(result, entries, b.astype(entries.dtype), 0.1, total_variation(SHAPE), 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", OPERATORS)
def test_the_gap_is_a_bound_on_an_early_stop(name, method, rng):
    entries, b = measure(OPERATORS[name], rng)
    with pytest.warns(gpucs.ConvergenceWarning, match="max_iter"):
        result = gpucs.tv(OPERATORS[name], b, 0.1, shape=SHAPE, method=method, tol=1e-9, max_iter=4)
    assert result.iterations == 4 and not result.converged and result.gap < 1
    assert_certified(result, entries, b, 0.1, total_variation(SHAPE))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("of_A, of_x", [(1, 1e-30), (1e15, 1), (1e-9, 1e20)])
def test_units_do_not_matter(of_A, of_x, method, rng):
    _, b = measure(A := OPERATORS["dct"], rng)
    plain = gpucs.tv(A, b, 0.1, method=method)
    scaled = gpucs.tv(of_A * A, of_A * of_x * b, 0.1 * of_A**2 * of_x, method=method)
    np.testing.assert_allclose(scaled.x / of_x, plain.x, atol=1e-3)


@pytest.mark.parametrize("offset, tol", [(1e6, 1e-4), (0, 1e-9)])
def test_steps_leave_single_precision_when_it_is_not_enough(offset, tol, rng):
    image = steps_image(SHAPE, rng)
    result = gpucs.tv(ops.Identity(SHAPE), image + offset, 0.1, tol=tol)
    assert np.isclose(
        result.objective, gpucs.tv(ops.Identity(SHAPE), image, 0.1, tol=1e-7).objective, rtol=2e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_flat_answers(method, rng):
    A, image = ops.Identity(SHAPE), steps_image(SHAPE, rng)
    np.testing.assert_allclose(gpucs.tv(A, image, 1e6, method=method).x, image.mean())
    assert gpucs.tv(A, np.full(SHAPE, 0.3), 1.0, method=method).iterations == 0
    assert gpucs.tv(ops.Identity(1), [2.0], 1.0, method=method).x == 2


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("name", ["dct", "0/1 matrix"])
def test_sigma(name, share, device, rng):
    entries, b = measure(OPERATORS[name], rng)
    sigma, x = share * np.std(b) * np.sqrt(b.size), cp.Variable(64)
    fit = cp.norm(entries @ x - b) <= sigma if share else entries @ x == b
    best = least(total_variation(SHAPE)(x), [fit])
    result = gpucs.tv(OPERATORS[name], b, sigma=sigma, shape=SHAPE, device=device)
    x.value = result.x.ravel()
    assert np.isclose(result.objective, total_variation(SHAPE)(x).value)
    assert 1 - best / result.objective <= result.gap + 1e-8
    assert np.linalg.norm(entries @ x.value - b) <= sigma + 1e-3 * (sigma or np.linalg.norm(b))


@pytest.mark.parametrize(
    "A",
    [
        ops.Identity((96, 96)),
        ops.PartialDCT(low_frequency_mask((96, 96), 0.5)),
        ops.Convolution(np.ones((15, 15)) / 225, (96, 96)),
    ],
    ids=["denoising", "dct", "wide blur"],
)
def test_automatic_lam_is_near_the_best(A, rng):
    truth = shepp_logan(96)
    b = A @ truth + 0.08 * rng.standard_normal(A.oshape)
    lams = np.geomspace(0.002, 0.2, 11)
    errors = [np.mean((gpucs.tv(A, b, lam).x - truth) ** 2) for lam in lams]
    result = gpucs.tv(A, b, "auto")
    assert 10 * np.log10(np.mean((result.x - truth) ** 2) / min(errors)) < 0.5
    assert np.isclose(gpucs.tv(A, b, result.lam).objective, result.objective, rtol=2e-3)


def test_automatic_lam_turns_upwards_under_heavy_tailed_noise(rng):
    A, truth = rng.standard_normal((2000, 64)), np.repeat([0.0, 1.0], 32)
    b = A @ truth + 10 * rng.standard_t(2, 2000)
    error, plain = gpucs.tv(A, b, "auto").x - truth, np.linalg.lstsq(A, b)[0] - truth
    assert np.linalg.norm(error) < 0.5 * np.linalg.norm(plain)


def test_automatic_lam_stops_falling_once_the_data_is_matched():
    """Any small λ interpolates a blurred and decimated picture, so the score never turns up."""
    u, v = np.mgrid[:48, :48]
    truth, taps = shepp_logan(48), np.exp(-(np.arange(-6, 7) ** 2) / 8) / 5
    A = ops.Mask((u % 4 == 0) & (v % 4 == 0)) @ ops.Convolution(np.outer(taps, taps), truth.shape)
    result = gpucs.tv(A, A @ truth, "auto", tol=0.1)
    assert 1e-6 < result.lam < 1e-3


@pytest.mark.parametrize("name", ["identity", "dct", "0/1 matrix", "coils"])
def test_automatic_lam_on_each_device(name, accelerator, rng):
    _, b = measure(OPERATORS[name], rng)
    there, here = (
        gpucs.tv(OPERATORS[name], b, "auto", shape=SHAPE, device=d, tol=1e-2)
        for d in (str(accelerator), "cpu")
    )
    assert np.isclose(there.lam, here.lam, rtol=0.05)


def test_newton_steps_are_few_and_the_preconditioner_is_why(rng):
    A = ops.PartialDCT(low_frequency_mask((48, 48), 0.25))
    b = A @ shepp_logan(48) + 0.05 * rng.standard_normal(A.oshape)
    exact, bare = (
        gpucs.tv(A, b, 0.05, method=PDNCG(preconditioned=p), tol=1e-4) for p in (True, False)
    )
    assert exact.iterations <= 30
    assert exact.history[-1].inner_steps < bare.history[-1].inner_steps / 5


@pytest.mark.parametrize("method", [ADMM(penalty=2.0, relaxation=1.0), PDNCG(eta=0.01, rho=1.0)])
def test_parameters_and_a_flat_start(method, rng):
    entries, b = measure(OPERATORS["dct"], rng)
    result = gpucs.tv(
        aslinearoperator(entries), b, 0.1, shape=SHAPE, method=method, x0=rng.random(64)
    )
    assert_certified(result, entries, b, 0.1, total_variation(SHAPE), 1e-3)


def test_a_tight_gap_with_a_matrix(rng):
    entries, b = measure(A := OPERATORS["0/1 matrix"], rng)
    tight = gpucs.tv(A, b, 0.1, shape=SHAPE, tol=1e-7)
    assert_certified(tight, entries, b, 0.1, total_variation(SHAPE), 1e-7)


@pytest.mark.parametrize("name", ["identity", "dct", "mask", "tall matrix"])
def test_nonneg_against_data_that_pulls_hard_below_zero(name, rng):
    A = OPERATORS.get(name) or ops.as_operator(rng.standard_normal((90, 64)) * (1 + 1j) / 9)
    entries, b = measure(A, rng)
    b = b - 1.5 * entries.sum(axis=1).reshape(b.shape)
    result = gpucs.tv(A, b, 1e-4, shape=SHAPE, nonneg=True)
    assert_certified(result, entries, b, 1e-4, total_variation(SHAPE), 1e-3, nonneg=True)


@pytest.mark.parametrize("method", METHODS)
def test_an_operator_that_measures_nothing(method):
    result = gpucs.tv(np.zeros((3, 4)), np.ones(3), 1.0, method=method)
    assert result.gap < 1e-12 and result.objective == pytest.approx(1.5)
