"""Trajectories and coil maps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucs
from gpucs import operators as ops
from gpucs.backend import select, to_host
from gpucs.operators import sense
from tests.instruments.scenes import centred, coil_maps, head, spokes
from tests.reference import relative


def sums(coords, shape):
    """The transform's matrix, from its definition."""
    places = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    return np.exp(-2j * np.pi * (coords / shape) @ places.T) / np.sqrt(len(places))


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


@given(st.lists(st.integers(1, 11), min_size=1, max_size=3) | st.sampled_from([[300], [2, 270]]))
def test_the_transform_is_near_its_sums_and_its_adjoint_exact(device, shape):
    rng, place = np.random.default_rng(len(shape)), select(device)
    coords = rng.uniform(-0.8, 0.8, (23, len(shape))) * shape
    A, M, x, y = (
        ops.NonuniformFourier(coords, shape),
        sums(coords, shape),
        noise(rng, *shape),
        noise(rng, 23),
    )
    with place.active():
        there, back, normal = map(
            to_host, (A @ place.put(x), A.H @ place.put(y), A.normal(place.put(x)))
        )
    assert relative(there, M @ x.ravel()) < 1e-4
    assert relative(normal.ravel(), M.conj().T @ (M @ x.ravel())) < 1e-4
    assert abs(np.vdot(y, there) - np.vdot(back, x)) < 1e-13 * np.linalg.norm(y) * np.linalg.norm(
        there
    )


@pytest.mark.parametrize("method, tol", [("auto", 1e-4), ("pdncg", 1e-5)])
def test_coils_on_a_trajectory_solve_as_their_matrix_does(device, method, tol, rng):
    coords, maps = rng.normal(0, 2, (25, 2)), coil_maps((8, 7), 2)
    M = np.vstack([sums(coords, (8, 7)) * coil.ravel() for coil in maps])
    b = M @ head((8, 7)).ravel() + 0.02 * noise(rng, 50)
    result = gpucs.tv(
        ops.Sense(maps, coords=coords), b, 0.02, tol=tol, method=method, device=device
    )
    best = gpucs.tv(M, b, 0.02, shape=(8, 7), tol=1e-7).objective
    assert result.converged and result.objective == pytest.approx(best, rel=3e-4)


def test_areas_are_those_between_spokes():
    coords = spokes(48, 120)
    radii, A = np.linalg.norm(coords, axis=-1), ops.NonuniformFourier(coords, (48, 48))
    ring, areas = (radii > 4) & (radii < 18), A.areas(np.zeros(1))
    np.testing.assert_allclose(areas[ring], np.pi * radii[ring] / 120, rtol=0.2)
    keep, roots = ring.ravel(), np.full(ring.sum(), 2.0)
    np.testing.assert_allclose(A.rows(keep).weighted(roots).areas(roots), areas[ring] / 4)


@pytest.mark.parametrize("where", [{"mask": np.arange(6) % 3 > 0}, {"coords": spokes(5, 3)}])
def test_coils_in_batches(where, device, monkeypatch, rng):
    A, place = ops.Sense(noise(rng, 5, 5, 6).astype("c8"), **where), select(device)
    x = noise(rng, 5, 6)
    y, back = A @ x, A.H @ (A @ x)
    monkeypatch.setattr(sense, "BATCH", 60)
    with place.active():
        found = A @ place.put(x), A.H @ place.put(y), A.normal(place.put(x))
        assert all(
            relative(to_host(v), w) < 1e-4 for v, w in zip(found, (y, back, back), strict=True)
        )


def disagreement(found, maps, image):
    """The most within the object, whatever the phase."""
    return (1 - abs((to_host(found).conj() * maps).sum(axis=0)))[image > 0].max()


@pytest.mark.parametrize("shape", [(70, 40), (18, 20, 16)], ids=str)
@pytest.mark.parametrize("shift", [0, 5])
def test_espirit_finds_the_maps_wherever_the_echo_is(device, shape, shift):
    maps, image, line = coil_maps(shape, 4), head(shape), np.arange(shape[-1])
    mask = (line % 2 == 0) | (abs(line - shape[-1] // 2) < 7)
    kspace = np.roll(centred(maps * image, len(shape)), shift, axis=1) * mask
    place = select(device)
    espirit, rough = (
        ops.Sense.estimate_maps(place.put(kspace), method=m) for m in ("espirit", "low-resolution")
    )
    assert disagreement(espirit, maps, image) < min(2e-3, disagreement(rough, maps, image))
    for found in (espirit, rough):  # they hold the echo's ramp, so that x does not
        x = ops.Sense(to_host(found), mask).H @ kspace[..., mask].reshape(4, -1)
        assert abs(x[image > 0].mean()) > 0.9 * abs(x[image > 0]).mean()


@pytest.mark.parametrize("method, allowed", [("espirit", 2e-3), ("low-resolution", 2e-2)])
def test_maps_from_spokes(device, method, allowed):
    maps, image, coords = coil_maps((40, 40), 4), head((40, 40)), spokes(40, 31)
    data = select(device).put(ops.Sense(maps, coords=coords) @ image)
    found = ops.Sense.estimate_maps(data, method=method, coords=coords, shape=(40, 40))
    assert disagreement(found, maps, image) < allowed


COMB = np.ones((2, 20, 20)) * (np.arange(20) % 2 == 0)


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: ops.NonuniformFourier(spokes(32, 9) / 32, (32, 32)), "cycles a pixel"),
        (lambda: ops.NonuniformFourier(spokes(32, 9) / 16 * np.pi, (32, 32)), "radians"),
        (lambda: ops.NonuniformFourier(spokes(32, 9) * 30, (32, 32)), "far past the edge"),
        (lambda: ops.NonuniformFourier(spokes(32, 9), (32, 32, 4)), "3 real coordinate"),
        (lambda: ops.Sense(COMB), "either mask"),
        (lambda: ops.Sense.estimate_maps(COMB), "calibration region"),
        (lambda: ops.Sense.estimate_maps(COMB + 1, 6, method="espirit"), "only 6×6"),
        (lambda: ops.Sense.estimate_maps(COMB, coords=spokes(20, 3), shape=(20, 20)), "coords has"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
