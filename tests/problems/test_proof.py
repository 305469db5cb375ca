"""No offset or unit makes a bound false. Each answer comes from the same problem in plain units."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator

import gpucs
from gpucs import operators as ops
from gpucs.priors.prior import norm_prior
from gpucs.problems.analysis import Analysis
from gpucs.problems.certificate.duals import Duals
from gpucs.problems.certificate.proof import prove
from gpucs.problems.misfits import Squares
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")

N = 40
STEPS = reference.steps_image((N,), np.random.default_rng(1))
D1, D2 = (np.diff(np.eye(N), order, axis=0) for order in (1, 2))


def optimum(A, b, lam, T):
    x = cp.Variable(A.shape[1])
    return reference.least(reference.squares(A, b)(x) + lam * cp.norm1(T @ x))


def assert_below(result, best):
    assert result.objective * (1 - result.gap) <= best * (1 + 1e-6)


@pytest.mark.parametrize("transform", [ops.Gradient(N), ops.as_operator(D2)], ids=["tv", "general"])
def test_any_dual_point_gives_a_true_bound_or_none(transform, rng):
    """Nothing has restored the dual's equality here."""
    prior, A, T = norm_prior(transform), ops.Identity(N), reference.dense(transform.forward, (N,))
    best, proved = optimum(np.eye(N), STEPS, 0.3, T), 0
    given = Analysis(A, Squares(STEPS), STEPS.dtype, prior).given
    for miss in (0.0, 1e-9, 1e-3, 0.1, 10.0):
        g = np.clip(T @ STEPS, -1, 1)
        y = T.T @ g + miss * np.diff(rng.standard_normal(N), prepend=0, append=0)[:N]
        y -= y.mean()
        proof = prove(given, prior, STEPS, Duals(y, (g.reshape(transform.oshape),)), y)
        if proof is not None:
            t = np.linspace(0, 0.3 / proof.dual_norm, 50)
            assert 0 < max(t * (y @ STEPS - proof.excess) - t**2 * (y @ y) / 2) + 1e-300 <= best
            proved += 1
    assert proved == (1 if given.absorber is None else 5)


@pytest.mark.parametrize("weak", [2.0**-10, 2.0**-18])
def test_a_weak_mean_in_single_precision(weak):
    A = np.vstack([D1, weak * np.eye(1, N)])
    result = gpucs.tv(A.astype("f4"), A @ (STEPS + 3e3), 0.02)
    assert result.converged
    assert_below(result, optimum(A, A @ STEPS, 0.02, D1))


@pytest.mark.parametrize("method", ["auto", "admm", "pdncg"])
@pytest.mark.parametrize("offset", [1e5, 1e9])
def test_an_offset_that_a_general_transform_ignores(offset, method, rng):
    A = rng.standard_normal((30, N)) / 5
    b, T = A @ (STEPS + offset), aslinearoperator(D2)
    result = gpucs.analysis(A, b, 0.1, transform=T, method=method, max_iter=20)
    assert result.gap > 0
    assert_below(result, optimum(A, A @ STEPS, 0.1, D2) * (1 + 1e-5))


def test_a_pedestal_is_not_taken_for_a_flat_answer():
    best = optimum(np.eye(N), STEPS, 0.1, D1)
    result = gpucs.tv(ops.Identity(N), STEPS + 1e7, 0.1, dtype="float32")
    assert result.status == "stalled"
    assert_below(result, best)
    exact = gpucs.tv(ops.Identity(N), STEPS + 1e4, sigma=0)
    assert exact.converged and exact.objective == pytest.approx(abs(D1 @ STEPS).sum(), rel=5e-3)


@pytest.mark.parametrize("unit", [1e-16, 1e16])
@pytest.mark.parametrize("nonneg", [False, True])
def test_a_free_column_in_any_unit(unit, nonneg, rng):
    A, b, lam = reference.spikes(rng)
    b, weights = b + 2 * A[:, -1], np.r_[np.full(69, lam), 0]
    plain = gpucs.lasso(A, b, weights, nonneg=nonneg)
    reference.assert_certified(plain, A, b, 1.0, reference.weighted_l1(weights), 1e-6, nonneg)
    A[:, -1] *= unit
    result = gpucs.lasso(aslinearoperator(A), b, weights, nonneg=nonneg)
    assert result.converged and result.objective == pytest.approx(plain.objective, rel=2e-6)


