"""What near-circulant splitting costs, and that it recovers from a poor majoriser."""

import tracemalloc

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.linear import systems
from gpucs.methods.imaging import near_circulant
from gpucs.phantoms import shepp_logan


def coils(size, rng, cropped=False):
    u, turns = np.linspace(-1, 1, size), np.arange(6)[:, None, None] * np.pi / 3
    maps = np.exp((1 + 1j) * (u * np.cos(turns) + u[:, None] * np.sin(turns)))
    maps *= (np.hypot(u, u[:, None]) < (0.95 if cropped else 2)) / np.linalg.norm(maps, axis=0)
    lines = (np.arange(size) % 4 == 0) | (abs(u) < 0.1)
    return ops.Sense(maps, np.broadcast_to(lines, (size, size)))


def blur(size, rng):
    taps, inside = np.hanning(11) / 5, np.pad(np.ones((size - 10,) * 2, bool), 5)
    return ops.Mask(inside) @ ops.Convolution(np.outer(taps, taps), inside.shape)


def frames(size, rng):
    return ops.vstack([0.5 * blur(size, rng), ops.PartialDCT(rng.random((size, size)) < 0.1)] * 2)


def problem(make, size, rng, **options):
    A = make(size, rng, **options)
    return A, A @ shepp_logan(size) + 0.01 * rng.standard_normal(A.oshape), 2e-3


@pytest.mark.parametrize("make, options", [(coils, {}), (coils, {"cropped": True}), (blur, {})])
def test_pixels_that_are_hardly_seen_take_few_products(make, options, rng):
    result = gpucs.tv(*problem(make, 96, rng, **options))
    assert result.method == "near-circulant" and result.converged and result.matvecs < 400


@pytest.mark.parametrize("factor, slower", [(0.3, 1.5), (1e-3, 20)])
def test_the_guard_mends_a_majoriser_that_is_too_small(factor, slower, monkeypatch, rng):
    arguments, probe = problem(blur, 64, rng), systems.majoriser
    plain = gpucs.tv(*arguments)
    monkeypatch.setattr(systems, "majoriser", lambda *given: probe(*given) * np.float32(factor))
    guarded = gpucs.tv(*arguments)
    assert guarded.objective == pytest.approx(plain.objective, rel=1e-3)
    assert guarded.iterations < slower * plain.iterations


@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"weights": 2.0}], ids=str)
@pytest.mark.parametrize("make", [coils, frames])
def test_a_step_is_in_single_precision_and_allocates_no_image(make, options, monkeypatch, rng):
    arguments, step, fresh = problem(make, 256, rng), near_circulant._State.step, []

    def watched(state, guarded):
        tracemalloc.start()
        step(state, guarded)
        fresh.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert state.x.dtype.char in "fF"

    with pytest.warns(gpucs.ConvergenceWarning):
        gpucs.tv(*arguments, max_iter=1, **options)  # compiles
        monkeypatch.setattr(near_circulant._State, "step", watched)
        gpucs.tv(*arguments, max_iter=15, **options)
    assert fresh[0] > 4 * 256**2 > np.median(fresh)
