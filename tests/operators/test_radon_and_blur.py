import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from gpucs import operators as ops
from gpucs.backend import select, threads, to_host
from tests.reference import relative

GEOMETRIES = st.fixed_dictionaries(
    {
        "center": st.floats(25, 38),
        "detector_size": st.floats(0.6, 1.6),
        "source_distance": st.none() | st.floats(30, 300),
    }
)


def through_a_bell(angles, spot, center, detector_size, source_distance):
    """Line integrals of exp(−|r − spot|²/18), from two points of each ray in the complex plane."""
    across = np.exp(1j * angles)[:, None]
    on_detector = (np.arange(64) - center) * detector_size * across
    source = -1j * source_distance * across if source_distance else on_detector - 1j * across
    distance = ((spot - source) * (on_detector - source).conj()).imag / abs(on_detector - source)
    return np.sqrt(18 * np.pi) * np.exp(-(distance**2) / 18)


@given(GEOMETRIES)
def test_line_integrals_and_their_exact_adjoint(device, geometry):
    rng, place, spot = np.random.default_rng(0), select(device), 4 - 3j
    angles = np.r_[np.pi / 4 * np.arange(4), rng.uniform(-7, 7, 5)]
    x = np.exp(-(abs(np.arange(36) - 17.5 + 1j * (15 - np.arange(31)[:, None]) - spot) ** 2) / 18)
    A, y, z = ops.Radon(x.shape, angles, 64, **geometry), rng.random((9, 64)), rng.random(x.shape)
    with place.active():
        bell, there, back = (to_host(B @ place.put(v)) for B, v in ((A, x), (A, z), (A.H, y)))
    assert relative(bell, through_a_bell(angles, spot, **geometry)) < 0.02
    assert np.vdot(y, there) == pytest.approx(np.vdot(back, z), rel=1e-13)


@pytest.mark.parametrize("slices", [1, 3, 19])
def test_slices_are_projected_apart_and_threads_change_no_bit(monkeypatch, rng, slices):
    monkeypatch.setattr(threads, "GRAIN", 100)
    angles, x = rng.uniform(0, 3, 40), rng.random((slices, 50, 45), np.float32)
    A, one = ops.Radon(x.shape, angles), ops.Radon(x.shape[1:], angles)
    with threads.limited(3):
        y, back = A @ x, A.H @ (A @ x)
    with threads.limited(1):  # and in other lanes
        np.testing.assert_array_equal(y, (A @ x[::-1])[:, ::-1])
        np.testing.assert_array_equal(back, (A.H @ y[:, ::-1])[::-1])
    for k in range(slices):  # a single slice adds up in another order
        np.testing.assert_allclose(y[:, k], one @ x[k], rtol=2e-6)
        np.testing.assert_allclose(back[k], one.H @ y[:, k], rtol=2e-6)


@given(st.lists(st.tuples(st.integers(1, 13), st.integers(1, 6)), min_size=1, max_size=3))
@pytest.mark.parametrize("mode", ["wrap", "constant", "reflect", "valid"])
def test_every_boundary_is_scipys(mode, sides):
    rng, (shape, size) = np.random.default_rng(0), np.transpose([(max(s), min(s)) for s in sides])
    x, kernel = rng.random(shape), rng.random(size)
    A, theirs = (
        ops.Convolution(kernel, shape, mode),
        scipy.signal if mode == "valid" else scipy.ndimage,
    )
    np.testing.assert_allclose(A @ x, theirs.convolve(x, kernel, mode=mode), atol=1e-12)
    y = rng.random(A.oshape)
    assert np.vdot(y, A @ x) == pytest.approx(np.vdot(A.H @ y, x), rel=1e-13)


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: ops.Radon((9, 9), np.arange(180)), "looks like degrees"),
        (lambda: ops.Radon((9, 9), [0], source_distance=6), "inside the image"),
        (lambda: ops.Radon((9, 9), [0], center=40), "none of the 9 detectors"),
        (lambda: ops.Radon(9, [0]), "rows, columns"),
        (lambda: ops.Convolution(np.zeros(3), 9), "kernel is empty"),
        (lambda: ops.Convolution(np.ones(3), 9, "same"), "choose from"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
