"""The probed diagonal of AᴴA, against a dense matrix's, and what it does for a solve."""

import numpy as np
import pytest
import scipy.fft

import gpucs
from gpucs import operators as ops
from gpucs.linear.iterative import Iterative
from gpucs.linear.probing import probed_diagonal
from gpucs.operators.bases import COSINE, PIXELS
from gpucs.operators.views import OnReals
from gpucs.phantoms import shepp_logan
from tests.reference import dense


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e5])
def test_a_sampled_transform_is_found_exactly(dtype, scale, rng):
    mask = rng.random((12, 10)) < 0.3
    like = rng.standard_normal(mask.shape).astype(dtype)
    found = probed_diagonal(scale * ops.PartialDCT(mask), COSINE, like, 0.3 * scale**2)
    assert found.dtype == like.real.dtype and found.min() > 0
    np.testing.assert_allclose(found / scale**2, mask, atol=1e-5)


@pytest.mark.parametrize("kind", ["real", "complex", "real to complex"])
@pytest.mark.parametrize("decades, spread", [(0, 1.4), (2, 10)])
def test_columns_get_their_squared_lengths(kind, decades, spread, rng):
    M = rng.standard_normal((200, 300))
    M = M if kind == "real" else M + 1j * rng.standard_normal(M.shape)
    M *= np.logspace(0, decades, 300) / np.linalg.norm(M, axis=0)
    A = OnReals(ops.as_operator(M)) if kind == "real to complex" else ops.as_operator(M)
    like = np.ones(300, "D" if kind == "complex" else "d")
    squares = np.logspace(0, 2 * decades, 300)
    errors = np.log(probed_diagonal(A, PIXELS, like, squares.mean()) / squares)
    assert abs(errors.mean()) < 0.2 and np.abs(errors).max() < np.log(spread)


def test_a_blur_gets_its_spectrum(rng):
    A = ops.Convolution(np.exp(-(np.arange(-6, 7) ** 2) / 2), (200,))
    exact = (scipy.fft.dct(dense(A.forward, A.ishape), norm="ortho") ** 2).sum(axis=0)
    found = probed_diagonal(A, COSINE, rng.standard_normal(200), exact.mean())
    assert exact.max() > 1000 * exact.min() and np.abs(np.log(found / exact)).mean() < 0.5


def test_hiding_a_partial_dct_from_tv_costs_few_steps(rng):
    image = shepp_logan(96) + 0.1 * rng.standard_normal((96, 96))
    A = ops.PartialDCT(rng.random(image.shape) < 0.25)
    known = gpucs.tv(A, A @ image, 0.05)
    hidden = gpucs.tv(A.to_scipy(), A @ image, 0.05, shape=image.shape)
    assert hidden.converged and hidden.iterations <= 2 * known.iterations
    assert hidden.objective == pytest.approx(known.objective, rel=1e-3)


def test_a_flat_diagonal_is_kept_where_it_does_better(rng):
    """AᴴA has just two eigenvalues here, and at this weight the rest of the system is nothing."""
    A, T = ops.PartialFourier(rng.random((32, 32)) < 0.3), ops.Gradient((32, 32))
    like = rng.standard_normal((32, 32)).astype(complex)
    system = Iterative(A, T, 1e4, like, 0.3)
    q = system.apply(like, 1e7)
    system.project(q.copy(), 1e7, None)
    assert np.abs(system.iterate(q, 1e7, None, 6).x - like).max() < 0.01
