"""The group lasso, and the lasso's economy with an operator."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gpucs
from gpucs import operators as ops
from gpucs.phantoms import low_frequency_mask, shepp_logan
from tests.reference import assert_certified, dense, group_norms, least, spikes, weighted_l1

LABELS = np.random.default_rng(0).integers(0, 20, 70)
FORMS = {"dense": np.asarray, "sparse": sp.csc_array, "operator": lambda A: ops.vstack([A])}


@pytest.mark.parametrize("kind", ["real", "complex", "nonneg"])
@pytest.mark.parametrize("form", FORMS)
def test_groups(form, kind, device, rng):
    A, b, lam = spikes(rng)
    A = A * np.exp(1j * rng.uniform(0, 6, A.shape)) if kind == "complex" else A
    options = {"groups": LABELS, "nonneg": kind == "nonneg", "device": device}
    result = gpucs.lasso(FORMS[form](A), b, lam, **options)
    assert_certified(result, A, b, lam, group_norms(LABELS), 1e-6, kind == "nonneg")
    assert 0 < len(set(LABELS[result.x != 0])) < len(set(LABELS))


@pytest.mark.parametrize("phase", [1, np.exp(1j * np.arange(70))], ids=["real", "complex"])
def test_groups_that_need_newton_steps(phase, rng):
    A, b, lam = spikes(rng)
    A = np.geomspace(1, 1e-3, 30)[:, None] * A * phase
    result = gpucs.lasso(A, b, lam / 1000, groups=LABELS)
    assert_certified(result, A, b, lam / 1000, group_norms(LABELS), 1e-6)
    assert result.history[-1].inner_steps < 1000


@pytest.mark.parametrize("form", ["dense", "operator"])
def test_groups_with_sigma_auto_paths_and_weights(form, rng):
    A, b, lam = spikes(rng)
    B, prior, x = FORMS[form](A), group_norms(LABELS), cp.Variable(70)
    best = least(prior(x), [cp.norm(A @ x - b) <= 0.1])
    assert gpucs.lasso(B, b, sigma=0.1, groups=LABELS).objective == pytest.approx(best, rel=1e-5)
    chosen = gpucs.lasso(B, b, "auto", groups=[f"g{label}" for label in LABELS])
    assert_certified(chosen, A, b, chosen.lam, prior, 1e-6)
    path = gpucs.lasso_path(B, b, groups=LABELS)
    assert not path[0].x.any() and path[1].x.any()
    assert_certified(path[9], A, b, path[9].lam, prior, 1e-6)
    lams = lam * (LABELS % 7)
    result = gpucs.lasso(B, b, lams, groups=LABELS)
    assert_certified(result, A, b, 1.0, group_norms(LABELS, lams), 1e-6)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"groups": LABELS[1:]}, "groups has shape"),
        ({"groups": np.where(LABELS, LABELS, np.nan)}, "groups holds NaN"),
        ({"groups": LABELS, "lam": 1 + np.arange(70)}, "lam differs within a group"),
        *(({"groups": LABELS, "method": m}, "honour groups") for m in ("imro2d", "pcgm", "cgso")),
    ],
)
def test_bad_groups(options, cause, rng):
    with pytest.raises(ValueError, match=cause):
        gpucs.lasso(*spikes(rng)[:2], **{"lam": 0.1} | options)


def test_an_operator_costs_two_products_a_step(rng):
    A, x = ops.PartialDCT(rng.random(4096) < 0.25), rng.choice([0, 1], 4096, p=[0.98, 0.02])
    ours, theirs = (gpucs.lasso(A, A @ x, 0.01, method=method) for method in ("auto", "imro2d"))
    assert ours.converged and ours.matvecs <= 2.2 * ours.iterations + 2
    assert 2 * ours.matvecs < theirs.matvecs
    assert ours.objective == pytest.approx(theirs.objective, rel=2e-6)


@pytest.mark.parametrize("kind", [ops.PartialDCT, ops.PartialFourier])
@pytest.mark.parametrize("scale", [1, 3])
def test_an_orthonormal_basis_runs_as_analysis(kind, scale, device):
    A, W = kind(low_frequency_mask((8, 8), 0.5)), ops.Wavelet((8, 8), "db2", 1)
    B, b = A @ (scale * W.H), A @ shepp_logan(8)
    result = gpucs.lasso(B, b, 0.01, device=device)
    assert result.method == "admm" and np.count_nonzero(result.x) < 60
    assert_certified(result, dense(B.forward, (8, 8)), b, 0.01, weighted_l1(), 1e-6)
    assert gpucs.lasso(B, b, sigma=0.05).converged and gpucs.lasso(B, b, "auto").converged
