"""Folded objects, gradient delays and frames in time."""

import numpy as np
import pytest
import zarr

import gpucs
from gpucs import operators as ops
from gpucs.backend import device_of, select, to_host
from gpucs.instruments import cartesian, on_trajectory
from gpucs.io import load, save
from gpucs.operators import patches
from gpucs.operators.map_sets import SenseOfSets
from tests.instruments.scenes import centred, coil_maps, head
from tests.reference import relative

GOLDEN = np.pi * (5**0.5 - 1) / 2
BODY, MAPS = head((32, 32)), coil_maps((32, 32), 4)
SPOT = np.hypot(*np.mgrid[-12:20, -18:14]) < 4
FRAMES = BODY + np.linspace(0, 1.5, 6)[:, None, None] * SPOT


def spokes(turns, samples=64):
    return np.outer(np.exp(1j * turns), np.arange(samples) * 32 / samples - 16)[..., None].view(
        float
    )


@pytest.fixture(scope="module")
def folded():
    """Every second line of a body that is 1.3 fields of view wide, and its true picture."""
    wide = coil_maps((48, 80), 8) * head((48, 80))
    images = np.zeros((8, 48, 48), complex)
    np.add.at(images, (..., (np.arange(80) - 16) % 48), wide)
    lines = (np.arange(48) % 2 == 0) | (abs(np.arange(48) - 24) < 11)
    return (centred(images) * lines).astype("c8"), np.linalg.norm(images, axis=0)


def test_a_fold_is_named_and_two_sets_mend_it(folded, device):
    (kspace, truth), errors = folded, {}
    for sets in (None, "auto"):
        found = cartesian(select(device).put(kspace), coil_axis=0, map_sets=sets, coils=6)
        assert "folds over" in found.notes[0] and device_of(found.b) == select(device)
        x = gpucs.tv(found.A, found.b, 0.002, spacing=found.spacing, tol=0.05).x
        assert x.shape == ((2, 48, 48) if sets else (48, 48))
        errors[sets] = relative(abs(to_host(found.picture(x))), truth)
    assert errors["auto"] < min(0.05, errors[None] / 2)


@pytest.mark.parametrize("noise", [0, 0.02, 0.1, 0.5])
def test_an_object_that_fits_has_one_set_however_noisy(noise, rng):
    kspace = centred(coil_maps((48, 48), 6) * head((48, 48)))
    found = cartesian(
        kspace + noise * rng.standard_normal(kspace.shape), coil_axis=0, map_sets="auto"
    )
    assert found.A.ishape == (48, 48) and found.spacing is None and not found.notes


def test_the_flags_that_are_printed_repeat_a_folded_scan(folded, run, scheduler):
    kspace, truth = folded
    save("k.cfl", np.moveaxis(kspace, 0, -1)[None])
    line = "reconstruct k.cfl --operator fourier"
    said = run(f"{line} -o x.npy")[2]
    assert relative(abs(load("x.npy")), truth) < 0.05
    assert "--map-sets 2" in (again := said.split("pass ")[-1])
    assert run(f"{line} {again} -o y.npy")[0] == 0 and relative(load("y.npy"), load("x.npy")) < 0.01
    assert "--map-sets 2 allows" in run(f"{line} --lam 0.01 -o y.npy")[2]
    assert run(f"{line} --map-sets 2 --prior wavelet --lam 0.003 --tol 0.05 -o y.npy")[0] == 0
    assert relative(abs(load("y.npy")), truth) < 0.08

    np.save("stack.npy", np.stack([centred(coil_maps((48, 48), 8) * head((48, 48))), kspace]))
    line = (
        f"reconstruct stack.npy --operator fourier --stack-axis 0 --scheduler {scheduler} -o x.zarr"
    )
    assert run(line)[0] == 0 and relative(abs(zarr.open("x.zarr")["x"][1]), truth) < 0.05


def test_sets_of_maps_as_bart_lays_them_out(rng):
    sets = [coil_maps((12, 10), 3, turn) for turn in (0, 1)]
    mask, x = rng.random((12, 10)) < 0.7, rng.standard_normal((2, 12, 10))
    A = SenseOfSets(sets, mask)
    kspace = centred(sets[0] * x[0] + sets[1] * x[1]) * mask
    assert np.allclose(A @ x, kspace[:, mask])
    assert np.vdot(A @ x, kspace[:, mask]) == pytest.approx(np.vdot(x, A.H @ kspace[:, mask]))
    found = cartesian(kspace.T[None], coil_axis=3, maps=np.array(sets).T[None])
    assert np.allclose(found.A @ x.swapaxes(1, 2), found.b)


