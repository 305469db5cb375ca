"""Stacks, on real local clusters."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import pytest
import zarr

import gpucs
from gpucs import operators as ops
from gpucs.phantoms import low_frequency_mask, shepp_logan
from gpucs.stacks import cluster

MASK = low_frequency_mask((48, 48), 0.4)
A, COUNT = ops.PartialDCT(MASK), 24
NOISE = 0.02 * np.random.default_rng(0).standard_normal((COUNT, *A.oshape))
DATA = A @ shepp_logan(48) + NOISE
SLOW = {"lam": 0.01, "tol": 1e-5}


@pytest.fixture(scope="module")
def unbroken():
    return np.stack([gpucs.tv(A, b, **SLOW).x for b in DATA])


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        yield client


def finished(store):
    return np.count_nonzero(zarr.open_group(store, mode="r")["status"][:]) if store.exists() else 0


def wait_for_slices(store, count):
    deadline = time.monotonic() + 200
    while finished(store) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_killed_worker_changes_nothing(client, unbroken, tmp_path):
    store, victim, when = tmp_path / "a.zarr", min(client.run(os.getpid).values()), []

    def kill():
        wait_for_slices(store, 3)
        os.kill(victim, signal.SIGKILL)
        when.append(finished(store))

    (killer := threading.Thread(target=kill)).start()
    result = gpucs.solve_stack(A, DATA, store=store, scheduler=client, **SLOW)
    killer.join()
    assert when[0] < COUNT and result.converged and result.gap.max() <= 1e-5
    np.testing.assert_array_equal(result.x[:], unbroken)


def test_a_killed_run_resumes(unbroken, tmp_path):
    grids = np.zeros((48, COUNT, 48))
    grids.swapaxes(0, 1)[:, MASK] = DATA
    np.save(tmp_path / "b.npy", grids)
    line = "reconstruct b.npy --operator dct --lam 0.01 --tol 1e-5 --stack-axis 1 --workers 2"
    command = [sys.executable, "-m", "gpucs", *line.split(), "--device", "cpu", "-o", "a.zarr"]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as first:
        try:
            wait_for_slices(store := tmp_path / "a.zarr", 3)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(first.pid, signal.SIGKILL)
    seconds = zarr.open_group(store, mode="r")["seconds"][:]
    done = zarr.open_group(store, mode="r")["status"][:] > 0
    assert not done.all()
    subprocess.run(command, cwd=tmp_path, check=True)
    group = zarr.open_group(store, mode="r")
    np.testing.assert_array_equal(group["x"][:], unbroken)
    np.testing.assert_array_equal(group["seconds"][:][done], seconds[done])  # not solved again


def test_a_bad_slice_is_retried_and_other_inputs_are_refused(client, tmp_path):
    data, options = DATA[:3].copy(), {"store": tmp_path / "a.zarr", "scheduler": client}
    data[1, 0] = np.nan
    with pytest.warns(gpucs.ConvergenceWarning, match="slice 1: .*finite"):
        result = gpucs.solve_stack(A, data, 0.01, **options)
    assert result.status == ["converged", "failed", "converged"] and np.isnan(result.x[1]).all()
    assert gpucs.solve_stack(A, DATA[:3], 0.01, **options).converged
    for arguments, cause in (
        ((A, DATA[:3], 0.02), "different lam"),
        ((A * 1.001, DATA[:3], 0.01), "different A"),
        ((A, DATA[:4], 0.01), "different data"),
        ((A, DATA[1:4], 0.01), "slice 0 differs"),
        ((A, DATA[:3], -1), "lam is -1"),
    ):
        with pytest.raises(ValueError, match=cause):
            gpucs.solve_stack(*arguments, **options)
    zarr.open_group(options["store"]).attrs["gpucs_format"] = 4
    with pytest.raises(ValueError, match="later version"):
        gpucs.solve_stack(A, DATA[:3], 0.01, **options)
    with pytest.raises(ValueError, match="not a gpucs store"):
        gpucs.solve_stack(A, DATA[:3], 0.01, store=tmp_path, scheduler=client)


@pytest.mark.parametrize("form", [np.asarray, lambda M: ops.vstack([M])])
def test_a_change_to_any_row_or_column_is_refused(form, client, tmp_path, rng):
    M, data = rng.standard_normal((12, 9)), rng.standard_normal((1, 12))
    options = {"store": tmp_path / "a.zarr", "scheduler": client, "solver": "lasso"}
    M[:, 4] *= 1e9
    gpucs.solve_stack(form(M), data, 0.5, **options)
    assert gpucs.solve_stack(form(M * (1 + 1e-9)), data, 0.5, **options).converged
    for k in range(9):
        (other := M.copy())[k, k] *= 1.5
        with pytest.raises(ValueError, match="different A"):
            gpucs.solve_stack(form(other), data, 0.5, **options)


@pytest.mark.parametrize("damage", [None, lambda old: b"", lambda old: old[: len(old) // 2]])
def test_lost_and_short_chunks_are_solved_again(damage, client, tmp_path):
    options = {"store": tmp_path / "a.zarr", "scheduler": client}
    whole = gpucs.solve_stack(A, DATA[:6], 0.01, **options)
    x = whole.x[:]
    for name in ("x/c/0/0/0", "gap/c/1", "digest/c/2/0", "status/c/3"):
        chunk = options["store"] / name
        chunk.unlink() if damage is None else chunk.write_bytes(damage(chunk.read_bytes()))
    (options["store"] / "x/c/4/0/0").write_bytes(bytes(x[4].nbytes))
    again = gpucs.solve_stack(A, DATA[:6], 0.01, **options)
    np.testing.assert_array_equal(again.x[:], x)
    np.testing.assert_array_equal(again.gap, whole.gap)


@pytest.mark.parametrize("limit, small", [("max_iter", 2), ("max_time", 1e-9)])
def test_a_higher_limit_retries_the_slices_that_ended_short(limit, small, client, tmp_path):
    data, options = DATA[:2] * [[0], [1]], {"store": tmp_path / "a.zarr", "scheduler": client}
    seconds = []
    for _ in range(2):
        with pytest.warns(gpucs.ConvergenceWarning, match=f"slice 1: {limit}"):
            gpucs.solve_stack(A, data, 0.01, **options, **{limit: small})
        seconds.append(zarr.open_group(options["store"])["seconds"][:])
    assert gpucs.solve_stack(A, data, 0.01, **options, **{limit: 1000}).converged
    assert list(seconds[0]) == list(seconds[1])
    assert zarr.open_group(options["store"])["seconds"][0] == seconds[0][0]


def test_a_running_command_holds_its_store_and_ends_in_one_line(tmp_path):
    np.save(tmp_path / "b.npy", frames := np.random.default_rng(0).random((2000, 32, 32)))
    line = "reconstruct b.npy --operator identity --lam 0.3 --stack-axis 0 --device cpu -o a.zarr"
    command, store = [sys.executable, "-m", "gpucs", *line.split()], tmp_path / "a.zarr"
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        start_new_session=True,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as first:
        try:
            deadline = time.monotonic() + 200
            while not (store / "status/c").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            with pytest.raises(ValueError, match="in use"):
                gpucs.solve_stack(ops.Identity((32, 32)), frames, 0.3, store=store)
            os.killpg(first.pid, signal.SIGINT)
            said = b"gpucs: interrupted; a.zarr keeps what is done, and this command resumes it\n"
            assert first.communicate(timeout=60)[1] == said
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(first.pid, signal.SIGKILL)


def test_a_local_cluster_leaves_the_environment_alone(tmp_path, monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    gpucs.solve_stack(A, DATA[:1], 0.01, store=tmp_path / "a.zarr")
    assert dict(os.environ) == before


class Traveller(ops.PartialDCT):
    """Notes each process in which it is unpickled."""

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)


def test_the_operator_reaches_each_worker_once(client, tmp_path):
    client.wait_for_workers(2)
    traveller = Traveller(MASK)
    traveller.log = tmp_path / "log"
    gpucs.solve_stack(
        traveller, DATA, 0.01, store=tmp_path / "a.zarr", scheduler=client.scheduler.address
    )
    arrivals = traveller.log.read_text().split()
    assert [arrivals.count(str(pid)) for pid in client.run(os.getpid).values()] == [1, 1]


@pytest.mark.emulated
def test_each_worker_gets_a_gpu_of_its_own(machine, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,2")
    environments = cluster.worker_environments(2, cluster.visible_gpus("cuda"), 3)
    assert [env["CUDA_VISIBLE_DEVICES"] for env in environments] == ["5,2", "2,5"]
    assert environments[0]["OMP_NUM_THREADS"] == "3" and cluster.visible_gpus("cuda:1") == ["2"]
