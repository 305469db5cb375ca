import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.methods import PDNCG
from gpucs.phantoms import shepp_logan
from tests import reference


def sampled(side, rng):
    mask = rng.random((side, side)) < 0.25
    mask[0, 0] = True
    A = ops.PartialDCT(mask)
    return A, A @ (shepp_logan(side) + 0.1 * rng.standard_normal(mask.shape)), 0.05


def test_a_warm_start_saves_newton_steps(rng):
    problem = sampled(64, rng)
    warm, cold = (gpucs.tv(*problem, method=PDNCG(warm_start=w), tol=1e-5) for w in (True, False))
    assert 0 < warm.iterations < 0.6 * cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)
    assert [record.iteration for record in cold.history] == list(range(1, cold.iterations + 1))


@pytest.mark.parametrize("method", ["pdncg", PDNCG(warm_start=False)], ids=["warm", "cold"])
@pytest.mark.parametrize("unit", [1.0, 1e-30, 1e30])
def test_a_gap_of_1e_9(method, unit, rng):
    A, b, lam = sampled(48, rng)
    result = gpucs.tv(A, b * unit, lam * unit, method=method, tol=1e-9)
    assert result.converged and result.iterations < 70


def test_auto_hands_over_only_for_a_tight_gap(rng):
    problem = sampled(96, rng)
    loose, tight = (gpucs.tv(*problem, tol=tol) for tol in (1e-4, 1e-9))
    assert (loose.method, tight.method) == ("admm", "admm, then pdncg")
    assert tight.converged and loose.objective * (1 - loose.gap) <= tight.objective


def test_weights_spacing_and_a_real_image(device, rng):
    A, spacing = ops.PartialFourier(rng.random((7, 9)) < 0.6), (0.5, 2.0)
    b, weights = A @ reference.steps_image((7, 9), rng), rng.uniform(0.2, 3, A.oshape)
    options = {"weights": weights, "spacing": spacing, "real": True, "tol": 1e-7, "device": device}
    result = gpucs.tv(A, b, 0.1, method="pdncg", **options)
    M, prior = reference.dense(A.forward, (7, 9)), reference.total_variation((7, 9), True, spacing)
    assert result.x.dtype == float and result.iterations > 0
    reference.assert_certified(
        result, M, b, 0.1, prior, 1e-7, misfit=reference.squares(M, b, weights)
    )


def test_a_store_knows_the_method_by_its_released_fields():
    assert repr(PDNCG()) == (
        "PDNCG(eta=0.1, rho=None, mu=None, preconditioned=True, max_pcg_steps=1000)"
    )
    with pytest.raises(TypeError, match="warm_start"):
        PDNCG(warm_start=np.ones(2))