def test_a_smaller_copy_of_sets_measures_bands_of_their_images(rng):
    sets, mask = [coil_maps((32, 40), 3, turn) for turn in (0, 1)], np.zeros((32, 40), bool)
    mask[:, ::2] = mask[14:18, 17:22] = True
    A, x = SenseOfSets(sets, mask), rng.standard_normal((2, 32, 40))
    copy = A.reduced()
    bands = x[:, np.add.outer([3, 11, 19, 27], [0, 1]).ravel()]
    assert np.allclose(copy.merge(A @ x, np.ones(A.oshape))[0], copy.A @ bands)
    assert np.linalg.norm(A @ (A.H @ (A @ x))) <= A.norm**2 * np.linalg.norm(A @ x)


def test_a_volume_s_subspace_is_that_of_the_full_eigenproblem(device, monkeypatch):
    kspace = centred(coil_maps((14, 16, 16), 6) * head((14, 16, 16)), 3).astype("c8")
    monkeypatch.setattr(patches, "FIRST_RANK", 64)
    monkeypatch.setattr(patches, "THRESHOLD", 0.05)
    quick = ops.Sense.estimate_maps(select(device).put(kspace), method="espirit")
    monkeypatch.setattr(patches, "SMALL", 750)
    exact, inside = ops.Sense.estimate_maps(kspace, method="espirit"), head((14, 16, 16)) > 0
    assert 0 < relative(to_host(quick)[:, inside], exact[:, inside]) < 1e-3


TURNS = {
    "half a turn": np.pi * np.arange(50) / 50,
    "a whole turn": 2 * np.pi * np.arange(51) / 51,
    "golden angles": GOLDEN * np.arange(34),
}


@pytest.mark.parametrize("turns", TURNS)
@pytest.mark.parametrize("size", [0, 0.5, -1.5])
def test_gradient_delays_are_named_and_removed(turns, size, rng):
    """Each spoke also has a gain of its own, as on a scanner."""
    turns, nominal = TURNS[turns], spokes(TURNS[turns])
    directions = np.c_[np.cos(turns), np.sin(turns)]
    true = nominal + 0.5 * size * (directions @ [[1, 0.15], [0.15, 0.7]])[:, None]
    data = ops.Sense(MAPS, coords=true) @ BODY + 0.01 * rng.standard_normal((4, *true.shape[:-1]))
    gains = (1 + 0.2 * np.exp(-np.arange(len(turns)) / 20)) * np.exp(0.1j * np.cos(turns))
    options = {"shape": (32, 32), "maps": MAPS}
    notes = on_trajectory(data * gains[:, None], nominal, **options).notes
    assert any("`correct_delays`" in note for note in notes) == bool(size)
    found = on_trajectory(data * gains[:, None], nominal, correct_delays=True, **options)
    assert relative(found.A @ BODY, data) < 0.03


def test_a_spiral_has_no_spokes_to_move():
    path = np.outer(
        np.exp(1j * np.arange(8)), np.linspace(0, 16, 99) * np.exp(0.2j * np.arange(99))
    )
    assert not on_trajectory(np.ones(path.shape), path).notes
    with pytest.raises(ValueError, match="`correct_delays` needs"):
        on_trajectory(np.ones(path.shape), path, correct_delays=True)


@pytest.fixture
def series(run):
    """Six frames of six spokes in BART's files: k and t in a row, and k10 and t10 by frames."""
    coords = spokes(GOLDEN * np.arange(36)).reshape(6, 6, 64, 2)
    data = np.stack([ops.Sense(MAPS, coords=c) @ x for c, x in zip(coords, FRAMES, strict=True)])
    path = np.concatenate([coords, 0 * coords[..., :1]], -1).T
    save("k.cfl", data.transpose(3, 0, 2, 1).reshape(1, 64, 36, 4))
    save("t.cfl", path.reshape(3, 64, 36, order="F"))
    save("k10.cfl", data.transpose(3, 2, 1, 0).reshape(1, 64, 6, 4, *[1] * 6, 6))
    save("t10.cfl", path.reshape(3, 64, 6, *[1] * 7, 6))
    return coords, data


