"""Whole commands, each in a new process on one thread."""

import os
import resource
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bench.common import table
from gpucs.io import load, save

ONE_THREAD = dict.fromkeys(("GPUCS_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as place:
        yield Path(place)


def seconds(commands, folder, repeats=1):
    """The processor's time for these commands: the least of some runs."""
    times = []
    for _ in range(repeats):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        for command in commands:
            subprocess.run(
                command, cwd=folder, env=os.environ | ONE_THREAD, check=True, capture_output=True
            )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        times.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return min(times)


def reconstruct(flags, folder, setting, repeats=2, output="x.npy"):
    """The picture of `gpucs reconstruct`, and its seconds. The first run may have to compile."""
    line = f"-m gpucs reconstruct {flags} --device {setting.device} -o {output}"
    spent = seconds([[sys.executable, *line.split()]], folder, repeats)
    return np.squeeze(load(folder / output)), spent


def script(text, folder, repeats=2):
    """The `x` that a peer's Python makes, and its seconds. The first run may fill a cache."""
    text = f"import numpy as np\n{text}\nnp.save('x.npy', x)"
    spent = seconds([[sys.executable, "-c", text]], folder, repeats)
    return np.squeeze(load(folder / "x.npy")), spent


def start(setting):
    """CPU seconds for a command that has next to nothing to solve."""
    with scratch() as folder:
        save(folder / "b.npy", setting.rng().random((64, 64)))
        ours = reconstruct("b.npy --operator identity --lam 0.1", folder, setting, 5)[1]
        bare = script("import numba; x = 0.0", folder, 5)[1]
    table(("denoising 64²", "importing NumPy and Numba alone"), [(ours, bare)])
