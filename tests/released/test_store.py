"""A store that version 0.1.0 left half finished opens and resumes.

format-1.zip holds two stores of FRAMES: one from the call in `resume_by_call`, and one from the
command in `resume_by_command`. In each, slices 0 and 3 are solved, 1 failed and 2 is pending.
"""

import shutil
from pathlib import Path

import distributed
import numpy as np
import pytest
import zarr

import gpucs
from gpucs import operators as ops
from gpucs.cli import main

FRAMES = (np.arange(4 * 6 * 8).reshape(4, 6, 8) ** 2 % 23) / 16
WAVELET = ops.Wavelet((6, 8))


def resume_by_call(store, frames, client):
    options = {"solver": "analysis", "transform": WAVELET, "tol": 1e-6}
    options["method"] = gpucs.methods.ADMM(relaxation=1.5)
    gpucs.solve_stack(ops.Identity((6, 8)), frames, 0.25, store=store, scheduler=client, **options)


def resume_by_command(store, frames, client):
    np.save(data := store.with_name("frames.npy"), frames)
    flags = "--operator identity --prior wavelet --lam 0.25 --tol 1e-6 --stack-axis 0 --device cpu"
    where = ["--scheduler", client.scheduler.address, "-o", str(store)]
    if main(["reconstruct", str(data), *flags.split(), *where]) == 2:
        raise ValueError("bad input")


@pytest.fixture(scope="module")
def client():
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("resume", [resume_by_call, resume_by_command])
def test_format_1_resumes(resume, client, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    store = tmp_path / f"{resume.__name__}.zarr"
    before = {name: array[:] for name, array in zarr.open_group(store, mode="r").arrays()}
    assert list(before["status"]) == [1, 5, 0, 1]
    with pytest.raises(ValueError):
        resume(store, FRAMES[::-1], client)

    resume(store, FRAMES, client)
    after = zarr.open_group(store, mode="r")
    assert list(after["status"][:]) == [1, 1, 1, 1]
    for name, values in before.items():
        np.testing.assert_array_equal(after[name][:][[0, 3]], values[[0, 3]])
    for x, frame in zip(after["x"][:], FRAMES, strict=True):
        c = WAVELET @ frame  # an orthogonal transform, so the answer is soft thresholding
        np.testing.assert_allclose(x, WAVELET.H @ (c - np.clip(c, -0.25, 0.25)), atol=5e-3)
