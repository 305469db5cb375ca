"""Checks of the model: each names its fault, and is silent on sound data."""

import h5py
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import example, given
from hypothesis import strategies as st

from gpucs import instruments
from gpucs import operators as ops
from gpucs.io import load, save
from tests.instruments.scenes import centred, coil_maps, head, spokes, write_exchange
from tests.reference import relative

SLICE = np.pad(head((50, 50)), ((4, 10), (9, 5))) / 40
HALF, WHOLE = np.radians(np.arange(0, 180, 3)), np.radians(np.arange(0, 360, 4))


def sinogram(angles=HALF, detectors=64, center=None, scene=SLICE, noise=0.003):
    clean = ops.Radon(scene.shape, angles, detectors, center=center) @ scene
    return clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def notes(*arguments, **options):
    return " ".join(instruments.projections(*arguments, **options).notes)


@given(st.integers(0, 2**32))
@example(312)
@example(300000)
def test_a_sound_sinogram_passes_in_silence(seed):
    rng = np.random.default_rng(seed)
    u, v = np.mgrid[-1:1:64j, -1:1:64j]
    discs = rng.uniform([-0.4, -0.4, 0.05, 0.005], [0.4, 0.4, 0.3, 0.03], (rng.integers(1, 6), 4))
    scene = sum(level * (np.hypot(u - a, v - b) < radius) for a, b, radius, level in discs)
    angles = np.linspace(
        0, rng.choice([2, np.pi, 2 * np.pi]), rng.integers(12, 120), endpoint=False
    )
    center = 31.5 + rng.uniform(-2, 2)
    data = sinogram(angles, 64, center, scene, rng.choice([0, 0.001, 0.004]))
    assert notes(data, angles, center=center) == ""


@pytest.mark.parametrize(
    "data, options, doubt",
    [
        (9000 * np.exp(-sinogram()), {}, "minus the logarithm"),
        (sinogram() + 0.3, {}, "`air=N`"),
        (sinogram(center=27), {}, "turn about detector 27.0"),
        (sinogram(detectors=30), {}, "wider than the detector"),
        (sinogram(), {"shape": (24, 24)}, "`shape=64x64`"),
        (sinogram(), {"degrees": True}, "span only"),
        (sinogram(center=33), {}, "turn about detector 33.0"),
        (-sinogram(), {}, "its sign"),
        (sinogram(2 * HALF), {}, "twice as far"),
        (sinogram(np.linspace(0, 3, 64), 60).T, {}, "transposed"),
        (np.linspace(1, 2, 60)[:, None, None] * sinogram(), {}, "slices come first"),
    ],
    ids=range(11),
)
def test_a_wrong_model_is_named(data, options, doubt):
    assert doubt in notes(data, HALF, **options)


def test_half_a_turn_that_is_called_a_whole_one():
    balanced = SLICE + SLICE[::-1, ::-1]  # so that its centre of mass does not move
    balanced[20:24, 30:34] += 0.05
    balanced[36:38, 28:36] += 0.075
    balanced[30:34, 12:16] += 0.05
    balanced[30:34, 40:42] += 0.21
    assert "half as far" in notes(sinogram(scene=np.pad(SLICE[::2, ::2], (4, 28))), 2 * HALF)
    assert "check their range" in notes(sinogram(scene=balanced), 2 * HALF)


def test_a_zinger_is_left_out():
    data = sinogram()
    data[7, 30] = -3
    found = instruments.projections(data, HALF)
    assert "1 zinger" in found.notes[0] and np.argwhere(found.weights == 0).tolist() == [[7, 30]]


def test_saturated_flats_are_named(tmp_path):
    write_exchange(tmp_path / "scan.h5", SLICE[None], np.degrees(HALF), 31.5, 64)
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        for name in ("exchange/data", "exchange/data_white"):
            file[name][...] = np.minimum(file[name], 1023)
    assert "saturated flats" in instruments.read_scan(tmp_path / "scan.h5").notes[0]


KSPACE = centred(coil_maps(SLICE.shape, 3) * SLICE)
STRIPED = SLICE * (1 + np.cos(1.5 * np.arange(64)))


@pytest.mark.parametrize("coils", [slice(None), 0])
@pytest.mark.parametrize(
    "kspace, doubt",
    [
        (KSPACE, None),
        (centred(coil_maps(SLICE.shape, 3) * STRIPED), None),
        (np.fft.ifftshift(KSPACE, (1, 2)), "fftshift"),
        (KSPACE * (np.arange(64) < 20), "near the centre"),
        (KSPACE + 0.1 * np.pad([[1]], ((5, 58), (9, 54))), "(5, 9) of k-space is a spike"),
    ],
    ids=range(5),
)
def test_doubts_about_k_space(kspace, doubt, coils):
    options = {"coil_axis": 0, "maps": coil_maps(SLICE.shape, 3)} if coils else {}
    found = instruments.cartesian(kspace[coils], **options).notes
    assert doubt in found[0] if doubt else not found


def test_air_levels_each_view():
    drift = np.linspace(0.2, 0.4, len(HALF))[:, None]
    found = instruments.projections(sinogram() + drift, HALF, air=3)
    assert not found.notes and abs(found.b - sinogram()).max() < 0.01


@pytest.mark.parametrize("level", [0, 9, np.nan])
@pytest.mark.parametrize("view", [0, 31, 59])
def test_a_blank_view_is_left_out_and_moves_no_axis(view, level):
    data = sinogram(center=29.2)
    data[view] = level
    found = instruments.projections(data, HALF, center="auto")
    assert "detector 29.2" in found.notes[0] and f"view(s) {view}," in found.notes[-1]
    assert found.b.size == 59 * 64 if np.isnan(level) else not found.weights[view].any()


