"""A microscope's PSF from its optics."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import tifffile

from gpucs.instruments import widefield_psf
from gpucs.io import axes_of, load
from tests.reference import relative

OPTICS = {"voxel": (400, 120, 120), "wavelength": 500, "na": 1.2, "immersion": 1.33}
BLUR = "--operator blur --psf widefield --na 1.2 --immersion 1.33"


def test_it_is_airy_s_in_focus_and_a_sinc_along_the_axis():
    psf = widefield_psf((21, 40, 61), voxel=(150, 20, 10), wavelength=500, na=0.9, immersion=1.33)
    y, x = np.mgrid[-20:20, -30:31]
    v = 2 * np.pi * 0.9 / 500 * np.hypot(20 * y, 10 * x) + 1e-9
    u = np.arange(-10, 11) * 150 * 0.9**2 / (2 * 1.33 * 500)
    assert relative(psf[10] / psf.max(), (2 * scipy.special.j1(v) / v) ** 2) < 0.005
    assert relative(psf[:, 20, 30] / psf.max(), np.sinc(u) ** 2) < 0.005


def test_each_plane_holds_the_same_light_even_in_wide_pixels():
    psf = widefield_psf((9, 61, 61), voxel=(1500, 650, 650), wavelength=500, na=0.8, immersion=1)
    assert psf.sum(axis=(1, 2)) == pytest.approx(np.full(9, 1 / 9), rel=0.01)


@pytest.mark.parametrize(
    "change, said",
    [
        ({"na": 1.4}, "no objective's reaches"),
        ({"immersion": 0.9, "na": 0.5}, "refractive index"),
        ({"wavelength": 0.5}, "one unit"),
        ({"voxel": (0.4, 0.12, 0.12)}, "one unit"),
        ({"voxel": (120, 120)}, "3 axes"),
        ({"wavelength": -1}, "positive"),
    ],
)
def test_impossible_optics_are_refused(change, said):
    with pytest.raises(ValueError, match=said):
        widefield_psf((5, 9, 9), **OPTICS | change)


@pytest.fixture
def cells(run):
    """A bead in each of two channels, as (z, channel, y, x)."""
    world = np.zeros((7, 20, 24))
    world[3, 9, 12] = 1e5
    psfs = (widefield_psf((7, 39, 47), **OPTICS | {"wavelength": w}) for w in (450, 700))
    return np.stack([scipy.signal.convolve(world, psf, "same") for psf in psfs], 1).astype("f4")


@pytest.mark.parametrize("kind", ["imagej", "ome", "joined"])
def test_each_channel_has_its_own_psf_and_keeps_its_metadata(run, cells, kind):
    if kind == "ome":
        sizes = {"PhysicalSizeZ": 0.4, "PhysicalSizeY": 0.12, "PhysicalSizeX": 0.12}
        channels = {"Name": ["DAPI", "Cy5"], "EmissionWavelength": [450, 700]}
        metadata = {"axes": "ZCYX", "Channel": channels, **sizes}
        tifffile.imwrite("in.tif", cells, ome=True, metadata=metadata)
    else:
        metadata = {"axes": "ZCYX", "unit": "micron", "spacing": 0.4}
        tifffile.imwrite("in.tif", cells, imagej=True, resolution=[1 / 0.12] * 2, metadata=metadata)
    flags = {"ome": "", "imagej": "--wavelength 450,700"}.get(
        kind, "--wavelength 0.45,0.7 --channel-axis 1"
    )
    code, _, said = run(f"reconstruct in.tif {BLUR} {flags} --preview -o x.tif")
    assert code == 0 and "taking the file's voxel" in said
    before, after = axes_of("in.tif"), axes_of("x.tif")
    assert (after.each, after.unit) == (before.each, before.unit)
    assert kind != "ome" or after.header["ome"][0]["Channel"] == before.header["ome"][0]["Channel"]
    assert (load("x.tif")[3, :, 9, 12] > 4 * cells[3, :, 9, 12]).all()
    if kind == "imagej":
        np.save("red.npy", cells[:, 1])
        flags = "--wavelength 700 --voxel 400,120,120 --preview"
        assert run(f"reconstruct red.npy {BLUR} {flags} -o red.tif")[0] == 0
        assert relative(load("red.tif"), load("x.tif")[:, 1]) < 1e-3
        assert [axis.step for axis in axes_of("red.tif")] == pytest.approx([0.4, 0.12, 0.12])


@pytest.mark.parametrize(
    "flags, said",
    [
        ("--wavelength 450,700", "in.tif does not give its voxel"),
        ("--voxel 400,120,120", "needs --wavelength"),
        ("--voxel 400,120,120 --wavelength 450", "in.tif has 2 channel(s)"),
        ("--voxel 400,120,120 --wavelength 450,700 --na 1.4", "No PSF fits in.tif: --na is 1.4"),
        ("--wavelength 45,70", "no light"),
        ("--clean-psf", "a measured --psf"),
    ],
)
def test_missing_optics_are_named(run, cells, flags, said):
    tifffile.imwrite("in.tif", cells, imagej=True, metadata={"axes": "ZCYX"})
    code, _, error = run(f"reconstruct in.tif {BLUR} {flags} -o x.tif")
    assert code == 2 and said in error
