"""The host's loops against their mathematics. test_kernels.py holds the GPU's to these."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from gpucs.backend import CPU, threads
from gpucs.primitives import admm, dual_bound, fronts, huber, splitting
from gpucs.primitives.stencil import Stencil
from gpucs.primitives.transforms import walsh
from gpucs.selftest.kernels import CASES, outputs
from tests.reference import dense, gradient_blocks

shapes = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)


def lengths(field, isotropic):
    return np.linalg.norm(field, axis=0, keepdims=True) if isotropic else np.abs(field)


def draw(shape, imaginary, seed=0):
    values = np.random.default_rng(seed).standard_normal((2, *shape))
    return values[0] + 1j * values[1] if imaginary else values[0]


@given(shapes, st.booleans(), st.booleans())
def test_huber_derivatives_match_finite_differences(shape, isotropic, imaginary):
    stencil, mu, h = Stencil(shape, isotropic), 0.4, 1e-6
    x, p = draw(shape, imaginary), draw(shape, imaginary, 1)
    v = np.stack([block @ x.ravel() for block in gradient_blocks(shape)])
    smoothed = np.hypot(mu, lengths(v, isotropic))
    assert np.isclose(huber.value(stencil, x, mu), (smoothed - mu).sum())

    def gradient(at):
        huber.gradient(stencil, at, mu, out := np.empty_like(x))
        return out

    slope = (huber.value(stencil, x + h * p, mu) - huber.value(stencil, x - h * p, mu)) / (2 * h)
    assert np.isclose(np.vdot(gradient(x), p).real, slope, atol=1e-7)
    g = (v / smoothed).reshape(stencil.field_shape)
    huber.product(stencil, x, g, mu, p, product := np.empty_like(x))
    np.testing.assert_allclose(
        product, (gradient(x + h * p) - gradient(x - h * p)) / (2 * h), atol=1e-7
    )

    huber.update_dual(stencil, x, g, mu, h * p)  # to first order, the g that belongs to x + hp
    v = np.stack([block @ (x + h * p).ravel() for block in gradient_blocks(shape)])
    np.testing.assert_allclose(
        g.reshape(v.shape), v / np.hypot(mu, lengths(v, isotropic)), atol=1e-9
    )


@given(shapes, st.booleans(), st.booleans())
def test_admm_pass_is_the_textbook_step(shape, isotropic, imaginary):
    stencil, blocks = Stencil(shape, isotropic), np.array(gradient_blocks(shape))
    x, w = draw(shape, imaginary), blocks @ draw(shape, imaginary, 1).ravel()

    def ball(field):
        return field / np.maximum(1, lengths(field, isotropic))

    v = w + 1.7 * (blocks @ x.ravel() - (w - ball(w)))
    g, z = ball(v), 1.2 * (v - ball(v))
    admm.admm_pass(stencil, x, w, 1.7, 1.2, w_next := np.empty_like(w), rhs := np.empty_like(x))
    np.testing.assert_allclose(w_next, z + g, atol=1e-12)
    np.testing.assert_allclose(rhs.ravel(), np.einsum("aij,ai->j", blocks, z - g), atol=1e-12)
    peak = dual_bound.largest_square(stencil, w)
    assert np.isclose(peak, lengths(w, isotropic).max() ** 2)


@given(st.integers(1, 14), st.integers(1, 14), st.booleans())
def test_dissection_inverts_the_hessian(height, width, isotropic):
    shape, stencil = (height, width), Stencil((height, width), isotropic, spacing=(2.0, 0.7))
    x, rhs = draw(shape, False), draw(shape, False, 1)
    g = dual_bound.project_ball(stencil, draw(stencil.field_shape, False, 2))

    def hessian(p):
        huber.product(stencil, x, g, 0.01, p, out := np.empty(shape))
        return out + 0.5 * p

    solved = fronts.factor(huber.bands(stencil, x, g, 0.01, 0.5), shape).solve(rhs)
    np.testing.assert_allclose(
        solved.ravel(), np.linalg.solve(dense(hessian, shape), rhs.ravel()), atol=1e-11
    )


def test_dissection_with_large_fronts(monkeypatch):
    monkeypatch.setattr(fronts, "BATCH_ENTRIES", 30_000)
    shape, n = (131, 90), 131 * 90
    stencil, rhs = Stencil(shape, True), draw(shape, False, 1)
    g = dual_bound.project_ball(stencil, draw(stencil.field_shape, False, 2))
    bands = huber.bands(stencil, draw(shape, False), g, 1e-3, 0.5)
    upper = sp.diags_array(
        [bands[1, :-90], bands[2, :-1], np.roll(bands[3], 1)[:-89]],
        offsets=[90, 1, 89],
        shape=(n, n),
    )
    matrix = upper + upper.T + sp.diags_array(bands[0])
    np.testing.assert_allclose(
        matrix @ fronts.factor(bands, shape).solve(rhs).ravel(), rhs.ravel(), atol=1e-10
    )


@pytest.mark.parametrize("bits", [0, 1, 2, 3, 5, 12, 13, 14, 15])
def test_walsh_is_a_hadamard_product(bits):
    rows, columns = 2 ** (bits // 2), 2 ** (bits - bits // 2)
    x = draw((rows, columns), False)
    expected = scipy.linalg.hadamard(rows) @ x @ scipy.linalg.hadamard(columns) / 2 ** (bits / 2)
    np.testing.assert_allclose(walsh.walsh(x), expected, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("shape", [(1201,), (7, 601), (3, 6, 7), (5, 2, 3, 4)], ids=str)
def test_threads_do_not_change_the_answer(name, shape, monkeypatch):
    alone = outputs(CASES[name], CPU, shape, "D", 0)
    monkeypatch.setattr(threads, "GRAIN", 1)
    with threads.limited(3):
        for shared, expected in zip(outputs(CASES[name], CPU, shape, "D", 0), alone, strict=True):
            np.testing.assert_allclose(shared, expected, rtol=1e-11, atol=1e-11)


@given(st.floats(1e-3, 1e3), st.sampled_from([0, 1, 50]))
def test_a_dual_step_is_the_proximal_map_of_the_conjugate(sigma, n):
    """Moreau's identity: y is minus the gradient at the point μ + (y − h)/σ."""
    h, mean = draw((9,), False) / 2, 1 + n * abs(draw((9,), False, 1))
    for counted in (False, True):
        y, zero = np.zeros(9), np.zeros(9)
        step = splitting.DualStep(n - mean, zero, h.copy(), y, 0.0, sigma, 1.5, 1.0)
        splitting.counts_step(step, np.full(9, 1.0 * n)) if counted else splitting.squares_step(
            step
        )
        at = mean + (y - h) / sigma
        if counted and not n:
            assert np.all(
                (at > 0) & (y < -1 + 1e-12) | (abs(at) < 1e-9) | (at < 0) & (abs(y) < 1e-12)
            )
        else:
            np.testing.assert_allclose(y, n / at - 1 if counted else n - at, atol=1e-7, rtol=1e-7)
        np.testing.assert_allclose([step.image, step.h], [2 * y - h, h + 1.5 * (y - h)], atol=1e-12)
