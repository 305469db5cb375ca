"""Axes and geometry pass from a file to its answer. Each format's own library is the judge."""

import nibabel
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import tifffile
import zarr
from scipy.spatial.transform import Rotation

from gpucs import operators as ops
from gpucs.io import axes_of, load, save
from tests.instruments.scenes import centred, coil_maps, head, spokes
from tests.reference import relative


def blobs(shape, rng):
    return 200 + 3000 * scipy.ndimage.uniform_filter(rng.random(shape) < 0.2, 2, float)


def write_tiff(path, values, letters, kind, steps):
    metadata = {"axes": letters}
    if kind == "ome":
        metadata |= {f"PhysicalSize{letter}": 1000 * steps[letter] for letter in "XYZ"}
        metadata |= {f"PhysicalSize{letter}Unit": "nm" for letter in "XYZ"}
        metadata |= {"TimeIncrement": steps["T"]}
        if "C" in letters:
            metadata["Channel"] = {"Name": ["DAPI", "GFP"]}
        return tifffile.imwrite(path, values, ome=True, metadata=metadata, photometric="minisblack")
    metadata |= {"unit": "um", "spacing": steps["Z"], "finterval": steps["T"]}
    resolution = 1 / steps["X"], 1 / steps["Y"]
    return tifffile.imwrite(path, values, imagej=True, metadata=metadata, resolution=resolution)


def steps_of(file):
    """In micrometres and seconds."""
    if file.is_ome:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        found = {letter: pixels.get(f"PhysicalSize{letter}") for letter in "XYZ"}
        return found | {"T": pixels.get("TimeIncrement")}
    across, down = file.pages[0].resolution
    facts = file.imagej_metadata
    assert facts["unit"] == "um"
    return {"X": 1 / across, "Y": 1 / down, "Z": facts.get("spacing"), "T": facts.get("finterval")}


@pytest.mark.parametrize("seed", range(10))
def test_a_microscopes_stack_is_deconvolved_in_space_alone(run, seed):
    rng, kind = np.random.default_rng(seed), ("imagej", "ome")[seed % 2]
    outer = [letter for letter in "TZC" if rng.random() < 0.6]
    letters = "".join(rng.permutation(outer) if kind == "ome" else outer) + "YX"
    sizes = {"T": 2, "C": 2, "Z": 5, "Y": int(rng.integers(10, 14)), "X": 15}
    steps = dict(zip("XYZT", rng.uniform(0.1, 0.5, 4).round(3).tolist(), strict=True))
    # Each channel's PSF leans another way, so one that served the other would show.
    psf = np.zeros([{"T": 1, "C": 2}.get(letter, 3) for letter in letters])
    for channel in range(2 if "C" in letters else 1):
        middle = [{"T": 0, "C": channel}.get(letter, 1) for letter in letters]
        psf[*middle], psf[*middle[:-1], 2 * channel] = 0.7, 0.3
    world = blobs([sizes[letter] + 2 * (letter in "ZYX") for letter in letters], rng)
    space = [k for k, letter in enumerate(letters) if letter in "ZYX"]
    seen = scipy.signal.fftconvolve(world, psf, "valid", axes=space)
    write_tiff("in.tif", seen.astype("f4"), letters, kind, steps)
    own = psf.squeeze(letters.index("T")) if "T" in letters else psf
    write_tiff("psf.tif", own.astype("f4"), letters.replace("T", ""), kind, steps)

    code, _, err = run(
        "reconstruct in.tif --operator blur --psf psf.tif --lam 0.1 --tol 0.05 -o x.tif"
    )
    assert code == 0, err
    with tifffile.TiffFile("x.tif") as file:
        assert file.series[0].axes == letters and file.is_ome == (kind == "ome")
        for letter in set(letters) - {"C"}:
            assert steps_of(file)[letter] == pytest.approx(steps[letter])
        assert kind != "ome" or "C" not in letters or "GFP" in file.ome_metadata
        truth = world[tuple(slice(1, -1) if letter in "ZYX" else slice(None) for letter in letters)]
        assert relative(file.asarray(), truth) < 0.5 * relative(seen, truth)


def test_depth_that_was_saved_as_channels(run, rng):
    tifffile.imwrite("in.tif", blobs((5, 9, 9), rng).astype("f4"), imagej=True)
    save("psf.npy", np.pad([[[1.0]]], 1, constant_values=0.01))
    line = "reconstruct in.tif --operator blur --psf psf.npy --lam 1 --tol 0.1 -o x.tif"
    code, _, err = run(line)
    assert code == 2 and "--axes ZYX" in err
    assert run(f"{line} --axes ZYX")[0] == 0 and axes_of("x.tif").names == ("z", "y", "x")


