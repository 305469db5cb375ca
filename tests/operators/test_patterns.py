"""Matrices kept as bytes, against the same matrices as floats."""

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.backend import select, to_host
from gpucs.operators import patterns
from tests.reference import assert_certified, steps_image, total_variation


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(patterns, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(patterns, "BLOCK_ENTRIES", 200)


@pytest.fixture
def put(device):
    with select(device).active():
        yield select(device).put


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", "fdFD")
def test_products_are_those_of_the_matrix(dtype, order, put, rng):
    M = np.asarray(rng.integers(-128, 128, (37, 70)), order=order)
    x, y = (
        (rng.random(n) + (dtype in "FD" and 1j) * rng.random(n)).astype(dtype) for n in (70, 37)
    )
    A = patterns.packed(ops.as_operator(M), put(x))
    keep = np.arange(37) % 3 == 0
    assert isinstance(A, patterns.Patterns) and isinstance(A.rows(put(keep)), patterns.Patterns)
    for ours, expected in (
        (A.forward(put(x)), M @ x),
        (A.adjoint(put(y)), M.T @ y),
        (A.rows(put(keep)).forward(put(x)), M[keep] @ x),
    ):
        assert ours.dtype == dtype
        np.testing.assert_allclose(to_host(ours), expected, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("entry", [0.5, 128, -129, 256, 1 + 1e-15, 1e100])
def test_one_entry_that_is_no_byte_keeps_the_matrix(entry):
    M = np.ones((37, 70))
    M[-1, -1] = entry
    assert patterns.packed(A := ops.as_operator(M), M) is A


def test_a_camera_is_certified(device, rng):
    M = rng.random((40, 90)) < 0.5
    b = M @ steps_image((10, 9), rng).ravel()
    result = gpucs.tv(M, b, 0.5, shape=(10, 9), device=device)
    assert_certified(result, M * 1.0, b, 0.5, total_variation((10, 9)), 1e-3)
