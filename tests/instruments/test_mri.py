"""From a scanner's file to an image."""

import h5py
import nibabel
import numpy as np
import pytest
import zarr

from gpucs import instruments
from gpucs import operators as ops
from gpucs.instruments.coils import Mixing
from gpucs.io import load, save
from tests.instruments.scenes import centred, coil_maps, head, header, spokes, write_ismrmrd
from tests.reference import relative

IMAGE, LINE = head((32, 36)), np.arange(36)
KEPT = (LINE % 2 == 0) | (abs(LINE - 18) < 7)
XML = header((64, 36), (32, 36), centre=15, last=32)


def oversampled(image, turn=0.0):
    """k-space of four coils, with twice the field of view along the readout."""
    return centred(np.pad(coil_maps(image.shape, 4, turn) * image, ((0, 0), (16, 16), (0, 0))))


def readouts(kspace, lines=KEPT & (LINE > 2), flag=0, **fields):
    """The scan skips three lines and six samples, and counts from there."""
    fields |= {"center_sample": 26}
    return [(kspace[:, 6:, k], flag, fields | {"kspace_encode_step_1": k - 3}) for k in LINE[lines]]


def test_a_raw_file_with_noise_navigators_and_averages(run, rng):
    kspace, hiss = oversampled(IMAGE), rng.standard_normal((4, 200, 2)) @ [1, 1j]
    others = [(hiss, 19, {}), *readouts(9 * kspace, LINE == 18, flag=23)]
    twice = readouts(0.5 * kspace) + readouts(1.5 * kspace, average=1)
    write_ismrmrd("scan.mrd", XML, others + twice)
    for flags in ("", "--whiten --coils 3"):
        assert run(f"reconstruct scan.mrd --lam 0.002 {flags} -o x.nii.gz")[0] == 0
        found = nibabel.load("x.nii.gz")
        assert found.shape == (32, 36, 1) and found.header.get_zooms() == (2, 2, 5)
        assert relative(abs(load("x.nii.gz")[..., 0]), IMAGE) < 0.08


def test_slices_have_their_own_maps_from_a_separate_scan(run):
    images, every = [IMAGE, IMAGE[::-1, ::-1]], []
    for k, image in enumerate(images):
        every += readouts(oversampled(image, k), (LINE % 2 == 0) & (LINE > 2), slice=k)
        every += readouts(oversampled(3.0 * (image > 0), k), abs(LINE - 18) < 8, 20, slice=k)
    write_ismrmrd("scan.h5", XML.replace("embedded", "separate"), every)
    assert run("reconstruct scan.h5 --lam 0.002 -o x.npy")[0] == 0
    assert relative(abs(load("x.npy")), np.stack(images)) < 0.08


def test_a_raw_volume(tmp_path):
    kspace = centred(coil_maps((10, 12, 9), 2) * head((10, 12, 9)), 3)
    places = [{"kspace_encode_step_1": j, "kspace_encode_step_2": k} for j, k in np.ndindex(12, 9)]
    every = [(kspace[:, :, *place.values()], 0, place) for place in places]
    write_ismrmrd(tmp_path / "a.h5", header((10, 12, 9), (10, 8, 9), 6, 11), every)
    (found,) = instruments.read_scan(tmp_path / "a.h5")
    x = found.picture(found.A.H @ found.b)
    assert relative(abs(x), head((10, 12, 9))[:, 2:10]) < 0.02


@pytest.mark.parametrize(
    "xml, change, cause",
    [
        (XML.replace("cartesian", "radial"), {}, "trajectory is radial"),
        (XML, {"flag": 22}, "reversed readouts"),
        (XML, {"encoding_space_ref": 1}, "more than one encoding"),
        (XML.replace("<center>15", "<center>2"), {}, "outside its encoded matrix"),
        (XML, {"lines": (LINE % 2 == 0) & (LINE > 2)}, "calibration region"),
        (XML[:99], {}, "not XML"),
    ],
    ids=range(6),
)
def test_an_encoding_that_is_not_handled_is_named(run, xml, change, cause):
    write_ismrmrd("scan.h5", xml, readouts(oversampled(IMAGE), **change))
    code, _, err = run("reconstruct scan.h5 -o x.npy")
    assert code == 2 and cause in err


