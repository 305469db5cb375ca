"""Each way of solving ADMM's system, against a dense solve."""

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.backend import linalg
from gpucs.linear import gram, spectral
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.woodbury import Woodbury
from gpucs.operators.views import Reshaped
from tests.reference import assert_certified, dense, steps_image, total_variation

SHAPE = (10, 9)
TRANSFORMS = {
    "differences": ops.Gradient(SHAPE),
    "periodic": ops.Gradient(SHAPE, periodic=True),
    "tight": ops.Wavelet(SHAPE, "haar", levels=1),
}


@pytest.mark.parametrize("shift", [0.0, 0.25])
@pytest.mark.parametrize("sketched", [False, True])
@pytest.mark.parametrize("dtype, imaginary", [("f", 0), ("d", 0), ("F", 0), ("F", 1j)])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_woodbury_corrects_its_way_to_the_solution(
    name, dtype, imaginary, sketched, shift, rng, monkeypatch
):
    monkeypatch.setattr(gram, "SKETCH_ROWS", 0 if sketched else 1000)
    E = np.asfortranarray((rng.random((40, 90)) < 0.5) + imaginary * rng.random((40, 90)))
    T, A = TRANSFORMS[name], Reshaped(ops.as_operator(E), SHAPE)
    q, data, weight = rng.standard_normal(SHAPE).astype(dtype), rng.random(40).astype(dtype), 0.2
    normal = weight * E.conj().T @ E + dense(T.normal, SHAPE) + shift * np.eye(90)
    expected = np.linalg.solve(normal, q.ravel() + E.conj().T @ data)

    system = Woodbury(
        A,
        GramSum([T, ops.Identity(SHAPE)], [1.0, shift]),
        q,
        E.sum(axis=1).astype(np.result_type(dtype, float)),
    )
    system.tune(weight, weight)
    assert isinstance(system.inverse, gram.Sketch) == (
        sketched and dtype != "d" and name != "tight"
    )
    state = system.prepare(data)
    x, allowed = np.zeros_like(q), 1e-10 if dtype == "d" else 1e-3
    for _ in range(900):
        x, before = system.solve(q.copy(), weight, state, np.zeros_like(q)), x
        if np.abs(x - before).max() < allowed / 100:
            break
    assert x.dtype == q.dtype
    np.testing.assert_allclose(x.ravel(), expected, atol=allowed)

    x, u = system.project(q.copy(), weight)
    np.testing.assert_allclose(T.normal(x) + shift * x, q + A.adjoint(u), atol=1e-3)


@pytest.mark.parametrize("shape, fused", [((64, 80), True), ((64, 70), False)])
def test_a_spectral_solution_meets_its_equations(shape, fused, rng):
    A, T = ops.PartialDCT(rng.random(shape) < 0.3), ops.Gradient(shape)
    q, data = rng.standard_normal(shape), rng.standard_normal(A.oshape)
    system = spectral.Spectral(A, GramSum([T, ops.Identity(shape)], [1.0, 0.25]), q, None)
    assert isinstance(system.filter, spectral.FusedFilter) == fused
    x = system.solve(q.copy(), 2.0, system.prepare(data))
    np.testing.assert_allclose(2 * A.normal(x) + T.normal(x) + x / 4, q + A.H @ data, atol=1e-12)


def test_a_sketch_certifies_on_each_device(device, rng, monkeypatch):
    monkeypatch.setattr(gram, "SKETCH_ROWS", 0)
    monkeypatch.setattr(gram.Gram, "_whole", None)  # so that only the sketch can be used
    E = rng.random((40, 90)) < 0.5
    b = E @ steps_image(SHAPE, rng).ravel()
    result = gpucs.tv(E, b, 2.0, shape=SHAPE, device=device)
    assert_certified(result, E * 1.0, b, 2.0, total_variation(SHAPE), 1e-3)


def test_a_matrix_too_ill_conditioned_for_single_precision(rng):
    blur = np.exp(-(np.subtract.outer(*[np.arange(10)] * 2) ** 2) / 8) / 5
    E = np.kron(blur, blur[:9, :9])
    b = E @ steps_image(SHAPE, rng).ravel() + 1e-4 * rng.standard_normal(90)
    result = gpucs.tv(E, b * 1e4, 1e-3, shape=SHAPE)
    assert_certified(result, E, b * 1e4, 1e-3, total_variation(SHAPE), 1e-3)


@pytest.mark.parametrize("dtype", "fF")
def test_inverse_cholesky_in_single_precision(dtype, rng):
    rows = rng.standard_normal((301, 500)) + (1j * rng.random((301, 500)) if dtype == "F" else 0)
    matrix = rows @ rows.conj().T
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(linalg.inverse_cholesky(matrix.astype(dtype)), expected, atol=1e-5)
