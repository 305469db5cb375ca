"""Choosing a device, and what crosses to and from it."""

import inspect
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

import gpucs
from gpucs import operators as ops
from gpucs.backend import Device, cuda, select
from gpucs.driver import Run
from gpucs.methods import ADMM, PDNCG
from gpucs.methods.imaging import schedule
from gpucs.phantoms import low_frequency_mask, shepp_logan
from gpucs.selftest import report
from tests import standin
from tests.reference import spikes

MASK = low_frequency_mask((16, 16), 0.4)
emulated = pytest.mark.emulated


def python(code, **environment):
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


@emulated
def test_the_order_in_which_a_device_is_chosen(machine, monkeypatch):
    there = Device(1).put(np.ones(3))
    assert (select(None), select(None, there), select("auto")) == (Device(), Device(1), Device(0))
    monkeypatch.setenv("GPUCS_DEVICE", "cuda:0")
    assert select(None, there) == Device(0)
    try:
        gpucs.set_device("cpu")
        assert (select(None, there), select("cuda:1")) == (Device(), Device(1))
    finally:
        gpucs.set_device(None)
    with pytest.raises(gpucs.DeviceError, match="sees 2 GPU"):
        select("cuda:2")


class Tensor:
    """Another library's GPU array."""

    def __init__(self, array):
        self.__dlpack__ = lambda: array
        self.__dlpack_device__ = lambda: (2, array.device.id)


@emulated
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, Tensor])
def test_device_inputs_never_visit_the_host(machine, monkeypatch, form, rng):
    monkeypatch.setattr("gpucs.methods.sparse.column_set.HOST_LIMIT", 0)
    A, b, lam = spikes(rng)
    put = Device(1).put
    given = (Tensor(put(A)), Tensor(put(b))) if form is Tensor else (put(form(A)), put(b))
    machine.counts.clear()
    result = gpucs.lasso(*given, lam)
    assert machine.counts["downloads"] == machine.counts["uploads"] == 0
    assert result.device == "cuda:1" and result.x.device.id == 1
    np.testing.assert_allclose(result.x.get(), gpucs.lasso(A, b, lam).x, atol=1e-6)
    assert gpucs.lasso(*given, lam, device="cpu").x.device.id == 1


def traffic(machine, monkeypatch, solve):
    """What the device was asked to do in each step, leaving out the checks of the gap."""
    steps, loop = [], Run._loop

    def spy(run, *arguments):
        def iterate(*arguments):
            before = Counter(machine.counts)
            for step in method.iterate(*arguments):
                steps.append((step, machine.counts - before))
                yield step
                before = Counter(machine.counts)

        method = run.method
        run.method = type(
            "Spy", (), {"iterate": staticmethod(iterate), "name": "", "default_max_iter": 999}
        )
        loop(run, *arguments)

    monkeypatch.setattr(Run, "_loop", spy)
    solve()
    return steps


@emulated
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("kind", ["dct", "fourier", "walsh", "matrix", "matrix-free", "coils"])
def test_admm_does_not_wait_between_checks(machine, monkeypatch, kind, nonneg, rng):
    G = rng.standard_normal((90, 256)) / 9
    A = {
        "dct": ops.PartialDCT(MASK),
        "fourier": ops.PartialFourier(MASK),
        "walsh": ops.PartialWalsh(MASK),
        "coils": ops.Sense(np.exp(1j * rng.random((2, 16, 16))), MASK),
    }
    A = A.get(kind) or (ops.as_operator(G) if kind == "matrix" else G @ ops.Identity(256))
    b = A @ shepp_logan(16).ravel()
    options = {"shape": (16, 16), "method": ADMM(), "nonneg": nonneg, "device": "cuda"}
    steps = traffic(machine, monkeypatch, lambda: gpucs.tv(A, b, 0.02, **options))
    assert len(steps) > 20
    looks = []
    for k, ((last, _), (step, asked)) in enumerate(zip(steps, steps[1:], strict=False)):
        assert not asked["downloads"] and not asked["uploads"]
        if asked["waits"] and not (last.due or step.due):  # at a check, it retunes its penalty
            looks.append(k)
    if kind in ("dct", "fourier", "matrix"):
        assert not looks
    else:  # near-circulant splitting replaces hopeless checks by a look at its objective
        assert len(looks) % 2 == 0 and np.all(np.diff(looks)[::2] == 1)
        assert np.all(np.diff([0, *looks[1::2]]) >= schedule.TUNING.look_wait)