def test_fastmri_in_turn_and_as_a_stack_that_resumes(run):
    kspace = np.stack([oversampled(IMAGE * (1 + k), k) for k in range(2)])
    kspace[..., :3] = 1  # padding, which its header marks
    with h5py.File("scan.h5", "w") as file:
        file.update(kspace=kspace.astype("c8"), mask=KEPT, ismrmrd_header=XML)
    line = "reconstruct scan.h5 --lam 0.002 --device cpu"
    assert run(f"{line} -o x.npy")[0] == run(f"{line} --workers 1 -o x.zarr")[0] == 0
    assert relative(abs(load("x.npy")), np.stack([IMAGE, 2 * IMAGE])) < 0.08
    assert relative(zarr.open_group("x.zarr")["x"][:], load("x.npy")) < 1e-3
    assert (
        run(f"{line} -o x.zarr")[0] == 0 and "different A" in run(f"{line} --coils 2 -o x.zarr")[2]
    )


COORDS = spokes(36, 27)
BARTS = np.moveaxis(np.dstack([COORDS, 0 * COORDS[..., 0]]), -1, 0)
SPOKES = ops.Sense(coil_maps((36, 36), 4), coords=COORDS) @ head((36, 36))


@pytest.mark.parametrize(
    "suffix, trajectory, data",
    [
        ("cfl", BARTS, np.moveaxis(SPOKES, 0, -1)[None]),
        ("cfl", BARTS, np.moveaxis(SPOKES, 0, -1)[:, :, None]),
        ("npy", COORDS, SPOKES),
        ("mat", COORDS @ [1, 1j], SPOKES),
    ],
)
def test_spokes_in_any_layout(run, suffix, trajectory, data):
    save(f"k.{suffix}", data)
    save(f"t.{suffix}", trajectory)
    line = f"reconstruct k.{suffix} --operator fourier --lam 0.003 -o x.npy"
    code, _, err = run(line)
    assert code == 2 and "--trajectory" in err
    assert run(f"{line} --trajectory t.{suffix}")[0] == 0
    assert relative(abs(load("x.npy")), head((36, 36))) < 0.1


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"trajectory": COORDS / 36}, "cycles a pixel"),
        ({"shape": (20, 20)}, "past the edge"),
        ({"trajectory": COORDS[:, 1:]}, "samples of shape"),
        ({"maps": coil_maps((30, 30), 4)}, "`maps` has shape"),
        ({"maps": coil_maps((36, 36), 3)}, "3 coils"),
        ({"data": SPOKES[:, 24:], "trajectory": COORDS[24:]}, "calibration region"),
    ],
)
def test_what_does_not_fit_a_trajectory(change, cause):
    with pytest.raises(ValueError, match=cause):
        instruments.on_trajectory(**{"data": SPOKES, "trajectory": COORDS} | change)


def test_virtual_coils_have_white_noise_and_all_the_signal(rng):
    blend = rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))
    noise, signal = blend @ rng.standard_normal((4, 500)), blend[:, :2] @ rng.random((2, 50))
    white, fewer = Mixing(signal, noise.T, None), Mixing(signal, noise, 2)
    covariance = white(noise) @ white(noise).conj().T
    np.testing.assert_allclose(covariance, np.eye(4) * np.linalg.norm(noise) ** 2 / 4, atol=1e-8)
    assert np.linalg.norm(fewer(signal)) == pytest.approx(np.linalg.norm(white(signal)))


def test_nifti_keeps_its_scale_and_its_place(run, rng):
    affine = np.array([[0, -2, 0, 9], [2, 0, 0, 1], [0, 0, 3, 4], [0, 0, 0, 1.0]])
    stored = nibabel.Nifti1Image(levels := rng.integers(0, 99, (6, 7, 5, 2), "i2"), affine)
    stored.header.set_slope_inter(0.5, 10)
    stored.header.set_zooms((2, 2, 3, 1.5))
    stored.to_filename("in.nii")
    code, _, err = run("reconstruct in.nii --operator identity --lam 1e-4 -o out.nii.gz")
    found = nibabel.load("out.nii.gz")
    assert code == 0 and "--spacing 1,1,1.5,inf" in err and found.header.get_zooms()[3] == 1.5
    np.testing.assert_allclose(found.affine, affine)
    np.testing.assert_allclose(found.get_fdata(), levels / 2 + 10, atol=0.01)