@pytest.mark.parametrize("unit, cause", [(1e-170, "underflows"), (1e160, "overflows")])
def test_data_whose_square_is_out_of_range_is_refused(unit, cause):
    for solve in (gpucs.tv, gpucs.lasso):
        with pytest.raises(ValueError, match=f"b .*{cause}. Rescale"):
            solve(np.eye(N), unit * STEPS, unit)
    for solve in (gpucs.complete_matrix, gpucs.robust_pca):
        with pytest.raises(ValueError, match=cause):
            solve(unit * np.outer(STEPS, STEPS))
    with pytest.raises(ValueError, match="A has columns"):
        gpucs.tv(1e-100 * np.eye(N), STEPS, 0.1)


def faint(rows, unit):
    return np.vstack([D1, unit * np.asarray(rows)])


FIRST = np.eye(1, N)
FAINT_CHANNELS = {
    "each": lambda unit: block_diag(faint(FIRST, unit), faint(FIRST, unit)),
    "one": lambda unit: block_diag(np.vstack([D1, FIRST]), faint(FIRST, unit)),
    "their difference": lambda unit: np.vstack(
        [block_diag(D1, D1), np.c_[FIRST, FIRST], unit * np.c_[FIRST, -FIRST]]
    ),
}


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**-50, 2.0**-80])
@pytest.mark.parametrize("free", [{"channel_axis": 0}, {"spacing": (np.inf, 1)}], ids=str)
@pytest.mark.parametrize("name", FAINT_CHANNELS)
def test_the_mean_of_a_channel_in_tiny_units(name, free, unit, device, rng):
    """Two constants fit the two rows that are not differences, whatever their units."""
    A = FAINT_CHANNELS[name](unit)
    means = abs(A @ np.kron(np.eye(2), np.ones((N, 1)))).sum(axis=1) > 0
    b = np.where(means, 1.0, 0.01 * rng.standard_normal(len(A)))
    result = gpucs.tv(A, b, 10.0, shape=(2, N), max_iter=30, device=device, **free)
    assert result.gap < 1
    assert_below(result, np.sum(b[~means] ** 2) / 2)


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_a_mean_in_tiny_units_under_a_general_transform(method, rng):
    b = np.r_[0.01 * rng.standard_normal(N - 1), 1]
    result = gpucs.analysis(
        faint(FIRST, 2.0**-60), b, 10.0, transform=D1, method=method, max_iter=30
    )
    assert_below(result, np.sum(b[:-1] ** 2) / 2)


@pytest.mark.parametrize("background", [0, 0.5])
@pytest.mark.parametrize("free", [{"channel_axis": 0}, {"spacing": (np.inf, 1, 1)}], ids=str)
@pytest.mark.parametrize("blurred", [False, True])
def test_a_channel_without_photons(blurred, free, background, device, rng):
    shape = (3, 5, 6)
    A = ops.Convolution(np.ones((1, 2, 2)) / 4, shape) if blurred else ops.Identity(shape)
    counts = rng.poisson(np.reshape([30, 0, 4], (3, 1, 1)), shape)
    result = gpucs.tv(A, counts, 0.3, noise="poisson", background=background, device=device, **free)
    M, prior = (
        np.round(reference.dense(A.forward, shape), 12),
        reference.total_variation(shape, **free),
    )
    misfit = reference.likelihood(M, counts, background)
    reference.assert_certified(result, M, counts, 0.3, prior, 1e-3, True, misfit)
    assert result.iterations < 400 and result.x[1].max() < 0.01


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_negative_mean_of_a_count_is_refused(form):
    A = np.array([[1.0, -1], [0, 1], [1, 0]])
    with pytest.raises(ValueError, match="A has negative entries.*clip A"):
        gpucs.tv(form(A), [0, 9, 1], 0.01, noise="poisson")
    for counts, background in (([5, 9, 12], 1), ([0, 9, 12], 6)):  # each mean is then positive
        result = gpucs.tv(form(A), counts, 0.01, noise="poisson", background=background)
        x = cp.Variable(2, nonneg=True)
        objective = reference.likelihood(A, counts, background)(x) + 0.01 * cp.abs(x[1] - x[0])
        best = reference.least(objective, [A @ x + background >= 0])
        assert result.objective == pytest.approx(best, rel=2e-3)
