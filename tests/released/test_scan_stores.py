"""A store of an instrument that release 147278e left half finished resumes with its own model.

scans-147278e.zip holds the inputs of each run in RUNS, its store with slices 1 and 2 pending, and
as NAME-objectives.npy what the release reached when it finished that store itself.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import gpucs
from gpucs import instruments
from gpucs.cli import main

COMMANDS = {
    "tomograph": "ct.h5 --nonneg",
    "tomograph-sigma": "ct.h5 --sigma 0.3 --center 13.5 --shape 26x26",
    "fastmri": "knee.h5 --lam 0.002 --coils 3",
    "echoes": "echoes.h5 --lam 0.002",
    "sinograms": "sinograms.npy --operator radon --angles 0:180 --degrees --center auto --lam 0.01",
    "kspace": "kspace.npy --operator fourier --lam 0.01 --weights weights.npy",
    "blur": "frames.npy --operator blur --psf psf.npy --lam 0.01",
}

# The λ that the release chose for each slice. The search is no part of a model, and its rough
# solves differ today, so today's answers are valued at these.
CHOSEN = {"tomograph": [0.0764686, 0.1128908, 0.0448759, 0.0877456]}


def by_command(name, scheduler, more=""):
    line = (
        f"reconstruct {COMMANDS[name]} {more} --device cpu --scheduler {scheduler} -o {name}.zarr"
    )
    if "--operator" in line:
        line += " --stack-axis 0"
    if main(line.split()) != 0:
        raise ValueError("the command failed")


def by_scan(name, scheduler):
    scan = instruments.read_scan("ct.h5")
    gpucs.solve_stack(scan.measure, scan.data, 0.01, store=f"{name}.zarr", scheduler=scheduler)


def by_function(name, scheduler, psf=None):
    psf = np.load("psf.npy") if psf is None else psf
    gpucs.solve_stack(
        lambda frame: instruments.blurred(frame, psf),
        "frames.npy",
        0.01,
        store=f"{name}.zarr",
        scheduler=scheduler,
    )


RUNS = dict.fromkeys(COMMANDS, by_command) | {"scan": by_scan, "function": by_function}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("scans-147278e.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


def resumes(name, scheduler):
    store = zarr.open_group(f"{name}.zarr", mode="r")
    before = store["x"][:]
    assert list(store["status"][:4]) == [1, 0, 0, 1]
    RUNS[name](name, scheduler)
    assert (store["status"][:] == 1).all()
    np.testing.assert_array_equal(store["x"][:][[0, 3]], before[[0, 3]])
    objectives = store["objective"][:]
    if name in CHOSEN:
        np.testing.assert_allclose(store["lam"][:], CHOSEN[name], rtol=0.1)
        objectives += (CHOSEN[name] - store["lam"][:]) * total_variation(store["x"][:])
    np.testing.assert_allclose(objectives, np.load(f"{name}-objectives.npy"), rtol=3e-3)


def total_variation(slices):
    differences = (np.diff(slices, axis=k, append=slices.take([-1], k)) for k in (1, 2))
    return np.hypot(*differences).sum(axis=(1, 2))


@pytest.mark.parametrize("name", RUNS)
def test_it_resumes_with_the_model_that_it_began_with(name, scheduler):
    resumes(name, scheduler)
