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
from numba.core import event

class CtrlC(event.Listener):
    def on_start(self, happening):
        signal.raise_signal(signal.SIGINT)

    def on_end(self, happening):
        pass

event.register("numba:run_pass", CtrlC())
"""
OTHER_NUMBA = """
from numba.core import caching
from gpucs.primitives import jit
jit.PRIVATE_OPTIONS = {"an_option_that_has_gone": False}
caching.IndexDataCacheFile._index_path = property(
    lambda self: self.renamed if "numba" in __import__("sys")._getframe(1).f_globals["__name__"]
    else self.missing,
    lambda self, path: setattr(self, "renamed", path),
)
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


def test_a_changed_file_of_helpers_renews_the_cache(python, tmp_path):
    changed = "from gpucs.primitives import jit; jit._checksum = lambda module: 0\n"
    times = []
    for code in (PRODUCT, PRODUCT, changed + PRODUCT):
        python(code)
        times.append(next(tmp_path.rglob("*.nbi")).stat().st_mtime_ns)
    assert times[0] == times[1] != times[2]


def test_a_full_disk_only_loses_the_cache(python):
    assert python(FULL_DISK + PRODUCT).stdout == "3.0\n"


def test_loops_compile_and_are_cached_without_numbas_private_names(python, tmp_path):
    assert python(OTHER_NUMBA + PRODUCT).stdout == "3.0\n" and any(tmp_path.rglob("*.nbc"))


def test_ctrl_c_ends_the_wait(python):
    run = python(CTRL_C + SOLVE)
    assert run.stdout == "interrupted\n" or run.stderr.rstrip().endswith("KeyboardInterrupt")


OTHERS = """
import numba, gpucs.primitives.jit

@numba.experimental.jitclass([("n", numba.int64)])
class Counter:
    def __init__(self, n):
        self.n = n

@numba.njit
def detour(n):
    with numba.objmode(text_length="int64"):
        text_length = len(repr(n))
    return text_length

@numba.jit(forceobj=True)
def lifted(n):
    total, _ = 0, object()
    for k in range(n):
        total += k
    return total

print(Counter(3).n, detour(100), lifted(3), numba.vectorize(lambda a: a + 1)(2))
"""


def test_the_numba_code_of_others_compiles_undisturbed():
    run = subprocess.run([sys.executable, "-c", OTHERS], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("3 3 3 3\n", "")
