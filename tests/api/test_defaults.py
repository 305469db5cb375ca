"""Problems on which a plain first-order method crawls or fails, solved with no option."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpucs
from gpucs import operators as ops
from gpucs.methods.sparse.column_set import ColumnSet
from tests import reference
from tests.api.test_smooth import barrier, quadratic


def differences(n, order):
    return np.diff(np.eye(n), order, axis=0)


@pytest.mark.parametrize("order, lam", [(2, 50.0), (3, 300.0)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda T: ops.vstack([T])])
def test_trend_filtering(order, lam, form, device, rng):
    T, b = differences(120, order), abs(np.linspace(-1, 2, 120)) + 0.1 * rng.standard_normal(120)
    result = gpucs.analysis(ops.Identity(120), b, lam, transform=form(T), device=device)
    assert result.method == "interior-point" and result.iterations <= 50
    prior = reference.weighted_l1()
    reference.assert_certified(result, np.eye(120), b, lam, lambda x: prior(T @ x), 1e-3)


def test_a_sigma_that_a_parabola_meets(rng):
    noise, T = 0.1 * rng.standard_normal(80), differences(80, 3)
    b, sigma = np.linspace(-1, 2, 80) ** 2 + noise, np.linalg.norm(noise)
    result = gpucs.analysis(ops.Identity(80), b, sigma=sigma, transform=T)
    assert result.converged and abs(T @ result.x).sum() < 1e-9
    assert np.linalg.norm(result.x - b) <= sigma


@pytest.mark.parametrize("nonneg", [False, True])
def test_denoising_a_line_is_exact(nonneg, device, rng):
    b = reference.steps_image((90,), rng) - 0.5
    result = gpucs.tv(ops.Identity(90), b, 0.7, nonneg=nonneg, device=device)
    assert (result.method, result.iterations) == ("taut-string", 1)
    prior = reference.total_variation((90,))
    reference.assert_certified(result, np.eye(90), b, 0.7, prior, 1e-10, nonneg)


def test_long_flat_stretches_under_a_mask(rng):
    A = ops.Mask(rng.random(30_000) < 0.5)
    b = A @ np.repeat([0.0, 2.0, 1.0], 10_000) + 0.3 * rng.standard_normal(A.oshape)
    result = gpucs.tv(A, b, 100.0)
    assert result.converged and result.iterations < 600


def test_a_kernel_whose_sum_is_rounding(rng):
    A, x = ops.Convolution([[0.1, 0.2, -0.3]], (6, 8)), reference.steps_image((6, 8), rng)
    result = gpucs.tv(A, A @ x + 0.1, 0.05)
    assert result.converged and abs(result.x).max() < 10


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda A: ops.vstack([A])])
@pytest.mark.parametrize("phase", [1.0, 1j])
def test_a_free_cubic_in_years(form, phase, device, rng):
    A, b, lam = reference.spikes(rng)
    years, weights = 2000.0 + np.arange(30), np.r_[np.zeros(4), np.full(70, lam)]
    centred = np.c_[np.vander((years - 2015) / 15, 4), A]
    best = gpucs.lasso(centred, b, weights, tol=1e-9)
    reference.assert_certified(best, centred, b, 1.0, reference.weighted_l1(weights), 1e-9)
    result = gpucs.lasso(form(np.c_[np.vander(years, 4), A]), phase * b, weights, device=device)
    assert result.converged and result.objective == pytest.approx(best.objective, rel=2e-6)


@pytest.mark.parametrize("method", ["auto", "imro2d", "working-sets"])
def test_free_columns_that_span_the_rows(method, rng):
    A, b = rng.standard_normal((4, 20)), rng.standard_normal(4)
    result = gpucs.lasso(A, b, np.r_[np.zeros(7), np.ones(13)], method=method)
    assert result.converged and np.allclose(A[:, :7] @ result.x[:7], b, 0, 1e-12)


def test_a_dense_working_set_stays_near_the_support(monkeypatch, rng):
    sizes, extend = [], ColumnSet._extend_gram
    monkeypatch.setattr(ColumnSet, "_extend_gram", lambda *a: (sizes.append(a[2]), extend(*a)))
    A = rng.standard_normal((2500, 5000))
    b = A[:, :400] @ rng.standard_normal(400)
    result = gpucs.lasso(A, b, 0.005 * abs(A.T @ b).max())
    assert result.converged and max(sizes) <= 2.5 * np.count_nonzero(result.x)


def test_a_large_frame_with_a_sparse_matrix_is_solved_exactly(rng):
    A = ops.BlockDiagonal([rng.choice([-1, 1], (8, 32)) for _ in range(128)])
    T = ops.Gabor(4096, window=512, hop=64, channels=2048)
    result = gpucs.analysis(A, A @ np.cos(np.arange(4096)), 1e-3, transform=T, tol=1e-2)
    assert result.converged and result.method == "admm" and result.iterations <= 300


def test_a_working_set_doubles_while_the_support_fills_it(rng):
    A = sp.eye_array(30_000) + 0.3 * sp.eye_array(30_000, k=7)
    result = gpucs.lasso(A, rng.standard_normal(30_000), 1.0)
    assert result.converged and np.count_nonzero(result.x) > 8000 and result.iterations <= 15


@pytest.mark.parametrize("of_f, of_x", [(1e-12, 1.0), (1e12, 1.0), (1.0, 1e-9), (1e-9, 1e9)])
def test_minimize_has_no_units(of_f, of_x):
    d, c, f = quadratic(100.0)
    scaled = {
        "fun": lambda x: of_f * f["fun"](x / of_x),
        "jac": lambda x: of_f / of_x * f["jac"](x / of_x),
    }
    result = gpucs.minimize(x0=np.zeros(60), **scaled)
    assert result.converged and reference.relative(result.x / of_x, c / d) < 1e-6
    at_once = gpucs.minimize(x0=np.zeros(60), tol=100 * of_f / of_x, **scaled)
    assert at_once.converged and at_once.iterations == 0


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_minimize_from_far_off_and_from_its_own_answer(dtype, rng):
    steep = {"fun": lambda x: np.cosh(x - 1).sum(), "jac": lambda x: np.sinh(x - 1)}
    result = gpucs.minimize(x0=np.array([40.0, -9.0], dtype), **steep)
    assert result.converged and abs(result.x - 1).max() < 1e-4
    f = barrier(rng)
    first = gpucs.minimize(x0=np.zeros(6, dtype), **f)
    assert first.converged and gpucs.minimize(x0=first.x, **f).converged
