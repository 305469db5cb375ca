"""One suite for every public prior: `solve` against Clarabel, with each model of the data."""

import doctest
import importlib
import math

import cvxpy as cp
import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs import priors
from gpucs.backend import select
from gpucs.priors.named.low_rank import NuclearNorms
from tests import reference
from tests.priors.definitions import CASES, PLANE, SERIES, VARIANTS

each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
LAM = 0.02


def sensing(shape, is_complex=False):
    """A matrix with fewer rows than pixels, and its noisy measurements of an image."""
    rng, n = np.random.default_rng(0), math.prod(shape)
    A = rng.standard_normal((2 * n // 3, n)) / n**0.5 + 1 / n
    A = A + 1j * rng.standard_normal(A.shape) / n**0.5 if is_complex else A
    image = reference.steps_image(shape, rng).ravel() / 2
    return A, A @ image + 0.02 * rng.standard_normal(len(A))


def assert_true(result, x, objective, best):
    x.value = result.x.ravel().astype(complex if x.is_complex() else float)
    assert result.objective == pytest.approx(objective.value, rel=1e-8)
    assert result.objective * (1 - result.gap) <= best * (1 + 1e-7)


def problem(case, A, b, is_complex=False):
    x = cp.Variable(A.shape[1], complex=is_complex)
    objective = cp.sum_squares(A @ x - b) / 2 + LAM * case.value(x)
    return x, objective, reference.least(objective, case.limits(x))


@pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")
@pytest.mark.parametrize("name", CASES | VARIANTS)
def test_every_stop_has_a_true_bound(name):
    case = (CASES | VARIANTS)[name]
    A, b = sensing(case.shape)
    facts = problem(case, A, b)
    for steps in (0, 1, 10, None):
        result = gpucs.solve(
            A, b, LAM, prior=case.prior, shape=case.shape, tol=1e-4, max_iter=steps
        )
        assert_true(result, *facts)
    assert result.converged and result.x.shape == case.shape


@each_case
def test_complex_weighted_data_on_each_device(case, device):
    A, b = sensing(case.shape, is_complex=True)
    weights = np.arange(len(b)) % 3
    facts = problem(case, A * weights[:, None] ** 0.5, b * weights**0.5, is_complex=True)
    options = {"shape": case.shape, "weights": weights, "device": device}
    result = gpucs.solve(A, b, LAM, prior=case.prior, **options)
    assert result.converged
    assert_true(result, *facts)


@each_case
def test_denoising_in_single_precision_and_a_warm_start(case):
    b = np.random.default_rng(1).random(case.shape, np.float32)
    facts = problem(case, np.eye(b.size), b.ravel().astype(float))
    result = gpucs.solve(ops.Identity(b.shape), b, LAM, prior=case.prior)
    assert result.converged and result.x.dtype == np.float32
    assert_true(result, *facts)
    with pytest.warns(gpucs.ConvergenceWarning):
        options = {"x0": result.x, "max_iter": 0, "tol": 1e-12, "method": "admm"}
        again = gpucs.solve(ops.Identity(b.shape), b, LAM, prior=case.prior, **options)
    assert again.objective == pytest.approx(result.objective, rel=1e-5)


@each_case
def test_photon_counts(case, rng):
    n = math.prod(case.shape)
    A = 10 * (np.eye(n) + np.eye(n, k=1))
    counts = rng.poisson(A @ abs(reference.steps_image(case.shape, rng)).ravel() + 1).astype(float)
    x = cp.Variable(n)
    objective = reference.likelihood(A, counts, 1.0)(x) + 2 * case.value(x)
    best = reference.least(objective, [x >= 0])
    options = {"shape": case.shape, "noise": "poisson", "background": 1}
    result = gpucs.solve(A, counts, 2.0, prior=case.prior, **options)
    assert result.converged and result.x.min() >= 0
    assert_true(result, x, objective, best)


@each_case
def test_within_sigma(case):
    A, b = sensing(case.shape)
    x = cp.Variable(A.shape[1])
    best = reference.least(case.value(x), [cp.norm(A @ x - b) <= 0.2])
    result = gpucs.solve(A, b, prior=case.prior, sigma=0.2, shape=case.shape)
    assert result.converged and np.linalg.norm(A @ result.x.ravel() - b) <= 0.2 * 1.001
    assert_true(result, x, case.value(x), best)


@each_case
def test_zero_data(case):
    result = gpucs.solve(ops.Identity(case.shape), np.zeros(case.shape), "auto", prior=case.prior)
    assert result.converged and not result.x.any()


def test_tv_and_analysis_are_cases_of_solve():
    A, b = sensing(PLANE)
    W = ops.Wavelet(PLANE, "haar")
    by_prior = (gpucs.solve(A, b, LAM, prior=p, shape=PLANE).x for p in (priors.TV(), priors.L1(W)))
    by_name = gpucs.tv(A, b, LAM, shape=PLANE).x, gpucs.analysis(A, b, LAM, transform=W).x
    assert all(map(np.array_equal, by_prior, by_name))


@pytest.mark.emulated
def test_low_rank_does_not_wait_between_checks(machine):
    b = np.random.default_rng(0).random(SERIES)
    waits = []
    for steps in (2, 18):
        machine.counts.clear()
        with pytest.warns(gpucs.ConvergenceWarning):
            options = {"max_iter": steps, "tol": 1e-15, "device": "cuda"}
            gpucs.solve(ops.Identity(SERIES), b, 0.3, prior=priors.LowRank(2), **options)
        waits.append(machine.counts["waits"])
    assert waits[1] - waits[0] < 4  # the last checks differ a little


@pytest.mark.parametrize(
    "make, shape, cause",
    [
        (lambda: "tv", PLANE, "pass an instance"),
        (lambda: priors.TV, PLANE, "pass an instance"),
        (lambda: priors.TV() + 1, PLANE, "adds only to another"),
        (lambda: 0 * priors.TV(), PLANE, "factor"),
        (lambda: priors.TV(huber=-1), PLANE, "huber"),
        (lambda: priors.Box(0, 1), PLANE, "only the constraint"),
        (lambda: priors.Box(1, 0), PLANE, "No x lies"),
        (lambda: priors.Box(np.zeros(3), 1), PLANE, "lower"),
        (lambda: priors.L1(weights=np.ones(5)), PLANE, "weights"),
        (lambda: priors.L1(weights=-np.ones(PLANE)), PLANE, "not negative"),
        (lambda: priors.L1(np.eye(5)), PLANE, "transform does not fit"),
        (lambda: priors.Wavelets("db0"), PLANE, "name"),
        (lambda: priors.Wavelets(levels=9), PLANE, "levels"),
        (lambda: priors.Wavelets(), (2, 2, 2, 2), "Wavelets takes up to 3"),
        (lambda: priors.TV(channel_axis=0) + priors.Hessian(), PLANE, "differ in channel_axis"),
        (lambda: priors.Hessian(channel_axis=0), (100, 2, 2), "Hessian would put"),
        (lambda: priors.Adaptive(np.ones(5)), PLANE, "pilot"),
        (lambda: priors.Adaptive(np.ones(PLANE) * 1j), PLANE, "pilot is complex"),
        (lambda: priors.Adaptive(), (2, 2, 2, 2), "Adaptive filters up to 3"),
        (lambda: priors.Adaptive(spacing=(1, math.inf)), PLANE, "Adaptive filters"),
        (lambda: priors.LowRank(0), SERIES, "block"),
        (lambda: priors.LowRank(), (12,), "LowRank needs a series"),
        (lambda: priors.LowRank() + priors.TV(channel_axis=2), SERIES, "LowRank needs a series"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(make, shape, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        gpucs.solve(ops.Identity(shape), np.ones(shape), 1.0, prior=make())


def test_an_argument_of_the_prior_is_sent_there():
    with pytest.raises(TypeError, match="'spacing'; give it to the prior"):
        gpucs.solve(ops.Identity(PLANE), np.ones(PLANE), 1.0, prior=priors.TV(), spacing=(1, 2))


@pytest.mark.parametrize("name", priors.__all__)
def test_the_example_in_its_docstring(name):
    outcome = doctest.testmod(importlib.import_module(getattr(priors, name).__module__))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("rank", [0, 2, 21])
def test_nuclear_norms_of_any_rank_and_scale(rank, device, rng):
    left, right = (rng.standard_normal((*s, 2)) @ [1, 1j] for s in ((2, 21, rank), (2, rank, 30)))
    u = 1e60 * (left * np.logspace(0, -9, rank)) @ right
    sizes, penalty = np.linalg.svd(u, compute_uv=False), NuclearNorms(u.shape)
    with select(device).active():
        value, peak = penalty.value(u := select(device).put(u)), penalty.dual_norm(u, 0.0)
    assert sizes.sum() * (1 - 1e-14) <= value <= sizes.sum() * (1 + 1e-7)
    assert sizes.max() <= peak <= sizes.max() * (1 + 1e-11)
