"""What an operator offers to speed a solve up, through every wrapper, against its products."""

import numpy as np
import pytest
import scipy.ndimage

import gpucs
from gpucs import operators as ops
from gpucs.backend import select, to_host
from gpucs.balance import selection, smaller
from gpucs.operators.reduction import binned, repeated
from gpucs.operators.views import Moved, OnReals, reshaped
from tests.instruments.scenes import coil_maps, head, spokes
from tests.reference import relative

COORDS, MAPS = spokes(12, 7), coil_maps((12, 10), 3)
RADIAL, COILS = ops.NonuniformFourier(COORDS, (12, 10)), ops.Sense(MAPS, coords=COORDS)


def holed_and_weighted(A):
    A = A.weighted(np.linspace(1, 2, A.shape[0]).reshape(A.oshape))
    A = A.rows(np.arange(A.shape[0]) % 11 != 3)
    return A.weighted(np.linspace(1.5, 1, A.shape[0]))


TRAJECTORIES = {
    "one coil": RADIAL,
    "coils": COILS,
    "weights": holed_and_weighted(COILS),
    "frames": reshaped(holed_and_weighted(ops.BlockDiagonal([COILS, 2j * RADIAL])), (2, 12, 10)),
    "real": OnReals(Moved(RADIAL, 1, 0)),
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_quick_normal_product_is_the_two_products(name, device, rng):
    A, place = TRAJECTORIES[name], select(device)
    x = (rng.standard_normal((*A.ishape, 2)) @ [1, 1j]).astype("c8")
    x = x.real.copy() if A.real_domain else x
    with place.active():
        found = A.quick_normal(None, place.put(x))(place.put(x))
    assert found.dtype == x.dtype and relative(to_host(found), A.adjoint(A.forward(x))) < 2e-4


def test_steps_on_back_projections_prove_the_same_optimum(device, rng):
    b = COILS @ head((12, 10)) + 0.05 * rng.standard_normal(COILS.oshape)
    quick = gpucs.tv(COILS, b, 0.05, device=device, tol=1e-4)
    plain = gpucs.tv(COILS.to_scipy(), b.ravel(), 0.05, shape=(12, 10), tol=1e-6)
    assert quick.objective * (1 - quick.gap) <= plain.objective <= quick.objective * (1 + 1e-5)


SMOOTH = scipy.ndimage.gaussian_filter(np.pad(head((40, 44)), 12), 3)
ANGLES = np.linspace(0, np.pi, 121)
BELL = np.exp(-np.add.outer(np.arange(-6, 7) ** 2, np.arange(-5, 9) ** 2) / 18)
FAITHFUL = {
    "tomograph": ops.Radon(SMOOTH.shape, ANGLES, 75, center=35.2),
    "few views of a fan": ops.Radon(SMOOTH.shape, 2 * ANGLES[::9], source_distance=90),
    "blur": 3 * ops.Convolution(BELL, SMOOTH.shape, "valid"),
}
LINES = ops.Sense(coil_maps(SMOOTH.shape, 3), np.arange(68) % 3 > 0)


@pytest.mark.parametrize("wrap", [lambda A: A, holed_and_weighted])
@pytest.mark.parametrize("name", FAITHFUL)
def test_a_binned_operator_measures_a_smooth_image_alike(name, wrap):
    A = wrap(FAITHFUL[name])
    half, b = A.reduced(), A @ SMOOTH
    means, weights = half.merge(b, np.ones(b.shape))
    coarse = binned(SMOOTH, np.ones(SMOOTH.shape))[0]
    coarse = np.pad(coarse, [(0, n - m) for n, m in zip(half.A.ishape, coarse.shape, strict=True)])
    assert relative(weights**0.5 * (half.A @ coarse), weights**0.5 * means) < 0.03
    assert np.sum(weights * abs(means) ** 2) == pytest.approx(np.linalg.norm(b) ** 2, rel=0.02)
    assert relative(repeated(coarse, SMOOTH.shape), SMOOTH) < 0.12


def test_whole_readouts_measure_bands_of_rows_apart(rng):
    bands, x = LINES.reduced(), rng.random(LINES.ishape)
    b, _ = bands.merge(LINES @ x, np.ones(LINES.oshape))
    np.testing.assert_allclose(
        bands.A @ x.reshape(4, 16, 68)[:, 6:10].reshape(16, 68), b, atol=1e-12
    )
    assert holed_and_weighted(LINES).reduced() is None


@pytest.mark.parametrize(
    "A, searched", [(FAITHFUL["tomograph"], [(16, 17), (32, 34)]), (LINES, [(16, 68)])]
)
def test_lam_from_a_smaller_copy_is_near_the_best(A, searched, monkeypatch, rng):
    truth, sizes = np.pad(head((40, 44)), 12), []
    b = A @ truth
    b = b + 0.05 * np.linalg.norm(b) / b.size**0.5 * rng.standard_normal(b.shape)
    monkeypatch.setattr(smaller, "FEWEST_PIXELS", 200)
    search = selection._search
    monkeypatch.setattr(
        selection, "_search", lambda p, *rest: sizes.append(p.A.ishape) or search(p, *rest)
    )
    chosen = gpucs.tv(A, b, "auto")
    errors = [relative(gpucs.tv(A, b, chosen.lam * k).x, truth) for k in (0.25, 0.5, 2, 4)]
    assert sizes == searched and relative(chosen.x, truth) < 1.2 * min(errors)
