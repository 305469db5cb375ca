"""What only the adaptive prior has: its pilot, its fused pass, and a field that is not stored."""

import tracemalloc

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.backend import threads
from gpucs.primitives.filter_bank import FLOOR
from gpucs.priors import TV, Adaptive, Box
from gpucs.priors.adaptive import KNEE, AdaptiveTerm, PilotedHuber, mean_coefficient
from gpucs.priors.filters import CosineBank
from tests import reference
from tests.priors import definitions
from tests.priors.test_named import LAM, assert_true, problem, sensing

SHAPE = (5, 4)


@pytest.mark.parametrize("shape", [(2,), (9,), (2, 2), (3, 8), (5, 2, 3)])
def test_what_the_proof_takes_the_bank_to_be(shape):
    bank = CosineBank(shape, len(shape), 0.7)
    T = reference.dense(bank.forward, shape)
    assert np.allclose(reference.dense(bank.adjoint, bank.oshape), T.T)
    assert np.allclose(reference.dense(bank.normal, shape), T.T @ T)
    eigenvalues = np.linalg.eigvalsh(T.T @ T)
    assert np.allclose(np.sort(bank.eigenvalues(np.zeros(1)), axis=None), eigenvalues)
    assert 1 <= bank.inverse_norm * eigenvalues[1] ** 0.5 < 2


@pytest.mark.parametrize("shape, dims", [((300,), 1), ((2, 40, 530), 2), ((4, 3, 6), 3)])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_summary_is_that_of_the_stored_field(shape, dims, phase, rng):
    pilot, x, v, w = rng.standard_normal((4, *shape)) + phase * rng.standard_normal((4, *shape))
    bank = CosineBank(shape, dims)
    epsilon = abs(bank.forward(pilot)).mean()
    assert mean_coefficient(bank, pilot) == pytest.approx(epsilon, rel=1e-12)
    weights = FLOOR + (1 - FLOOR) / (1 + abs(bank.forward(pilot) / epsilon) ** 2)
    g = weights * bank.forward(x) / np.maximum(abs(bank.forward(x)), KNEE * epsilon)
    g += bank.forward(v)
    g = g * np.minimum(1, 1.1 * weights / abs(g)) + bank.forward(w)
    with threads.limited(3):
        found = AdaptiveTerm(bank, PilotedHuber(bank, pilot, epsilon), 2.0).summary(x, v, w, 1.1)
    assert np.allclose(found.adjoint, 2 * bank.adjoint(g), rtol=0, atol=1e-12)
    assert found.peak == pytest.approx(np.max(abs(g) / weights), rel=1e-12)
    assert found.square == pytest.approx(np.sum(abs(g) ** 2 / weights), rel=1e-12)


@pytest.mark.parametrize("balance", [{"lam": LAM}, {"lam": "auto"}, {"sigma": 0.2}], ids=str)
@pytest.mark.filterwarnings("ignore:lam='auto'")
def test_the_pilot_is_the_answer_of_total_variation(balance):
    A, b = sensing(SHAPE)
    first = gpucs.solve(A, b, prior=TV() + Box(0, 2), shape=SHAPE, **balance)
    result = gpucs.solve(A, b, prior=Adaptive() + Box(0, 2), shape=SHAPE, **balance)
    assert np.array_equal(result.pilot, first.x) and result.matvecs > first.matvecs
    assert result.converged and result.criterion.endswith("given the pilot")
    if "lam" in balance:
        assert result.lam == first.lam


def test_the_gap_is_that_of_the_second_problem(device):
    A, b = sensing(SHAPE)
    result = gpucs.solve(A, b, LAM, prior=Adaptive(), shape=SHAPE, tol=1e-7, device=device)
    case = definitions.Case(None, SHAPE, lambda x: definitions.adaptive(x, SHAPE, result.pilot))
    assert result.converged and result.method == "l-bfgs"
    assert_true(result, *problem(case, A, b))


def test_it_stores_no_field(rng):
    """The 24 coefficients of a pixel alone would take 96 bytes."""
    b = reference.steps_image((256, 256), rng).astype(np.float32)
    for _ in range(2):  # the first compiles
        tracemalloc.start()
        assert gpucs.solve(ops.Identity(b.shape), b, 0.1, prior=Adaptive()).converged
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak <= 120 * b.size


def test_lbfgs_names_what_it_cannot_take():
    A, b = ops.Identity(SHAPE), np.arange(20.0).reshape(SHAPE)
    with pytest.raises(ValueError, match="takes only Adaptive"):
        gpucs.solve(A, b, 1.0, prior=Adaptive() + TV(), method="l-bfgs")
    with pytest.raises(ValueError, match="poisson"):
        gpucs.solve(A, b, 0.1, prior=Adaptive(), noise="poisson", method="l-bfgs")


@pytest.mark.parametrize("dtype", ["f", "D"])
def test_colours_gain_from_being_filtered_together(dtype, device, rng):
    texture = np.sin(np.indices((20, 20)).sum(axis=0)) * np.linspace(0, 1, 20)
    truth = np.multiply.outer([1.0, 0.9, 0.8], texture)
    b = (truth + 0.2 * rng.standard_normal(truth.shape)).astype(dtype)

    def error(**axes):
        prior = Adaptive(b, **axes)
        result = gpucs.solve(ops.Identity(b.shape), b, 0.2, prior=prior, device=device, tol=0.01)
        return np.linalg.norm(result.x - truth)

    assert error(channel_axis=0) < 0.9 * error(spacing=(np.inf, 1, 1))
