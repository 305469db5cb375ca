"""The bound holds for any duals, however badly they were balanced and repaired."""

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.slabs import certificate, proof
from tests import reference
from tests.differential.slabs import cut

SHAPE = 8, 4, 5
pytestmark = pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")


def bound_and_optimum(b, lam):
    """For a start at x = b, whose objective is far above the optimum."""
    A = ops.Identity(SHAPE)
    with cut(4):
        result = gpucs.tv(A, b, lam, memory=1, max_iter=0)
    return result.objective * (1 - result.gap), gpucs.tv(A, b, lam, tol=1e-7).objective


def with_unrepaired(monkeypatch, y):
    """Let the proof see this y, with g = 0 and no balancing."""

    def no_field(site, goal, *_):
        return np.zeros((3, len(goal) + 1, *SHAPE[1:])), None

    monkeypatch.setattr(proof, "stored_y", lambda site, rows, *_: y[rows].copy())
    monkeypatch.setattr(proof, "_repaired", no_field)
    monkeypatch.setattr(certificate.Volume, "_levels", lambda self, sums: 0 * sums)


@pytest.mark.parametrize("axis", range(3))
def test_running_sums_carry_a_residual_along_each_axis(monkeypatch, axis):
    """For a step, y = b has a dual of ½‖b‖². Scaled by its running sum, it is nearly optimal."""
    side = np.where(np.arange(SHAPE[axis]) < 2, SHAPE[axis] - 2.0, -2.0)
    b = np.moveaxis(np.moveaxis(np.zeros(SHAPE), axis, -1) + side, -1, axis).copy()
    with_unrepaired(monkeypatch, b)
    bound, optimum = bound_and_optimum(b, 2.0)
    assert 0.7 * optimum < bound <= optimum < 0.8 * np.sum(b**2) / 2


def test_a_mean_that_is_not_rounding_proves_nothing(monkeypatch, rng):
    b = 5 + reference.steps_image(SHAPE, rng)
    with_unrepaired(monkeypatch, np.ones(SHAPE))
    assert bound_and_optimum(b, 0.1)[0] == 0


@pytest.mark.parametrize("offset", [1e9, 1e12, 1e14])
def test_rounding_that_a_large_mean_magnifies_is_charged(offset, rng):
    b, A = reference.steps_image(SHAPE, rng) + offset, ops.Identity(SHAPE)
    optimum = gpucs.tv(A, b - offset, 0.1, tol=1e-9).objective
    with cut(4):
        result = gpucs.tv(A, b, 0.1, memory=1, tol=1e-9, max_iter=200)
    assert result.objective * (1 - result.gap) <= optimum


def test_the_ladder_lies_below_a_concave_dual():
    def dual(t):
        return 3 * t - 2 * t**2

    for most in np.geomspace(1e-3, 1, 50):
        assert 0 < proof.dual_at(dual(proof.LADDER), most) <= dual(min(most, 0.75))
