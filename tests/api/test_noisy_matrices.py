"""`sigma=` for completion and robust PCA, and what is said when it is missing."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gpucs
from gpucs.problems import noisy
from tests.api.test_equality import low_rank
from tests.reference import least, relative

quiet = pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")


def assert_proven(result, value, misfit, sigma, best):
    assert result.objective == pytest.approx(value, rel=1e-6)
    assert result.objective * (1 - result.gap) <= best * (1 + 1e-6)
    assert misfit <= sigma * (1 + result.gap + 1e-6)


@quiet
@pytest.mark.parametrize("imaginary", [False, True])
def test_completion(imaginary, device, rng):
    M = low_rank(rng, 9, 7, 2, imaginary) + 0.2 * rng.standard_normal((9, 7))
    known, X = rng.random(M.shape) < 0.8, cp.Variable(M.shape, complex=imaginary)
    best = least(cp.normNuc(X), [cp.norm(cp.multiply(known, X - M), "fro") <= 1.3])
    for steps in (3, 15, None):
        result = gpucs.complete_matrix(M, known, sigma=1.3, max_iter=steps, device=device)
        misfit = np.linalg.norm((result.x - M)[known])
        assert_proven(result, np.linalg.norm(result.x, "nuc"), misfit, 1.3, best)
    assert result.converged and result.objective == pytest.approx(best, rel=3e-4)


@quiet
@pytest.mark.parametrize("method", ["auto", "plain"])
def test_robust_pca(method, device, rng):
    D = low_rank(rng, 10, 8, 1) + 6 * (rng.random((10, 8)) < 0.1) + rng.normal(0, 0.1, (10, 8))
    known, L, S = rng.random(D.shape) < 0.9, cp.Variable(D.shape), cp.Variable(D.shape)
    within = cp.norm(cp.multiply(known, L + S - D), "fro") <= 0.9
    best = least(cp.normNuc(L) + 0.3 * cp.sum(cp.abs(S)), [within])
    for steps in (3, 15, None):
        options = {"sigma": 0.9, "max_iter": steps, "method": method, "device": device}
        result = gpucs.robust_pca(np.where(known, D, np.nan), 0.3, **options)
        value = np.linalg.norm(result.low_rank, "nuc") + 0.3 * abs(result.sparse).sum()
        misfit = np.linalg.norm((result.low_rank + result.sparse - D)[known])
        assert_proven(result, value, misfit, 0.9, best)
    assert result.converged and result.objective == pytest.approx(best, rel=3e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_large_completion_stays_in_factors(dtype, monkeypatch, rng):
    monkeypatch.setattr(noisy, "EXACT_SIDE", 10)
    M, known = low_rank(rng, 300, 200), rng.random((300, 200)) < 0.2
    values = (M[known] + rng.normal(0, 0.1, known.sum())).astype(dtype)
    given = sp.coo_array((values, np.nonzero(known)), M.shape)
    result = gpucs.complete_matrix(given, sigma=0.1 * known.sum() ** 0.5)
    assert result.converged and result.factors[1].size < 15 and result.factors[0].dtype == dtype
    assert relative(result.x, M) < 0.1


@pytest.mark.parametrize("margin", [0.1, 1e-4])
def test_lanczos_bounds_the_largest_singular_value(margin, monkeypatch, rng):
    monkeypatch.setattr(noisy, "EXACT_SIDE", 10)
    M = rng.standard_normal((300, 400)) * (1 + 1j * rng.standard_normal(400))
    bound = noisy.largest_singular_value(M, M, lambda _, needed: needed <= margin)
    assert 1 <= bound / np.linalg.norm(M, 2) <= 1 + 1.2 * margin


def test_sigma_at_its_ends(rng):
    M = low_rank(rng)
    known = rng.random(M.shape) < 0.6
    assert relative(gpucs.complete_matrix(M, known, sigma=0).x, M) < 1e-3
    assert not gpucs.complete_matrix(M, sigma=1e3).x.any()
    assert not gpucs.robust_pca(M, sigma=1e3).x.any()
    assert not gpucs.robust_pca(0 * M, sigma=0).x.any()
    for options, cause in (({"sigma": -1}, "sigma is -1"), ({"sigma": 1, "tau": 1}, "only one")):
        with pytest.raises(ValueError, match=cause):
            gpucs.robust_pca(M, **options)


@pytest.mark.parametrize("noise", [0.003, 0.1])
def test_noise_without_sigma_is_named_early(noise, rng):
    M = low_rank(rng, 80, 60) + noise * rng.standard_normal((80, 60))
    known, spoilt = rng.random(M.shape) < 0.5, M + 10 * (rng.random(M.shape) < 0.03)
    for call, arguments in ((gpucs.complete_matrix, (M, known)), (gpucs.robust_pca, (spoilt,))):
        with pytest.warns(gpucs.ConvergenceWarning) as caught:
            call(*arguments, max_iter=300)
        assert sum("sigma=" in str(warning.message) for warning in caught) == 1
