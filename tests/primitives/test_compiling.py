"""The first run of a loop, each in a process of its own with an empty cache."""

import os
import subprocess
import sys

import pytest

SOLVE = """
import gpucs, numpy as np
A = np.random.default_rng(0).standard_normal((20, 30))
print(gpucs.lasso(A, A[:, 3], 0.5, progress=True, max_time=0.5).status)
"""
PRODUCT = """
import numpy as np
from gpucs.primitives.vectors import combine
print(combine(1.0, np.ones(2**17), 2.0, np.ones(2**17))[0])
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))"
CTRL_C = """
import signal
from gpucs.primitives import linking
linking._Loop._optimize_final_module = lambda self: signal.raise_signal(signal.SIGINT)
"""


@pytest.fixture
def python(tmp_path):
    def python(code):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)

    return python


def test_the_wait_is_explained_and_not_on_the_clock(python):
    run = python(SOLVE)
    assert run.stdout == "converged\n" and "compiling" in run.stderr


@pytest.mark.parametrize("suffix, kept", [("nbi", 0), ("nbc", 100)])
def test_a_damaged_cache_is_made_again(python, tmp_path, suffix, kept):
    python(PRODUCT)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert python(PRODUCT).stdout == "3.0\n" and file.stat().st_size > kept


def test_a_full_disk_only_loses_the_cache(python):
    assert python(FULL_DISK + PRODUCT).stdout == "3.0\n"


def test_ctrl_c_ends_the_wait(python):
    run = python(CTRL_C + SOLVE)
    assert run.stdout == "interrupted\n" or run.stderr.rstrip().endswith("KeyboardInterrupt")