@emulated
def test_pdncg_waits_once_a_pcg_step(machine, monkeypatch):
    A = ops.PartialDCT(MASK)
    b, method = A @ shepp_logan(16), PDNCG(eta=1e-3, warm_start=False)
    steps = traffic(
        machine, monkeypatch, lambda: gpucs.tv(A, b, 0.02, method=method, device="cuda")
    )
    assert sum(step.inner for step, _ in steps) > 5 * len(steps)
    for _, asked in steps[2:]:  # the first step uploads the dissection's plan
        assert not asked["downloads"] and not asked["uploads"]
    # The rest are the Newton decrement and the line search.
    assert sum(asked["waits"] - step.inner for step, asked in steps[1:]) <= 4 * len(steps)


@emulated
@pytest.mark.parametrize(
    "method", ["working-sets", "imro2d", "imro1d", "fimro", "fista", "pcgm", "cgso"]
)
def test_lasso_methods_transfer_nothing_in_the_loop(machine, monkeypatch, method, rng):
    A, b, lam = spikes(rng)
    monkeypatch.setattr("gpucs.methods.sparse.column_set.HOST_LIMIT", 0)
    steps = traffic(
        machine, monkeypatch, lambda: gpucs.lasso(A, b, lam, method=method, device="cuda", tol=1e-2)
    )
    assert len(steps) > 1 and not any(
        asked["downloads"] or asked["uploads"] for _, asked in steps[2:]
    )


@emulated
def test_running_out_of_memory_is_explained(machine):
    machine.largest_allocation = 3000
    with pytest.raises(MemoryError, match=r"allocating [\d,]+ bytes.*dtype='float32'"):
        gpucs.tv(ops.Identity((16, 16)), shepp_logan(16), 0.1, device="cuda", tol=1e-8)
    assert machine.counts["plans cleared"]


def test_selftest_passes(accelerator, monkeypatch):
    if "Stand-in" in cuda.describe()[0]:
        monkeypatch.setattr("gpucs.selftest.SHAPES", [(5, 7)])
    monkeypatch.setattr("gpucs.selftest.bandwidth.SIDES", (16, 32))
    lines = dict(report(accelerator))
    assert list(lines)[-1].count("of a copy") == 11
    assert all(lines.values()), "\n".join(lines)
    assert sum(line.startswith("ok") for line in lines) > 20


def test_a_broken_cupy_leaves_the_cpu_working(tmp_path):
    (tmp_path / "cupy.py").write_text("raise SystemError('half installed')")
    code = (
        "import gpucs, gpucs.cli; gpucs.cli.main(['devices']);"
        "print(gpucs.lasso([[2.0]], [4.0], 1.0, device='auto').device)"
    )
    out = python(code, PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))
    assert "half installed" in out and "uninstall" in out and out.endswith("cpu\n")


def test_import_is_light_and_a_second_process_compiles_nothing():
    code = """
import sys, gpucs
assert not {"numpy", "numba", "scipy"} & set(sys.modules)
import numba.core.event, numpy as np
with numba.core.event.install_recorder("numba:compile") as compiled:
    gpucs.tv(gpucs.operators.Identity((128, 128)), np.eye(128), 0.1)
    gpucs.lasso(np.eye(9) + 1, np.arange(9.0), 0.1)
assert not {"cupy", "matplotlib", "distributed", "h5py", "pywt", "PIL"} & set(sys.modules)
print(len(compiled.buffer))
"""
    python(code)
    assert python(code) == "0\n"


@pytest.mark.skipif(sys.platform != "linux", reason="the dev extra has CuPy on Linux")
def test_the_stand_in_offers_nothing_that_cupy_lacks():
    import importlib

    tables = {
        "array_api_compat.cupy": standin.FUNCTIONS,
        "array_api_compat.cupy.linalg": standin.LINALG,
        "cupyx.scipy.fft": standin.FFT,
        "cupyx.scipy.linalg": standin.SCIPY_LINALG,
    }
    for module, table in tables.items():
        for name, keywords in table.items():
            function = getattr(importlib.import_module(module), name)
            if keywords and keywords != ("out",):  # a ufunc has no signature, and always takes out
                assert set(keywords) <= set(inspect.signature(function).parameters), name

    def compare(fake, real, path):
        for name, member in vars(fake).items():
            if not name.startswith("_"):
                assert hasattr(real, name), f"{path}.{name}"
                if type(member).__name__ == "SimpleNamespace":
                    compare(member, getattr(real, name), f"{path}.{name}")

    for fake in standin.modules():
        compare(fake, importlib.import_module(fake.__name__), fake.__name__)
    cupy, sparse = cuda.cupy(), cuda.scipy("sparse")
    for fake, real in (
        (standin.ndarray, cupy.ndarray),
        (standin.Device, cupy.cuda.Device),
        (standin.RawModule, cupy.RawModule),
    ):
        assert {n for n in dir(fake) if not n.startswith("_")} <= set(dir(real))
    fields = {"data", "indices", "indptr"}  # set on each instance
    assert {n for n in dir(standin.spmatrix) if not n.startswith("_")} - fields <= set(
        dir(sparse.csr_matrix)
    )