def test_frames_of_spokes_are_one_problem(series, run):
    common = "--operator fourier --shape 32x32 --tol 0.02"
    code, _, said = run(
        f"reconstruct k.cfl --trajectory t.cfl --spokes-per-frame 6 {common} -o x.cfl"
    )
    x = load("x.cfl")
    assert code == 0 and x.shape == (32, 32, *[1] * 8, 6)
    tied = relative(abs(np.moveaxis(x.squeeze(), -1, 0)), FRAMES)
    line = f"reconstruct k10.cfl --trajectory t10.cfl {common} {said.split('pass ')[-1]}"
    assert run(f"{line} -o y.cfl")[0] == 0 and relative(load("y.cfl"), x) < 0.02
    assert run(f"{line} --spacing inf,1,1 -o y.npy")[0] == 0
    assert tied < min(0.06, 0.6 * relative(abs(load("y.npy")), FRAMES))


def test_frames_on_each_device_and_their_step_in_time(series, device):
    (coords, data), put = series, select(device).put
    found = on_trajectory(put(data), coords, shape=(32, 32), maps=MAPS, frame_axis=0)
    assert relative(to_host(found.A @ put(FRAMES)), to_host(found.b)) < 1e-3
    still = np.stack([ops.Sense(MAPS, coords=c) @ BODY for c in coords])
    quiet = on_trajectory(still, coords, shape=(32, 32), maps=MAPS, frame_axis=0)
    assert quiet.spacing[0] < found.spacing[0] < 1 and found.spacing[1:] == (1, 1)


@pytest.mark.parametrize("coils", [1, 4])
def test_cartesian_frames_and_echoes_share_their_maps(run, coils):
    """No frame has a calibration region, and the second echo differs by its phase."""
    lines = np.arange(32) % 2 == np.arange(6)[:, None, None, None] % 2
    kspace = centred(FRAMES[:, None] * (MAPS if coils > 1 else 1)) * lines
    np.save("k.npy", np.stack([kspace, kspace * np.exp(0.7j)], axis=1))
    line = "reconstruct k.npy --operator fourier --axes TECYX --lam 0.003 --tol 0.05 -o x.npy"
    assert run(line)[0] == 0
    x = load("x.npy")
    assert x.shape == (6, 2, 32, 32) and relative(abs(x[:, 0]), FRAMES) < 0.06
    assert np.angle(np.vdot(x[:, 0], x[:, 1])) == pytest.approx(0.7, abs=0.01)


def test_spokes_that_fill_no_frame(series, run):
    coords, data = series[0].reshape(36, 64, 2), np.hstack(series[1])
    found = on_trajectory(data, coords, spokes_per_frame=10, coil_axis=0)
    assert found.shape == (3, 32, 32) and "last 6 spoke(s)" in found.notes[0]
    np.save("k.npy", data), np.save("t.npy", coords)
    flags = "--operator fourier --trajectory t.npy --spokes-per-frame 10 --preview"
    run(f"reconstruct k.npy {flags} -o x.nii")
    assert load("x.nii").shape == (32, 32, 1, 3)
    with pytest.raises(ValueError, match="only 36 spokes"):
        on_trajectory(data, coords, spokes_per_frame=20)


def test_variation_in_time_alone_is_proved_on_a_grid_and_doubted_early_on_spokes(series):
    alone = {"spacing": (1, np.inf, np.inf), "shape": (3, 16, 16)}
    frames, maps = FRAMES[::2, ::2, ::2], MAPS[:, ::2, ::2]
    A = ops.Sense(maps, np.arange(16) % 3 == np.arange(3)[:, None, None])
    assert gpucs.tv(A, A @ frames, 0.01, **alone).converged
    A = ops.BlockDiagonal([ops.NonuniformFourier(c[:, 16:48], (16, 16)) for c in series[0][:3]])
    with pytest.warns(UserWarning) as said:
        result = gpucs.tv(A, A @ frames.ravel(), 0.01, **alone)
    assert sum("finite spacing" in str(each.message) for each in said) == 2
    assert result.status == "max_iter" and result.iterations <= 30
