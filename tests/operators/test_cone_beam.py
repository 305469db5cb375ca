"""The cone beam against closed forms, and as an instrument."""

import numpy as np
import pytest

import gpucs
from gpucs import instruments
from gpucs import operators as ops

TURN = np.radians(np.arange(0, 360, 6))
SPOT, WIDTH = np.array([4.0, -3.0, 2.5]), 2.5


def gaussian(shape, elevation=0.0):
    z, down, x = np.indices(shape) - (np.reshape(shape, (3, 1, 1, 1)) - 1) / 2
    away = np.stack([x, -down, z + elevation], axis=-1) - SPOT
    return np.exp(-(away**2).sum(axis=-1) / (2 * WIDTH**2))


def its_integrals(angles, detectors, distance, center, size):
    theta, row, column = np.meshgrid(angles, *map(np.arange, detectors), indexing="ij")
    u, v = (column - center[1]) * size, (row - center[0]) * size
    source = distance * np.stack([np.sin(theta), -np.cos(theta), 0 * v], axis=-1)
    ray = np.stack([u * np.cos(theta), u * np.sin(theta), v], axis=-1) - source
    squares = (np.cross(SPOT - source, ray) ** 2).sum(axis=-1) / (ray**2).sum(axis=-1)
    return WIDTH * np.sqrt(2 * np.pi) * np.exp(-squares / (2 * WIDTH**2))


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def skewed(angles):
    beam = {"source_distance": 40.0, "center": (11.3, 20.6), "detector_size": 0.9}
    A = ops.ConeBeam((25, 28, 31), angles, (30, 40), elevation=2.0, **beam)
    return A, gaussian(A.ishape, 2.0), its_integrals(angles, (30, 40), *beam.values())


def test_integrals_of_a_gaussian():
    A, volume, integrals = skewed(np.array([0.0, 0.7, np.pi / 4, 2.0, 3.9, 5.5]))
    assert relative(A @ volume, integrals) < 0.03


def test_the_preview_is_feldkamp_s():
    A, volume, integrals = skewed(TURN)
    assert relative(gpucs.preview(A, integrals), volume) < 0.1


def test_the_middle_row_is_a_fan():
    volume = np.random.default_rng(0).random((5, 9, 8))
    A = ops.ConeBeam(volume.shape, TURN, (3, 12), source_distance=15)
    fan = ops.Radon((9, 8), TURN, 12, source_distance=15)
    np.testing.assert_allclose((A @ volume)[:, 1], fan @ volume[2], atol=1e-12)


def test_blocks_add_up_to_the_whole():
    A = skewed(TURN[::7])[0]
    volume, total = np.random.default_rng(0).random(A.ishape), np.zeros(A.oshape)
    for slices in (range(3), range(3, 16), range(16, 25)):
        rows = A.rows_seeing(slices)
        total[:, rows] += A.block(rows, slices) @ volume[slices]
    np.testing.assert_allclose(total, A @ volume, atol=1e-11)


def test_the_smaller_copy_measures_the_binned_volume():
    angles = np.radians(np.arange(0, 360, 3))
    A = ops.ConeBeam((32,) * 3, angles, (33, 40), source_distance=60, center=(14, 21), elevation=2)
    volume, half = gaussian(A.ishape, 2.0), A.reduced()
    b, _ = half.merge(A @ volume, np.ones(A.oshape))
    assert relative(half.A @ volume.reshape((16, 2) * 3).mean(axis=(1, 3, 5)), b) < 0.08


@pytest.mark.parametrize(
    "change, words",
    [
        ({"source_distance": 6}, "inside the image"),
        ({"source_distance": None}, "use Radon"),
        ({"shape": (9, 9)}, "sees a volume"),
        ({"detectors": 9}, r"\(row, column\)"),
        ({"center": 4.0}, r"\(row, column\)"),
        ({"center": (90, 4)}, "rows sees the volume"),
    ],
)
def test_bad_geometry_is_named(change, words):
    given = {"shape": (9, 9, 9), "angles": TURN, "detectors": (9, 9), "source_distance": 30}
    with pytest.raises(ValueError, match=words):
        ops.ConeBeam(**given | change)


@pytest.mark.parametrize("part, scale", [({}, 1), ({"slices": "8:36"}, 1), ({"bin": 2}, 2)])
def test_a_scan_keeps_the_source_s_height(part, scale):
    b = 0.05 * its_integrals(TURN, (36, 36), 50.0, (15.0, 17.5), 1.0)
    beam = {"source_distance": 50, "cone": True, "center_row": 15.0, "center": 17.5}
    found = instruments.projections(b, TURN, **beam, **part)
    volume = gaussian((36, 36, 36), 2.5)[8 if "slices" in part else 0 :]
    volume = volume.reshape(-1, scale, *(36 // scale, scale) * 2).mean(axis=(1, 3, 5))
    assert relative(found.A @ (0.05 * scale * volume), found.b) < 0.08


def test_an_instrument_names_what_a_cone_lacks():
    b = its_integrals(TURN, (8, 24), 50.0, (3.5, 11.5), 1.0)
    with pytest.raises(ValueError, match="needs `source_distance`"):
        instruments.projections(b, TURN, cone=True)
    with pytest.raises(ValueError, match="view, row, column"):
        instruments.projections(b[:, 0], TURN, cone=True, source_distance=50)
    with pytest.raises(ValueError, match="pass `cone` too"):
        instruments.projections(b, TURN, center_row=3)


@pytest.mark.parametrize("part", ["", "--slices 14:18"])
def test_an_object_that_is_taller_than_the_picture_keeps_its_end_slices(part, run):
    """What the rays cross above and below the picture would pile up in them."""
    rod = 0.02 * (7.5 - np.hypot(*(np.indices((24, 24)) - 11.5))).clip(0, 1)
    A = ops.ConeBeam((40, 24, 24), np.arange(36) * np.pi / 18, (20, 24), source_distance=50)
    np.save("views.npy", A @ np.stack([rod] * 40))
    flags = "--operator radon --angles 0:360 --degrees --source-distance 50 --cone --lam 0.001"
    assert run(f"reconstruct views.npy {flags} {part} -o x.npy")[0] == 0
    x = np.load("x.npy")
    assert x.shape == (4 if part else 20, 24, 24)
    np.testing.assert_allclose(x[:, 9:15, 9:15].mean(axis=(1, 2)), 0.02, rtol=0.03)