@pytest.mark.parametrize(
    "peak, level, kept", [(90_000, 100, "f4"), (3, 0.3, "f4"), (9000, 100, "u2")]
)
def test_whole_numbers_are_written_only_if_they_hold_the_answer(run, rng, peak, level, kept):
    world, psf = level + peak * np.pad(np.ones((2, 2)), 11), np.outer([1, 2, 1], [1, 2, 1]) / 16
    tifffile.imwrite("in.tif", rng.poisson(scipy.signal.convolve(world, psf, "valid")).astype("u2"))
    save("psf.npy", psf)
    line = "reconstruct in.tif --operator blur --psf psf.npy --lam 0.5 --tol 0.01"
    code, _, err = run(f"{line} -o x.tif")
    assert code == 0 == run(f"{line} -o x.npy")[0]
    assert load("x.tif").dtype == kept and ("floating-point" in err) == (kept == "f4")
    np.testing.assert_allclose(load("x.tif"), load("x.npy"), 1e-5, 0.5 if kept == "u2" else 0)


@pytest.mark.parametrize("seed", range(6))
def test_nifti_comes_back_in_its_place(run, seed):
    rng = np.random.default_rng(seed)
    values = blobs((6, 7, 5, 3)[: rng.integers(3, 5)], rng).astype(rng.choice(["i2", "f4", "f8"]))
    image = (nibabel.Nifti1Image, nibabel.Nifti2Image)[seed % 2](values, None)
    for place, code in zip((image.set_qform, image.set_sform), rng.integers(0, 5, 2), strict=True):
        columns = Rotation.random(random_state=rng).as_matrix() * [rng.choice([-1, 1]), 2, 3]
        place(nibabel.affines.from_matvec(columns, rng.uniform(-50, 50, 3)), int(code))
    image.header.set_xyzt_units(str(rng.choice(["mm", "micron"])), "msec")
    image.to_filename("in.nii.gz")
    assert run("reconstruct in.nii.gz --operator identity --lam 0.01 -o x.nii")[0] == 0
    source, found = nibabel.load("in.nii.gz"), nibabel.load("x.nii")
    for name in ("get_qform", "get_sform"):
        np.testing.assert_equal(*(getattr(each, name)(coded=True) for each in (found, source)))
    assert found.header.get_xyzt_units() == source.header.get_xyzt_units()
    np.testing.assert_allclose(found.get_fdata(), values, atol=0.1)


def test_axes_of_one_format_are_saved_in_another(tmp_path, rng):
    steps = {"X": 0.1, "Y": 0.2, "Z": 0.5, "T": 1}
    write_tiff(
        tmp_path / "in.tif",
        values := blobs((4, 2, 6, 7), rng).astype("f4"),
        "ZCYX",
        "imagej",
        steps,
    )
    save(tmp_path / "x.ome.tif", values, axes=axes_of(tmp_path / "in.tif"))
    with tifffile.TiffFile(tmp_path / "x.ome.tif") as file:
        assert file.series[0].axes == "ZCYX" and steps_of(file) == pytest.approx(
            steps | {"T": None}
        )
    save(tmp_path / "x.nii", values, axes=axes_of(tmp_path / "in.tif"))
    image = nibabel.load(tmp_path / "x.nii")
    assert image.shape == (4, 6, 7, 2) and image.header["sform_code"] == 0
    assert image.header.get_zooms()[:3] == pytest.approx((5e-4, 2e-4, 1e-4))
    with pytest.raises(ValueError, match="axes describes"):
        save(tmp_path / "y.nii", values[1:], axes=axes_of(tmp_path / "in.tif"))


def test_a_psf_is_matched_by_its_channels_name_and_its_voxel(run, rng):
    steps = dict.fromkeys("XYZT", 0.1)
    write_tiff("in.tif", values := blobs((2, 9, 9), rng).astype("f4"), "CYX", "ome", steps)
    shifted, sharp = (np.pad([[1.0]], pads, constant_values=1e-9) for pads in ([(1, 1), (2, 0)], 1))
    metadata = {"axes": "CYX", "Channel": {"Name": ["GFP", "DAPI"]}, "PhysicalSizeX": 0.05}
    tifffile.imwrite(
        "psf.ome.tif", np.float32([shifted, sharp]), metadata=metadata, photometric="minisblack"
    )
    line = "reconstruct in.tif --operator blur --psf psf.ome.tif --lam 0.1 --tol 0.1 -o x.npy"
    code, _, err = run(line)
    assert code == 0 and "steps of 0.05 µm along x" in err
    assert relative(load("x.npy")[0], values[0]) < 0.01 < relative(load("x.npy")[1], values[1])


