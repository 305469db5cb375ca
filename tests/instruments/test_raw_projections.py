"""Folders of TIFFs and NXtomo files, written by their own libraries; parts, bins and rings."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import gpucs
from gpucs import operators as ops
from gpucs.backend import device_of, select, to_host
from gpucs.instruments import frames, projections, read_scan
from gpucs.io import load
from gpucs.phantoms import shepp_logan
from tests.instruments.scenes import head
from tests.reference import relative

DEGREES, AXIS = np.arange(0, 180, 4.0), 25.3
VOLUME = 0.03 * np.pad(head((36, 36)), 6) * np.linspace(0.5, 1, 6)[:, None, None]
LINES = ops.Radon(VOLUME.shape, np.radians(DEGREES), center=AXIS) @ VOLUME
DARK = 100 + np.arange(6 * 48).reshape(6, 48) % 7
FLAT = DARK + np.linspace(30000, 40000, 48)
COUNTS = np.rint(DARK + (FLAT - DARK) * np.exp(-LINES)).astype("u2")
FLAGS = "--operator radon --angles 0:180 --degrees --flats flat.tif --darks dark.tif"
TURN = {"angles": "0:180", "degrees": True}


@pytest.fixture
def folder(run):
    def write(name="p_{}.tif", **options):
        Path("views").mkdir()
        for k, frame in enumerate(COUNTS):
            tifffile.imwrite(f"views/{name.format(k)}", frame, **options)
        tifffile.imwrite("flat.tif", np.stack([FLAT - 50, FLAT + 50]).astype("f4"))
        tifffile.imwrite("dark.tif", DARK.astype("u2"))

    return write


@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "lzw", "rowsperstrip": 4}, {"tile": (16, 16)}],
    ids=["plain", "big-endian", "strips", "tiles"],
)
def test_a_folder_gives_the_line_integrals_that_made_it(folder, monkeypatch, options):
    folder("scan2_{}.tiff", **options)
    Path("views/notes.txt").touch(), Path("views/._scan2_0.tiff").touch()
    monkeypatch.setattr(frames, "BAND_BYTES", 3 * COUNTS[:, 0].nbytes)
    scan = read_scan("views", flats="flat.tif", darks="dark.tif", **TURN)
    assert np.array_equal(load("views/scan2_*.tiff"), COUNTS)
    assert np.allclose(scan.whole().b, LINES, atol=2e-4)
    assert scan.measure.estimates["center"] == pytest.approx(AXIS, abs=0.1)


def test_a_folder_is_read_a_band_at_a_time(folder, monkeypatch):
    folder()
    monkeypatch.setattr(frames, "BAND_BYTES", COUNTS[:, 0].nbytes)
    scan, sizes = read_scan("views", flats="flat.tif", **TURN), []

    def counted(self, key, read=np.memmap.__getitem__):
        sizes.append((part := read(self, key)).size)
        return part

    monkeypatch.setattr(np.memmap, "__getitem__", counted)
    scan.data[0]
    assert sum(sizes) == COUNTS[:, 0].size


def test_a_folder_as_a_volume_and_as_a_stack_that_resumes(folder, run, scheduler):
    folder()
    Path("flat.tif").rename("views/flat.tif")
    flags = f"reconstruct views {FLAGS.replace('flat.tif', 'views/flat.tif')} --lam 1e-3 --nonneg"
    assert run(f"{flags} --slices 4: --tol 0.05 -o x.npy")[0] == 0
    assert relative(load("x.npy"), VOLUME[4:]) < 0.1
    stack = f"{flags} --tol 0.05 --scheduler {scheduler} -o x.zarr"
    assert run(f"{stack} --slices 4:6")[0] == run(f"{stack} --slices 4:6")[0] == 0
    assert relative(zarr.open("x.zarr")["x"][:], VOLUME[4:]) < 0.1
    assert "other data" in run(f"{stack} --slices 3:5")[2]
    assert "different" in run(f"{stack} --slices 4:6 --rings")[2]


def _write(name, values=COUNTS[0]):
    return lambda: tifffile.imwrite(f"views/{name}", values, photometric="minisblack")


def _link():
    Path("views/p_7.tif").unlink()
    Path("views/p_7.tif").symlink_to("elsewhere.tif")


@pytest.mark.parametrize(
    "spoil, flags, said",
    [
        (lambda: Path("views/p_17.tif").unlink(), "", "p_17.tif is missing"),
        (_write("p_07.tif"), "", "p_07.tif and p_7.tif have the same number"),
        (_write("p_7 copy.tif"), "", "p_7 copy.tif is not named like"),
        (_write("p_45.tif"), "--angles angles.npy", "46 views but 45 angles"),
        (_write("p_0.tif", COUNTS[0, 1:]), "", "p_0.tif is uint16 of size (5, 48)"),
        (_write("p_9.tif", COUNTS[:2]), "", "p_9.tif is no sound TIFF"),
        (lambda: Path("views/p_3.tif").write_bytes(b"II*\0"), "", "p_3.tif is no sound TIFF"),
        (_link, "", "p_7.tif is a link to elsewhere.tif"),
        (_write("../flat.tif", COUNTS[0, :, 1:]), "", "--flats flat.tif (6, 47)"),
        (lambda: Path("dark.tif").unlink(), "", "dark.tif is not a file"),
        (None, "--flats dark.tif --darks flat.tif", "swapped"),
        (None, "--slices 4:7", "6 row(s)"),
        (None, "--slices 4", "as in --slices 10:20"),
        (None, "--bin 20", "leaves 2 of the 48"),
        (None, "-o views/p_0.tif", "one of the inputs"),
        (None, "views/p_1.tif", "pattern in quotes"),
    ],
)
def test_a_faulty_folder_is_refused(folder, run, spoil, flags, said):
    folder()
    np.save("angles.npy", DEGREES)
    if spoil is not None:
        spoil()
    code, _, error = run(f"reconstruct views {FLAGS} --preview -o x.npy {flags}")
    assert code == 2 and said in error


def test_only_the_rows_that_are_taken_must_fit_the_detector():
    wide = np.pad(np.full((90, 30), 0.01), [(0, 0), (30, 30)])
    lines = LINES.copy()
    lines[:, :3] += ops.Radon(wide.shape, np.radians(DEGREES), 48, center=AXIS).forward(wide)[
        :, None
    ]
    for slices, is_doubted in (("0:3", True), ("3:6", False)):
        notes = projections(lines, center=AXIS, slices=slices, **TURN).notes
        assert any("wider than the detector" in note for note in notes) == is_doubted


def write_nxtomo(keys=(2, 1, 1, *[0] * 45, 3, 0), virtual=False):
    """The last frame is a view again, for alignment."""
    every = np.concatenate([[DARK, FLAT - 9, FLAT + 9], COUNTS, 0 * COUNTS[:1], COUNTS[:1]])
    with h5py.File("frames.h5", "w") as file:
        file["data"] = every
    with h5py.File("scan.nxs", "w") as file:
        entry = file.create_group("entry1/tomo")
        entry["definition"], detector = "NXtomo", entry.create_group("instrument/detector")
        if virtual:
            layout = h5py.VirtualLayout(every.shape, every.dtype)
            layout[:] = h5py.VirtualSource("frames.h5", "data", every.shape)
            detector.create_virtual_dataset("data", layout)
        else:
            detector["data"] = h5py.ExternalLink("frames.h5", "data")
        detector.update(image_key=keys, image_key_control=[*keys[:-1], -1], x_pixel_size=6.5)
        entry["sample/rotation_angle"] = np.radians([0, 0, 0, *DEGREES, 0, 0])
        entry["sample/rotation_angle"].attrs["units"] = "rad"
        detector["x_pixel_size"].attrs["units"] = "microns"


@pytest.mark.parametrize("virtual", [False, True])
def test_nxtomo_round_trip_and_a_broken_link(run, virtual):
    write_nxtomo(virtual=virtual)
    scan = read_scan("scan.nxs")
    assert np.allclose(scan.whole().b, LINES, atol=2e-4)
    assert scan.voxel == pytest.approx([0.0065] * 3)
    assert run("reconstruct scan.nxs --preview -o x.npy")[0] == 0
    assert relative(load("x.npy"), VOLUME) < 0.25
    Path("frames.h5").unlink()
    code, _, error = run("reconstruct scan.nxs -o x.npy")
    assert code == 2 and "scan.nxs" in error and "link to frames.h5:data, which is missing" in error


@pytest.mark.parametrize(
    "keys, said",
    [([2, 1, *[0] * 47], "50 frames, but"), ([2] * 3 + [0] * 47, "no frame as a flat")],
)
def test_a_faulty_nxtomo_file_is_refused(run, keys, said):
    write_nxtomo(keys)
    with pytest.raises(ValueError, match=said):
        read_scan("scan.nxs")


@pytest.mark.parametrize("center", ["auto", AXIS])
@pytest.mark.parametrize("bin", [2, 3])
def test_a_bin_keeps_the_geometry(center, bin):
    fan = {"source_distance": 200.0, "center": center}
    angles = np.radians(np.arange(0, 360, 3.0))
    lines = ops.Radon(VOLUME.shape, angles, center=AXIS, source_distance=200) @ VOLUME
    found = projections(1000 * np.exp(-lines), angles, flats=1000, bin=bin, **fan)
    coarse = bin * VOLUME.reshape(6 // bin, bin, 48 // bin, bin, -1, bin).mean(axis=(1, 3, 5))
    assert relative(found.A @ coarse, found.b) < 0.05
    assert center != "auto" or "detector 25." in found.notes[0]


def test_rings_and_intensities_on_each_device(device, rng):
    place, angles = select(device), np.radians(np.arange(180))
    body = 0.01 * np.exp(-((np.hypot(*np.mgrid[-40:56, -52:44]) / 22) ** 4))
    clean = ops.Radon(body.shape, angles) @ body
    counts = 1000 * np.exp(-clean - 0.03 * rng.standard_normal(96))
    counts[3, 40] = np.nan
    errors = []
    for rings in (False, True):
        found = projections(place.put(counts), angles, flats=1000, center=47.5, rings=rings)
        assert device_of(found.b) == device_of(found.weights) == place
        errors.append(np.sum(abs(to_host(gpucs.preview(found.A, found.b)) - body) ** 2))
    assert errors[1] < 0.5 * errors[0]


@pytest.mark.parametrize("columns", [64, 128])
def test_rings_leaves_a_narrow_sinogram_without_any_nearly_alone(columns):
    angles, head = np.radians(np.arange(180)), shepp_logan(columns)
    b = ops.Radon(head.shape, angles) @ head
    found = [projections(b, angles, rings=rings) for rings in (False, True)]
    plain, mended = (np.linalg.norm(gpucs.preview(m.A, m.b) - head) for m in found)
    assert mended < 1.15 * plain
