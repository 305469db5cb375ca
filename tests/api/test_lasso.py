import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpucs
from gpucs import operators as ops
from gpucs.api.sparse import METHODS
from gpucs.methods.sparse import column_set
from tests.reference import assert_certified, least, spikes, weighted_l1


def check(A, b, lam, given=None, tol=1e-6, **options):
    result = gpucs.lasso(A if given is None else given, b, lam, tol=tol, **options)
    assert_certified(result, A, b, 1.0, weighted_l1(lam), tol, options.get("nonneg", False))
    return result


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_each_method(method, nonneg, device, rng):
    A, b, lam = spikes(rng)
    tol = 1e-6 if device == "cpu" else 1e-3
    result = check(40 * A, b, 160 * lam, tol=tol, method=method, nonneg=nonneg, device=device)
    assert result.method == method and 0 < np.count_nonzero(result.x) <= 15


@pytest.mark.parametrize("method", ["working-sets", "imro2d", "imro1d", "fimro", "fista"])
def test_complex(method, device, rng):
    A, b, lam = spikes(rng)
    check(A + 1j * A[::-1], b * np.exp(0.3j), 4 * lam, method=method, device=device, tol=1e-4)


HARD = {
    "tiny lam": lambda A, lam, rng: (A, 1e-5 * lam),
    "units": lambda A, lam, rng: (A * 10 ** rng.uniform(-3, 3, 70), lam),
    "zero and repeated": lambda A, lam, rng: (np.hstack([A, A, 0 * A]), lam / 10),
    "nearly parallel": lambda A, lam, rng: (np.hstack([A, A + 1e-6 * rng.random(A.shape)]), lam),
    "free columns": lambda A, lam, rng: (A, lam * (np.arange(70) % 9)),
    "complex": lambda A, lam, rng: (A + 1j * A[::-1], lam / 1000),
    "step functions": lambda A, lam, rng: (np.tril(np.ones((30, 30))), lam),
}


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("case", HARD)
def test_hard_cases(case, form, rng):
    A, b, lam = spikes(rng)
    A, lam = HARD[case](A, lam, rng)
    check(A, b, lam, form(A))


@pytest.mark.parametrize("case", ["tiny lam", "free columns", "complex"])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_hard_cases_on_a_gpu(case, form, accelerator, monkeypatch, rng):
    monkeypatch.setattr("gpucs.methods.sparse.column_set.HOST_LIMIT", 0)
    A, b, lam = spikes(rng)
    A, lam = HARD[case](A, lam, rng)
    check(A, b, lam, form(A), device=str(accelerator))


def test_free_columns_under_nonneg(rng):
    A, b, lam = spikes(rng)
    check(A, b, lam * (np.arange(70) % 5), nonneg=True)


def test_a_set_too_large_for_its_gram_matrix(monkeypatch, device, rng):
    monkeypatch.setattr(column_set, "GRAM_LIMIT", 4)
    check(*spikes(rng), device=device, tol=1e-3)


@pytest.mark.parametrize("method", ["auto", "imro2d", "fista"])
def test_single_precision(method, rng):
    A, b, lam = (np.float32(v) for v in spikes(rng))
    result = gpucs.lasso(A, b, lam / 20, method=method)
    assert result.x.dtype == np.float32
    assert_certified(result, A.astype(float), b.astype(float), float(lam / 20), weighted_l1(), 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_an_early_stop_and_a_warm_start(method, rng):
    A, b, lam = spikes(rng)
    with pytest.warns(gpucs.ConvergenceWarning):
        early = gpucs.lasso(A, b, lam / 10, method=method, max_iter=1, tol=1e-14)
    assert_certified(early, A, b, lam / 10, weighted_l1())
    assert gpucs.lasso(A, b, lam, method=method, x0=gpucs.lasso(A, b, lam).x).iterations == 0


@pytest.mark.parametrize("method", ["auto", "pcgm"])
def test_zero_comes_at_once(method, rng):
    A, b, lam = spikes(rng)
    for result in (
        gpucs.lasso(A, 0 * b, lam, method=method),
        gpucs.lasso(A, b, 20.1 * lam, method=method),
    ):
        assert result.iterations == 0 and result.matvecs == 1 and not result.x.any()


@pytest.mark.parametrize("order", "CF")
def test_the_matrix_is_not_copied(order, rng):
    A, b, lam = spikes(rng, 300, 10_000)
    A = np.asarray(A, order=order)
    gpucs.lasso(A, b, 4 * lam)
    tracemalloc.start()
    gpucs.lasso(A, b, 4 * lam)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 4


@pytest.mark.parametrize("share", [0, 1e-4, 0.1])
@pytest.mark.parametrize("nonneg", [False, True])
def test_sigma(share, nonneg, device, rng):
    A, b, _ = spikes(rng)
    sigma, x = share * np.linalg.norm(b), cp.Variable(70, nonneg=nonneg)
    best = least(cp.norm1(x), [cp.norm(A @ x - b) <= sigma] if share else [A @ x == b])
    result = gpucs.lasso(A, b, sigma=sigma, nonneg=nonneg, device=device)
    assert np.linalg.norm(A @ result.x - b) <= sigma + 1e-6 * (sigma or np.linalg.norm(b))
    assert np.isclose(result.objective, np.abs(result.x).sum())
    assert result.objective <= best * (1 + 1.1e-6)


def test_a_sigma_that_nothing_meets(rng):
    A, b, _ = spikes(rng)
    with pytest.raises(ValueError, match="No x can meet"):
        gpucs.lasso(A[:, :3], b, sigma=1e-3)
    with pytest.raises(ValueError, match="No x can meet"):
        gpucs.lasso(np.abs(A), b + 0.3, sigma=1e-3, nonneg=True)


def test_path(device, rng):
    A, b, lam = spikes(rng)
    lams = [lam, 8 * lam, lam / 8]
    for lam, result in zip(lams, gpucs.lasso_path(A, b, lams, device=device), strict=True):
        assert_certified(result, A, b, lam, weighted_l1(), 1e-6)
    path = gpucs.lasso_path(A, b)
    assert not path[0].x.any() and path[1].x.any()


def test_automatic_lam_finds_the_spikes(device, rng):
    A, b, _ = spikes(rng, 60, 90, 3)
    assert set(np.argsort(-np.abs(gpucs.lasso(A, b, "auto", device=device).x))[:3]) == {0, 1, 2}


def test_a_synthesis_model(rng):
    A, b, lam = spikes(rng, 30, 64)
    W = ops.Wavelet((8, 8), "haar")
    synthesis, analysis = (
        gpucs.lasso(A @ W.H, b, lam),
        gpucs.analysis(A, b, lam, transform=W, tol=1e-6),
    )
    assert synthesis.x.shape == (8, 8) and synthesis.method == "imro-cg"
    assert np.isclose(synthesis.objective, analysis.objective, rtol=2e-6)


def test_imro_needs_fewer_products_than_ista(rng):
    A, b, lam = spikes(rng, 100, 300, 10)
    runs = {m: gpucs.lasso(A, b, lam / 10, method=m) for m in ("imro2d", "imro1d", "ista")}
    assert runs["imro2d"].matvecs < runs["imro1d"].matvecs < runs["ista"].matvecs
