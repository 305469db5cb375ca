import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gpucs
from gpucs import operators as ops
from gpucs.methods import DualGradient
from tests.reference import dense, least, relative, spikes, steps_image, total_variation

LABELS = np.arange(24) % 6
GAUGES = {
    "l1": ({}, cp.norm1),
    "group": ({"groups": LABELS}, lambda x: sum(cp.norm(x[k == LABELS]) for k in range(6))),
    "nuclear": ({"shape": (4, 6)}, lambda x: cp.normNuc(cp.reshape(x, (4, 6), order="C"))),
    "tv": ({"shape": (4, 6), "tol": 1e-4}, total_variation((4, 6))),
}


def low_rank(rng, m=40, n=36, rank=2, imaginary=False):
    left = rng.standard_normal((m, rank)) + imaginary * 1j * rng.standard_normal((m, rank))
    return (left if imaginary else left.real) @ rng.standard_normal((rank, n))


@pytest.mark.parametrize("method", ["accelerated", "plain"])
@pytest.mark.parametrize("gauge", GAUGES)
def test_each_gauge(gauge, method, device, rng):
    A, (options, value) = np.linalg.qr(rng.standard_normal((24, 14)))[0].T, GAUGES[gauge]
    b, x = A @ steps_image((4, 6), rng).ravel(), cp.Variable(24)
    best = least(value(x) + cp.sum_squares(x) / 1.4, [A @ x == b])
    result = gpucs.augmented(A, b, tau=0.7, gauge=gauge, method=method, device=device, **options)
    accuracy = 30 * options.get("tol", 1e-6)
    assert relative(result.x.ravel(), x.value) < accuracy
    assert np.isclose(result.objective, best, rtol=accuracy)
    assert result.criterion == "relative residual"
    assert np.isclose(result.gap, relative(A @ result.x.ravel(), b))


def test_a_gauge_of_ones_own(rng):
    A, b, _ = spikes(rng)

    def euclidean(v, t):
        return v * (1 - t / max(t, np.linalg.norm(v)))

    assert relative(gpucs.augmented(A, b, gauge=euclidean).x, np.linalg.pinv(A) @ b) < 1e-5
    with pytest.raises(ValueError, match="gauge returned"):
        gpucs.augmented(A, b, gauge=lambda v, t: v[1:])


@pytest.mark.parametrize("method", ["auto", DualGradient(continuation=True)])
def test_the_default_tau_recovers_spikes(method, rng):
    A, x = spikes(rng)[0], np.zeros(70)
    x[[3, 9, 40]] = 2, -1, 0.5
    assert relative(gpucs.augmented(A, A @ x, method=method).x, x) < 1e-5


def test_inconsistent_equations_are_refused(rng):
    with pytest.raises(ValueError, match="inconsistent"):
        gpucs.augmented(rng.standard_normal((9, 3)), rng.standard_normal(9))


FORMS = {
    "nan": lambda M, seen: (np.where(seen, M, np.nan),),
    "mask": lambda M, seen: (np.where(seen, M, np.inf), seen),
    "masked array": lambda M, seen: (np.ma.array(M, mask=~seen),),
    "sparse": lambda M, seen: (sp.coo_array((M[seen], np.nonzero(seen)), M.shape),),
}


@pytest.mark.parametrize("form", FORMS)
def test_completion(form, device, rng):
    M = low_rank(rng, imaginary=form == "mask")
    M[0] = 0  # a stored zero is a known entry
    result = gpucs.complete_matrix(*FORMS[form](M, rng.random(M.shape) < 0.6), device=device)
    assert relative(result.x, M) < 1e-4
    s = np.linalg.svd(M, compute_uv=False)
    np.testing.assert_allclose(result.factors[1][:2], s[:2], rtol=1e-4)
    assert np.isclose(result.objective, (s + s**2 / (2 * result.tau)).sum(), rtol=1e-4)


def test_a_row_with_no_known_entry(rng):
    M = low_rank(rng)
    M[5] = np.nan
    with pytest.warns(UserWarning, match="first being row 5"):
        assert np.abs(gpucs.complete_matrix(M).x[5]).max() < 1e-9


@pytest.mark.parametrize("missing", [0, 0.05])
def test_robust_pca(missing, device, rng):
    L = low_rank(rng, 60, 50)
    S, gaps = (
        (rng.random(L.shape) < 0.04) * rng.uniform(-9, 9, L.shape),
        rng.random(L.shape) < missing,
    )
    result = gpucs.robust_pca(np.where(gaps, np.nan, L + S), device=device)
    assert relative(result.low_rank, L) < 1e-4 and relative(result.sparse, S * ~gaps) < 1e-4
    assert np.isclose(result.tau, 8 * 15**0.5 * np.linalg.norm((L + S) * ~gaps) / 3 * 60**0.5)


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_robust_pca_at_a_small_tau_is_not_just_recovery(method, rng):
    D, L, S = rng.standard_normal((6, 5)), cp.Variable((6, 5)), cp.Variable((6, 5))
    squares = cp.sum_squares(L) + cp.sum_squares(S)
    least(cp.normNuc(L) + 0.4 * cp.sum(cp.abs(S)) + squares / 6, [L + S == D])
    assert relative(gpucs.robust_pca(D, 0.4, tau=3, method=method).low_rank, L.value) < 1e-4


def test_zero_matrices():
    assert not gpucs.robust_pca(np.zeros((4, 3))).x.any()
    assert not gpucs.complete_matrix(np.zeros((4, 3), "f4")).x.any()


@pytest.mark.parametrize("kind", ["matrix", "mask", "fourier", "single"])
def test_total_variation_at_the_defaults(kind, rng):
    mask, image = rng.random((8, 8)) < 0.5, steps_image((8, 8), rng)
    A = {"mask": ops.Mask(mask), "fourier": ops.PartialFourier(mask)}.get(kind)
    A = A or ops.as_operator(
        rng.standard_normal((30, 64)).astype("f4" if kind == "single" else "f8")
    )
    b = A @ image.ravel().astype(A.precision or float)
    result = gpucs.augmented(A, b, gauge="tv", shape=(8, 8))
    x, M = cp.Variable(64, complex=A.is_complex), dense(A.forward, A.ishape)
    best = least(total_variation((8, 8))(x) + cp.sum_squares(x) / (2 * result.tau), [M @ x == b])
    assert result.converged and result.x.dtype == b.dtype
    assert result.objective == pytest.approx(best, rel=1e-3 if kind == "single" else 2e-5)
