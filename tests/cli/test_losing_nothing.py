"""A bad slice, Ctrl-C, or a job too large for the memory."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
import zarr

import gpucs
from gpucs import instruments
from gpucs import operators as ops
from gpucs.backend import CPU
from gpucs.cli import memory
from gpucs.cli.arguments import parse
from gpucs.instruments import radiographs
from gpucs.io import load, save
from tests.instruments.scenes import centred, coil_maps, head, header, write_exchange, write_ismrmrd
from tests.reference import relative

IMAGES = head((24, 24)) * np.arange(1, 5)[:, None, None]
LINE = "reconstruct scan.h5 --lam 1e-3 --tol 0.01"


def write_fastmri(spoilt=None):
    kspace = centred(IMAGES).astype("c8")
    if spoilt is not None:
        kspace[spoilt, 3, 3] = np.nan
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = kspace


@pytest.mark.parametrize("output", ["x.npy", "x.nii", "x.zarr"])
@pytest.mark.parametrize("bad", [0, 2])
def test_a_bad_slice_is_named_and_the_others_are_kept(run, scheduler, bad, output):
    write_fastmri(bad)
    cluster = f"--scheduler {scheduler}" if output == "x.zarr" else ""
    code, _, err = run(f"{LINE} {cluster} -o {output}")
    x = zarr.open_group(output)["x"][:] if cluster else load(output)
    x = np.moveaxis(x, -1, 0) if output == "x.nii" else x
    assert code == 3 and f"slice {bad}" in err and np.isnan(x[bad]).all()
    assert relative(np.delete(x, bad, 0), np.delete(IMAGES, bad, 0)) < 0.01


def test_ctrl_c_keeps_the_slices_that_are_done(run, monkeypatch):
    write_fastmri()
    solves = iter([gpucs.tv, gpucs.tv])

    def interrupted(*arguments, **options):
        if (solve := next(solves, None)) is None:
            raise KeyboardInterrupt
        return solve(*arguments, **options)

    monkeypatch.setattr(gpucs, "tv", interrupted)
    code, out, err = run(f"{LINE} --json -o x.npy")
    assert code == 130 and "slice 2 and slice 3 are not solved" in err
    assert [each["status"] for each in json.loads(out)["slices"]][1:3] == ["converged", "pending"]
    assert relative(load("x.npy")[:2], IMAGES[:2]) < 0.01


def test_the_flags_that_are_printed_repeat_the_run(run, rng):
    angles = np.linspace(0, np.pi, 30, endpoint=False)
    clean = ops.Radon((24, 24), angles) @ IMAGES[0] / 6
    save("b.npy", b := -np.log(rng.poisson(2000 * np.exp(-clean)) / 2000))
    line = "reconstruct b.npy --operator radon --angles 0:180 --degrees"
    _, out, err = run(f"{line} --json -o chosen.npy")
    assert "--weights auto" in err and run(f"{line} {err.split('pass ')[-1]} -o again.npy")[0] == 0
    assert relative(load("again.npy"), x := load("chosen.npy")) < 0.01
    assert json.loads(out)["residual"] == pytest.approx(
        relative(ops.Radon((24, 24), angles) @ x, b)
    )


def test_a_header_that_asks_too_much_is_named(run):
    readout = np.ones((2, 24)), 0, {}
    write_ismrmrd("scan.h5", header((60_000, 60_000), (24, 24), 12, 23), [readout])
    code, _, err = run(f"{LINE} -o x.npy")
    assert code == 2 and "encodedSpace/matrixSize" in err and "GiB" in err


@pytest.mark.parametrize("kind", ["denoising", "tomography", "coils"])
def test_the_estimate_of_memory_is_low_but_by_less_than_half(kind, rng):
    image, flags = head((256, 256)), ["--nonneg"] if kind == "tomography" else []
    if kind == "coils":
        kspace = centred(coil_maps(image.shape, 8) * image) * (np.arange(256) % 3 == 0)
        found = instruments.cartesian(
            kspace.astype("c8"), maps=coil_maps(image.shape, 8), coil_axis=0
        )
    elif kind == "tomography":
        angles = np.linspace(0, 3, 40)
        found = instruments.projections(ops.Radon(image.shape, angles) @ image, angles)
    else:
        found = instruments.sampled(rng.normal(image, 0.1).astype("f4"), "identity")
    for _ in range(2):  # the first compiles
        tracemalloc.start()
        with pytest.warns(gpucs.ConvergenceWarning):
            gpucs.tv(found.A, found.b, 0.1, nonneg=bool(flags), tol=1e-6, max_iter=30)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    estimate = memory.needed(parse(["reconstruct", "b", "-o", "x", *flags]), found)
    assert 0.5 * peak < estimate < 1.1 * peak


def test_more_workers_than_fit_are_refused(run, monkeypatch):
    write_fastmri()
    monkeypatch.setattr(memory, "needed", lambda *_: CPU.memory() / 2.5)
    code, _, err = run(f"{LINE} --workers 3 -o x.zarr")
    assert code == 4 and "only 2 slices at once" in err


def test_a_store_resumes_with_its_estimates_where_logarithms_differ(run, scheduler, monkeypatch):
    write_exchange("scan.h5", IMAGES / 60, np.arange(0, 180.0, 9), 11.9, 24)
    assert run(line := f"{LINE} --scheduler {scheduler} -o x.zarr")[0] == 0
    store = zarr.open_group("x.zarr")
    before, estimates, seconds = store["x"][:], store.attrs["estimates"], store["seconds"][:]
    store["status"][3] = 0
    exact = radiographs.line_integrals
    monkeypatch.setattr(radiographs, "line_integrals", lambda *v: np.nextafter(exact(*v), 9))
    assert run(line)[0] == 0
    store = zarr.open_group("x.zarr")
    assert store.attrs["estimates"] == estimates and relative(store["x"][:], before) < 1e-3
    assert (store["seconds"][:] == seconds).tolist() == [True, True, True, False]
    assert "different A" in run(f"{line} --center 12.5")[2]
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data_white"][0, 1, 5] += 1
    assert "slice 1 differs" in run(line)[2]


def test_a_store_takes_the_geometry_of_a_header_that_was_mended(run, scheduler):
    write_fastmri()
    for lengths, step in (("<x>48", 2), ("<x>96", 4)):
        with h5py.File("scan.h5", "r+") as file:
            file.pop("ismrmrd_header", None)
            file["ismrmrd_header"] = header((24, 24), (24, 24), 12, 23).replace("<x>48", lengths)
        assert run(f"{LINE} --scheduler {scheduler} -o x.zarr")[0] == 0
        assert zarr.open_group("x.zarr").attrs["axes"]["each"][1]["step"] == step


def test_a_store_knows_a_function_by_what_it_gives(scheduler, tmp_path):
    def solve(width):
        def measure(data):
            return instruments.blurred(data, np.ones((3, 3)) + width * np.eye(3))

        store = tmp_path / "x.zarr"
        return gpucs.solve_stack(measure, IMAGES, 0.1, store=store, scheduler=scheduler, tol=0.1)

    assert solve(1).converged and solve(1).converged
    with pytest.raises(ValueError, match="different A"):
        solve(2)
