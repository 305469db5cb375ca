"""The linear-time search against the thesis's sorted one."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucs.backend import select, to_host
from gpucs.primitives import breakpoints
from tests.reference import least


def soft(z, t, nonneg=False):
    return np.maximum(z - t, 0) - (0 if nonneg else np.maximum(-z - t, 0))


def by_sorting(x, c, u, t, nonneg=False):
    def phi(nu):
        return nu - u @ (soft(c + nu * u, t, nonneg) - x)

    on = u != 0
    kinks = np.sort([0, *((t - c)[on] / u[on]), *((-t - c)[on] / u[on])])
    reach = 1 + 2 * abs(phi(0)) / (1 - u @ u)
    kinks = np.r_[-reach, kinks[abs(kinks) < reach], reach]
    low, high = 0, len(kinks) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if phi(kinks[middle]) <= 0 else (low, middle)
    a, b = kinks[low], kinks[high]
    return soft(c + (a - phi(a) * (b - a) / (phi(b) - phi(a))) * u, t, nonneg)


def ours(x, c, u, t, nonneg=False, device="cpu"):
    with (place := select(device)).active():
        x, c, u, t = map(place.put, (x, c, u, t))
        return to_host(breakpoints.rank_one_prox(x, c, u, 1.0, t, nonneg))


@given(st.lists(st.tuples(*[st.integers(-3, 3)] * 4), min_size=1, max_size=30), st.booleans())
def test_ties_zeros_and_single_entries(device, entries, nonneg):
    x, c, u, t = np.array(entries, float).T.copy()
    u, t = 0.99 * u / (np.linalg.norm(u) or 1), np.abs(t)
    np.testing.assert_allclose(
        ours(x, c, u, t, nonneg, device), by_sorting(x, c, u, t, nonneg), atol=1e-10
    )


N = 3000
ORDERS = {
    "sorted": np.arange(N),
    "reversed": np.arange(N)[::-1],
    "organ pipe": np.minimum(np.arange(N), np.arange(N)[::-1]) * 2,
    "all equal": np.full(N, N / 2),
    "geometric": N * 0.99 ** np.arange(N),
    # Every sample that the first round takes is among the smallest kinks.
    "against the samples": np.where(np.arange(N) % 200 == 100, 1e-3, 1.0) * np.arange(1, N + 1),
}


def adversary(order):
    """Entry i turns on at ν = ORDERS[order][i], and the root is in their midst."""
    u = np.full(N, (0.999 / N) ** 0.5)
    return np.full(N, -0.4 * N * u[0]), -(ORDERS[order] + 0.5) * u, u, np.zeros(N)


@pytest.mark.parametrize("order", ORDERS)
def test_adversarial_orders_keep_the_answer(device, order):
    x, c, u, t = adversary(order)
    np.testing.assert_allclose(
        ours(x, c, u, t, True, device), by_sorting(x, c, u, t, True), atol=1e-8
    )


@pytest.mark.parametrize("order", ORDERS)
def test_adversarial_orders_keep_the_cost_linear(order):
    x, c, u, t = adversary(order)
    room = np.empty(2 * N + 1), np.empty(2 * N + 1), np.empty(256)
    visited = breakpoints._search(c, u, 1.0, t, True, -u @ x, u @ u, *room)[1]
    assert N <= visited <= 4 * N


@given(st.lists(st.floats(1e-300, 1e300), min_size=1, max_size=50))
def test_exact_median(values):
    assert breakpoints._median(np.array(values), np.empty(256)) == sorted(values)[len(values) // 2]


@pytest.mark.emulated
def test_the_device_never_waits(machine):
    with (place := select("cuda")).active():
        x, c, u, t = map(place.put, adversary("sorted"))
        machine.counts.clear()
        breakpoints.rank_one_prox(x, c, u, 1.0, t)
    assert set(machine.counts) <= {"launches", "waits"} and machine.counts["waits"] == 0


def test_complex_entries_minimise_the_model(device, rng):
    x, c, u = rng.standard_normal((3, 9)) + 1j * rng.standard_normal((3, 9))
    u *= 0.95 / np.linalg.norm(u)
    y, found = cp.Variable(9, complex=True), ours(x, c, u, np.full(9, 0.8), device=device)
    # At the minimum, the concave term can be replaced by its tangent.
    pull = np.vdot(u, found - x).real * u
    least(cp.sum_squares(y - c - pull) / 2 + 0.8 * cp.norm1(y))
    np.testing.assert_allclose(found, y.value, atol=1e-5)
