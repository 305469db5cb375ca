"""Every kernel compiles for real GPUs as CuPy will compile it. No driver is needed."""

import io
import itertools
import re
import shutil
import subprocess
import sys

import pytest

from gpucs.backend import kernels
from gpucs.primitives import stencil

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the dev extra has NVRTC on Linux")

FILES = sorted(path.name for path in kernels.folder().glob("*.cu"))
TYPES = {
    "DOUBLE": ["double"],
    "REAL": ["float", "double"],
    "COMPLEX": ["complex64", "complex128"],
    "ALL": list(kernels.C_TYPES.values()),
}


ARCHITECTURES = ["sm_75", "sm_80", "sm_90", "sm_120"]
# The stencils are for a plane unless told otherwise. Other forms take the architectures in turn.
FORMS = itertools.product(
    [file for file in FILES if "GPUCS_STENCIL" in kernels.source(file)],
    [
        (f"AXES={axes}", f"CHANNELS={n}")
        for axes, n in ((0, 1), (1, 1), (3, 1), (4, 1), (2, 3), (2, 40))
    ],
)
OTHER_FORMS = [
    *(("admm.cu", (f"AXES={axes}", "CHANNELS=3", "FOLDED=1", "JOINT=0")) for axes in (1, 2)),
    *(("admm.cu", (f"AXES={axes}", "CHANNELS=1", "FOLDED=1", "JOINT=1")) for axes in (2, 3)),
    *(("cosine_filter.cu", (f"AXES={axes}", f"WIDE={axes // 3}")) for axes in (1, 3)),
    *((file, ("WIDE=1",)) for file in ("admm.cu", "dct.cu", "huber.cu")),
    ("fronts.cu", ("STORED=float",)),
    ("radon.cu", (f"SLICES={kernels.constant('BUNDLE', 'radon.cu')}",)),
]
BUILDS = [(file, (), architecture) for file in FILES for architecture in ARCHITECTURES]
BUILDS += [(*form, ARCHITECTURES[k % 4]) for k, form in enumerate([*FORMS, *OTHER_FORMS])]


@pytest.mark.parametrize("file, macros, architecture", BUILDS, ids=str)
def test_nvrtc_compiles_without_spills(file, macros, architecture):
    from cupy.cuda.compiler import _NVRTCProgram

    source, log = kernels.source(file, *macros), io.StringIO()
    listed = re.findall(r"^FOR_(DOUBLE|REAL|COMPLEX|ALL)\((\w+)\)", source, re.MULTILINE)
    assert {name for _, name in listed} == set(re.findall(r"^KERNEL (\w+)", source, re.MULTILINE))
    names = [f"{name}<{element}>" for kind, name in listed for element in TYPES[kind]]
    options = (*kernels.OPTIONS, "-ftz=true", "--device-as-default-execution-space")
    options += (f"-arch={architecture}", "--ptxas-options=-v")
    program = _NVRTCProgram(source, file, name_expressions=names, method="cubin")
    cubin, mangled = program.compile(options, log)
    assert cubin[:4] == b"\x7fELF" and set(mangled) == set(names)
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log.getvalue())
    assert len(spills) >= len(names) and set(spills) == {("0", "0")}, log.getvalue()


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs the CUDA toolkit")
@pytest.mark.parametrize("file", FILES)
def test_nvcc_compiles_each_file_alone(file, tmp_path):
    out = tmp_path / "out.ptx"
    unoptimised = ["-Xcicc", "-O0"]  # NVRTC's test above optimises
    command = ["nvcc", "-std=c++17", *unoptimised, "-ptx", kernels.folder() / file, "-o", out]
    subprocess.run(command, check=True)
    assert ".entry" in out.read_text()


@pytest.mark.parametrize("name", ["NEUMANN", "FREE", "PERIODIC"])
def test_the_host_names_boundaries_as_the_kernels_do(name):
    found = re.search(rf"constexpr int .*\b{name} = (\d+)", kernels.source("stencil.cuh"))
    assert int(found[1]) == getattr(stencil, name)