def test_faulty_columns_get_no_weight_but_a_wire_on_the_axis_does():
    scene = SLICE.copy()
    scene[31:33, 31:33] = 0.3
    data = sinogram(scene=scene)
    data[:, 20], data[:, 47] = 3, data[:, 47] - 0.3
    found = instruments.projections(data, HALF)
    assert np.flatnonzero(~found.weights.any(axis=0)).tolist() == [20, 47]
    np.testing.assert_array_equal(found.b, data)


def test_rays_with_few_photons_count_less(rng):
    data = -np.log(rng.poisson(3000 * np.exp(-3 * sinogram(noise=0))) / 3000)
    np.testing.assert_allclose(instruments.projections(data, HALF).weights, np.exp(-data.clip(0)))
    assert instruments.projections(3 * sinogram(), HALF).weights is None


def test_crowded_samples_count_less():
    weights = instruments.on_trajectory(np.ones((32, 20)), spokes(32, 20)).weights
    assert weights.max() == 1 and weights[16].max() < 0.1 < 0.9 < weights[2].min()


@pytest.mark.parametrize("center", [8.3, 33.6])
def test_an_offset_scan_gets_its_whole_field_of_view(run, center):
    write_exchange("scan.h5", SLICE[None], np.degrees(WHOLE), center, 42)
    code, _, err = run("reconstruct scan.h5 --lam 1e-3 --tol 0.05 -o x.npy")
    assert code == 0 and float(err.split("detector ")[1][:4]) == pytest.approx(center, abs=0.15)
    margin, odd = divmod(len(x := load("x.npy")[0]) - 64, 2)
    truth = scipy.ndimage.shift(np.pad(SLICE, (margin, margin + odd)), odd / 2, order=1)
    assert relative(x, truth) < 0.12


def test_an_axis_that_cannot_be_found_is_an_error():
    with pytest.raises(ValueError, match="Pass `center`"):
        instruments.projections(sinogram(HALF[:40], 24), HALF[:40], center="auto")


def test_the_first_row_decides_nothing(run):
    write_exchange("scan.h5", np.stack([SLICE] * 4), np.degrees(HALF), 29.2, 64)
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data"][:, 0] = file["exchange/data_white"][:, 0] = 100
    scan = instruments.read_scan("scan.h5")
    assert "detector 29.2" in scan.notes[0] and "row(s) 0 " in scan.notes[1]


BELL = np.exp(-np.add.outer(*[np.arange(-12, 13) ** 2] * 2) / 6)


@pytest.mark.parametrize(
    "psf, doubt",
    [
        (np.roll(BELL, (5, -4), (0, 1)), "off its centre by [5, -4]"),
        (np.fft.ifftshift(BELL), "in a corner"),
        (np.random.default_rng(0).poisson(140 + 4000 * BELL), "background of 1"),
    ],
)
def test_a_measured_psf_is_doubted_and_cleaned(psf, doubt):
    assert doubt in instruments.blurred(SLICE, psf).notes[0]
    cleaned, sound = (
        instruments.blurred(SLICE, psf, clean_psf=True),
        instruments.blurred(SLICE, BELL),
    )
    assert cleaned.notes == sound.notes == ()
    scenes = [np.zeros(each.A.ishape) for each in (cleaned, sound)]
    cleaned.picture(scenes[0])[...] = sound.picture(scenes[1])[...] = SLICE
    assert relative(cleaned.A @ scenes[0], sound.A @ scenes[1]) < 0.01


def test_cleaning_drops_a_hot_pixel_and_names_a_second_bead():
    bead, hot = 100 + 4000 * BELL, 9000 * np.pad([[1]], ((1, 23), (4, 20)))
    clean, spoilt = (instruments.blurred(SLICE, psf, clean_psf=True) for psf in (bead, bead + hot))
    scene = np.random.default_rng(0).random(clean.A.ishape)
    assert not spoilt.notes and relative(spoilt.A @ scene, clean.A @ scene) < 1e-3
    pair = bead + 2000 * np.roll(BELL, (9, 9), (0, 1))
    assert "2 bright spots" in instruments.blurred(SLICE, pair, clean_psf=True).notes[0]


@pytest.mark.parametrize("psf", [np.ones((5, 5)), np.eye(9), np.triu(np.ones((6, 6))), BELL > 0.1])
def test_a_box_a_streak_or_a_disc_is_no_fault(psf):
    assert instruments.blurred(SLICE, psf).notes == ()


@pytest.mark.parametrize(
    "flags, code, cause",
    [
        ("--angles 0:0", 2, "are the same"),
        ("--angles 0:1e300", 2, "no angle"),
        ("--detector-size 1e-200", 2, "--detector-size"),
        ("--detector-size 1e5 --shape 16x16", 2, "--detector-size"),
        ("--center 1e9", 2, "--center"),
        ("--source-distance 3", 2, "--source-distance"),
        ("--spacing 1e-200,1", 2, "spacing"),
        ("--shape 99999999999999999999999x9", 2, "--shape"),
        ("--shape 900000x900000", 4, "--shape makes x"),
        ("--detector-size 20000", 4, "--detector-size makes x"),
    ],
)
def test_absurd_geometry_is_refused_in_one_line(run, flags, code, cause):
    save("b.npy", sinogram())
    found, _, err = run(f"reconstruct b.npy --operator radon --angles 0:3.14 {flags} -o x.npy")
    assert found == code and cause in err.splitlines()[-1]
