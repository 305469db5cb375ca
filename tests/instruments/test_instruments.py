"""Each instrument's A maps the scene to its b."""

import numpy as np
import pytest
import scipy.fft

from gpucs import instruments

RNG = np.random.default_rng(0)
SCENE, MASK = RNG.random((8, 10)), RNG.random((8, 10)) < 0.5


def centred(x):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))


def test_a_camera_that_numbers_its_pixels_by_columns():
    patterns = RNG.random((30, 80)) < 0.5
    light = patterns @ SCENE.ravel("F")
    found = instruments.single_pixel(light, patterns, shape=(8, 10), rows=20, order="F")
    np.testing.assert_allclose(found.A @ SCENE, light[:20])
    np.testing.assert_array_equal(found.b, light[:20])


def test_a_grid_is_measured_where_it_is_not_zero():
    found = instruments.sampled(scipy.fft.dctn(SCENE, norm="ortho") * MASK, "dct")
    np.testing.assert_allclose(found.A @ SCENE, found.b)
    with pytest.raises(ValueError, match="pass `mask`"):
        found.pick(SCENE)


@pytest.mark.parametrize("axis", [0, 2])
def test_the_coils_are_found_on_any_axis(axis):
    maps = np.exp(1j * RNG.random((3, 8, 10)))
    data, maps = (np.moveaxis(v, 0, axis) for v in (centred(maps * SCENE) * MASK, maps))
    found = instruments.cartesian(data, maps=maps)
    np.testing.assert_allclose(found.A @ SCENE, found.b)
    assert found.b.shape == (3, MASK.sum()) and f"axis {axis} for 3 coils" in found.notes[0]
