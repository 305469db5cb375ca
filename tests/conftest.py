import contextlib
import os
import shlex
import sys

# Test processes run side by side, and idle BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from gpucs.backend import cuda, select  # noqa: E402
from gpucs.cli import main  # noqa: E402
from tests import standin  # noqa: E402

hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)  # fmt: skip
hypothesis.settings.load_profile("quick")

ACCELERATORS = [
    pytest.param("stand-in", marks=pytest.mark.emulated),
    pytest.param("gpu", marks=pytest.mark.gpu),
]


def pytest_addoption(parser):
    parser.addoption("--solves", type=int, default=300, help="in the differential test")
    parser.addoption("--first-seed", type=int, default=0, help="of the differential test")


def pytest_collection_modifyitems(items):
    """Workers take a file each. While one compiles CUDA, another fills Numba's cache for both.

    The stacks come next, since they are too slow to be left to the end.
    """
    first = {"test_compile.py": 0, "test_analysis.py": 1, "test_stacks.py": 2}
    items.sort(key=lambda item: first.get(item.path.name, len(first)))


def pytest_runtest_setup(item):
    if item.get_closest_marker("emulated") and sys.platform != "linux":
        pytest.skip("the emulator needs Linux")


@contextlib.contextmanager
def _opened(kind):
    if kind == "gpu" and cuda.fault(0):
        pytest.skip(cuda.fault(0))
    with standin.installed() if kind == "stand-in" else contextlib.nullcontext():
        # The stand-in's second GPU is not the current one, so work on the wrong device shows.
        yield {"cpu": "cpu", "stand-in": "cuda:1", "gpu": "cuda:0"}[kind]


@pytest.fixture(params=["cpu", *ACCELERATORS])
def device(request):
    """The name of each kind of device in turn."""
    with _opened(request.param) as name:
        yield name


@pytest.fixture(params=ACCELERATORS)
def accelerator(request):
    with _opened(request.param) as name:
        yield select(name)


@pytest.fixture
def machine():
    """The stand-in, and its log."""
    with standin.installed() as log:
        yield log


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A command line in an empty folder: its exit code, and what it printed on each stream."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def scheduler():
    """The address of a Dask cluster of one thread in this process."""
    import distributed

    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**size, **loopback) as cluster:
        yield cluster.scheduler_address