def test_each_position_keeps_its_name_its_voxel_and_its_place(run, rng):
    with tifffile.TiffWriter("in.ome.tif") as file:
        for k in (1, 2):
            facts = {"axes": "YX", "Name": f"B{k}", "PhysicalSizeX": k, "Plane": {"PositionX": [k]}}
            file.write(k * blobs((9, 9), rng).astype("f4"), metadata=facts)
    assert run("reconstruct in.ome.tif --operator identity --lam 1 -o x.tif")[0] == 0
    with tifffile.TiffFile("x.tif") as file:
        last = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"][1]
    assert last["Name"] == "B2" and last["Pixels"]["PhysicalSizeX"] == 2
    assert last["Pixels"]["Plane"]["PositionX"] == 2
    np.testing.assert_array_equal(load("in.ome.tif:1"), load("in.ome.tif")[1])


def test_any_axes_can_be_written_as_ome_or_nifti(run, rng):
    nibabel.Nifti1Image(values := rng.random((6, 7, 5, 3)), np.diag([1, 2, 3, 1])).to_filename(
        "in.nii"
    )
    save("x.ome.tif", values, axes=axes_of("in.nii"))
    assert axes_of("x.ome.tif").names == ("time", "z", "y", "x")
    np.testing.assert_array_equal(load("x.ome.tif"), np.moveaxis(values, -1, 0))
    save("in.cfl", along(13, values.T[:, ..., None]))
    assert run("reconstruct in.cfl --operator identity --lam 0.01 -o x.nii")[0] == 0
    assert load("x.nii").shape == (5, 7, 6, 3)


IMAGE, MAPS = head((24, 24)), coil_maps((24, 24), 4)
FACTORS = np.array([1, 0.8 * np.exp(0.7j), 0.6 * np.exp(-2j)])


@pytest.mark.parametrize("flags", ["--axes ECYX", "--axes TCYX --coil-axis 1 --weights w.npy"])
def test_the_axes_of_k_space_can_be_named(run, flags):
    save("k.npy", centred(FACTORS[:, None, None, None] * MAPS * IMAGE))
    save("w.npy", np.ones((3, 1, 24, 24)))
    line = "reconstruct k.npy --operator fourier --lam 1e-3 --tol 0.05 -o x.npy"
    assert "--axes TCYX" in run(line)[2] and run(f"{line} {flags}")[0] == 0
    x = load("x.npy")
    assert relative(x, FACTORS[:, None, None] * x[0]) < 0.01 and relative(abs(x[0]), IMAGE) < 0.05


def along(dimension, frames):
    """Frames of four dimensions, along one of BART's others."""
    stacked = np.stack(list(frames), axis=-1)
    return stacked.reshape(*stacked.shape[:4], *[1] * (dimension - 4), -1)


@pytest.mark.parametrize(
    "flags", ["-o x.cfl", "--channel-axis {} -o x.cfl", "--stack-axis {} -o x.zarr"]
)
@pytest.mark.parametrize("dimension", [5, 10, 13])
@pytest.mark.parametrize("is_radial", [False, True])
def test_only_barts_first_three_dimensions_are_k_space(run, scheduler, is_radial, dimension, flags):
    flags = flags.format(dimension) + (f" --scheduler {scheduler}" if "zarr" in flags else "")
    if is_radial:
        coords = spokes(24, 30)
        save("t.cfl", np.moveaxis(np.dstack([coords, 0 * coords[..., 0]]), -1, 0))
        kspace = np.moveaxis(ops.Sense(MAPS, coords=coords) @ IMAGE, 0, -1)[None]
        flags += " --trajectory t.cfl"
    else:
        kspace = np.moveaxis(centred(MAPS * IMAGE), 0, -1)[:, :, None]
    save("k.cfl", along(dimension, (factor * kspace for factor in FACTORS)))
    code, _, err = run(f"reconstruct k.cfl --operator fourier --lam 1e-3 --tol 0.05 {flags}")
    assert code == 0, err
    if "zarr" in flags:
        x = zarr.open_group("x.zarr")["x"][:]
    else:
        assert load("x.cfl").shape == (24, 24, *[1] * (dimension - 2), 3)
        x = np.moveaxis(load("x.cfl").squeeze(), -1, 0)
    assert relative(abs(x), abs(FACTORS)[:, None, None] * IMAGE) < 0.12
    if dimension != 13:  # each slice has maps, and so a phase, of its own
        assert abs(np.angle(np.einsum("ij,kij", x[0].conj(), x) / FACTORS)).max() < 0.01
