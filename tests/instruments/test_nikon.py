"""Nikon's header and projections, of balls whose rays are traced in the scanner's own frame."""

import configparser
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

from gpucs.instruments import read_scan
from gpucs.io import axes_of, load
from tests.reference import relative

ROWS, COLUMNS, VOXEL = 32, 40, 0.05
HEADER = {"Name": "part [1]", "InputSeparator": "_", "InputFolderName": "", "Units": "mm"}
HEADER |= {"DetectorPixelsX": COLUMNS, "DetectorPixelsY": ROWS, "WhiteLevel": 60000}
HEADER |= {"DetectorPixelSizeX": 0.2, "DetectorPixelSizeY": 0.2, "VoxelSizeX": VOXEL}
HEADER |= {"SrcToObject": 3, "SrcToDetector": 12}
HEADER |= {"Projections": 24, "InitialAngle": 20, "AngularStep": 15}
BLOBS = np.array([[9, 3, 5], [-4, -8, -6], [-7, 6, 1]]) * VOXEL  # x, y and z, which is upwards
WIDTH, PEAK = 2.5 * VOXEL, 2.0  # and the attenuation in a millimetre


def line_integrals(header):
    """The source looks along y. Columns count against x, and rows downwards."""
    number = {"ObjectRoll": 0, "ObjectTilt": 0, "ObjectOffsetX": 0} | header
    number = {"DetectorOffsetX": 0, "DetectorOffsetY": 0} | number
    row, column = np.indices((ROWS, COLUMNS))
    x = ((COLUMNS - 1) / 2 - column) * number["DetectorPixelSizeX"] - number["DetectorOffsetX"]
    z = ((ROWS - 1) / 2 - row) * number["DetectorPixelSizeY"] + number["DetectorOffsetY"]
    rays = np.stack([x, 0 * x + number["SrcToDetector"], z], -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    for view in range(number["Projections"]):
        turn = 180 - number["InitialAngle"] - view * number["AngularStep"]
        pose = [turn, number["ObjectRoll"], -number["ObjectTilt"]]
        blobs = Rotation.from_euler("zyx", pose, degrees=True).apply(BLOBS)
        blobs += -number["ObjectOffsetX"], number["SrcToObject"], 0
        away = np.linalg.norm(np.cross(blobs[:, None, None], rays), axis=-1)
        yield PEAK * WIDTH * (2 * np.pi) ** 0.5 * np.exp(-0.5 * (away / WIDTH) ** 2).sum(axis=0)


def volume(shape, voxel=VOXEL, sunk=0.0):
    """In attenuation a voxel. Its slices go downwards, and are seen from below."""
    z, y, x = (np.indices(shape) - (np.reshape(shape, (3, 1, 1, 1)) - 1) / 2) * -voxel
    squares = ((x - a) ** 2 + (y - b) ** 2 + (z - sunk - c) ** 2 for a, b, c in BLOBS)
    return PEAK * voxel * sum(np.exp(-0.5 * each / WIDTH**2) for each in squares)


def write(true=(), written=None, section="XTekCT"):
    """`written` goes into the header in place of `true`."""
    parser = configparser.ConfigParser()
    parser.optionxform = str
    parser[section] = HEADER | dict(true if written is None else written)
    parser["Xrays"] = {"Name": "a tube of 5 µm", "XraykV": 160}
    with open("scan.xtekct", "w", newline="\r\n", encoding="cp1252") as file:
        parser.write(file, space_around_delimiters=False)
    rng = np.random.default_rng(0)
    for view, b in enumerate(line_integrals(HEADER | dict(true))):
        counts = rng.poisson(60000 * np.exp(-b)).astype("u2")
        tifffile.imwrite(f"part [1]_{view + 1:04}.tif", counts)
    tifffile.imwrite("part [1]_flat.tif", np.full((ROWS, COLUMNS), 60000, "u2"))


def test_round_trip(run):
    write()
    code, _, said = run("reconstruct scan.xtekct --nonneg --lam 0.002 --tol 0.01 -o x.tif")
    assert code == 0 and "--" not in said
    assert relative(load("x.tif"), volume((ROWS, COLUMNS, COLUMNS))) < 0.08
    axes = axes_of("x.tif")
    assert [axes.step_in("mm", axis) for axis in axes] == pytest.approx([VOXEL] * 3)


@pytest.mark.parametrize(
    ("true", "written"),
    [
        ({"AngularStep": -15}, None),
        ({"ObjectOffsetX": 0.1}, None),
        ({"DetectorOffsetX": 0.5, "DetectorOffsetY": 0.4}, None),
        ({"ObjectRoll": 3}, None),
        ({"ObjectTilt": 4}, None),
        ({"DetectorPixelSizeY": 0.23}, None),
        ({"VoxelSizeX": 0.04}, None),
        (
            {"ObjectOffsetX": 0.075, "ObjectRoll": -np.degrees(np.arctan(0.4 / 6.4))},
            {"CentreOfRotationTop": 0.5, "CentreOfRotationBottom": 0.1},
        ),
    ],
    ids=lambda change: "-".join(change or ()),
)
@pytest.mark.parametrize("options", [{}, {"flats": "part [1]_flat.tif"}], ids=["level", "flat"])
def test_the_model_explains_the_projections(run, true, written, options):
    write(true, written)
    found = read_scan("scan.xtekct", **options).whole()
    # The volume's middle is level with the detector's, along the axis.
    sunk = -true.get("DetectorOffsetY", 0) / 4
    x = volume(found.shape, true.get("VoxelSizeX", VOXEL), sunk)
    assert relative(found.A @ x, found.b) < 0.035


def test_a_finer_grid_keeps_the_source_in_its_place(run):
    write()
    found = read_scan("scan.xtekct", detector_size=1.25).whole()
    assert relative(found.A @ volume(found.shape, VOXEL / 1.25), found.b) < 0.035


def test_the_preview_of_a_binned_part_of_a_rolled_scan(run):
    write({"ObjectRoll": 3})
    _, _, said = run("reconstruct scan.xtekct --slices 4:28 --bin 2 --preview -o x.npy")
    assert "resampling" in said
    assert relative(load("x.npy"), volume((12, 20, 20), 2 * VOXEL)) < 0.3


def test_an_axis_that_the_header_lacks_is_named(run):
    write({"ObjectOffsetX": 0.15}, {})
    assert any("`center" in note for note in read_scan("scan.xtekct").notes)
    found = read_scan("scan.xtekct", center="auto")
    assert found.measure.estimates["center"] == pytest.approx(22.5, abs=0.3)


@pytest.mark.parametrize(
    ("written", "spoil", "said"),
    [
        ({}, lambda: Path("part [1]_0001.tif").unlink(), "_0001.tif is missing"),
        ({}, lambda: Path("part [1]_0024.tif").unlink(), "_0024.tif is missing"),
        ({"Projections": 23}, None, "_0024.tif is extra"),
        ({}, lambda: tifffile.imwrite("part [1]_0007.tif", np.ones((4, 4), "u2")), "_0007.tif is"),
        ({"DetectorPixelsX": 80}, None, "DetectorPixelsX"),
        ({"Name": "other"}, None, "other_0001.tif"),
        ({"InputFolderName": "raw\\views"}, None, "InputFolderName"),
        ({"SrcToObject": ""}, None, "lacks SrcToObject"),
        ({"SrcToObject": 13}, None, "beyond its SrcToDetector"),
        ({"WhiteLevel": "high"}, None, "WhiteLevel is 'high'"),
        ({"ObjectTilt": 30}, None, "laminography"),
        ({}, lambda: write(section="XTekHelix"), "helical"),
    ],
)
def test_a_faulty_scan_is_refused(run, written, spoil, said):
    write(written=written)
    if spoil:
        spoil()
    code, _, error = run("reconstruct scan.xtekct -o x.tif")
    assert code == 2 and "scan.xtekct" in error and said in error
