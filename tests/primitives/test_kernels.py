"""Each CUDA kernel agrees with its host twin, and the emulator notices one that is broken."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucs.backend import Device, kernels
from gpucs.selftest.kernels import ALLOWED, CASES, disagreement
from tests.standin.emulator import ORDERS, KernelFault

# One pixel, primes, one past a block, and axes of length one.
SHAPES = [(1,), (257,), (13, 23), (1, 5), (5, 1), (3, 7, 13), (3, 1, 2), (2, 3, 4, 5)]
LARGE_FRONTS = (71, 67)
SOURCES = sorted(path.name for path in kernels.folder().iterdir())


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("name", CASES)
def test_kernel_agrees_with_the_host(accelerator, name, dtype):
    from tests.standin import machine

    for seed, machine.order in enumerate(ORDERS):
        for shape in SHAPES:
            assert disagreement(CASES[name], accelerator, shape, dtype, seed) < ALLOWED, shape


@pytest.mark.emulated
@pytest.mark.parametrize("order", ORDERS)
def test_large_fronts(machine, order):
    machine.order = order
    assert disagreement(CASES["fronts"], Device(0), LARGE_FRONTS, "d") < ALLOWED
    assert machine.launches["assemble_large"] > 0


@pytest.mark.emulated
@pytest.mark.parametrize("name", CASES)
def test_threads_stride_when_blocks_run_out(machine, monkeypatch, name):
    monkeypatch.setattr(kernels, "MAX_BLOCKS", 2)
    assert disagreement(CASES[name], Device(0), (31, 37), "d") < ALLOWED


@pytest.mark.parametrize("name", ["admm", "dct", "cosine_filter"])
def test_places_in_64_bits(accelerator, monkeypatch, name):
    monkeypatch.setattr(kernels, "NARROW", 0)
    assert disagreement(CASES[name], accelerator, (7, 9), "f") < ALLOWED


@given(st.integers(1, kernels.NARROW - 1), st.integers(0, kernels.NARROW - 1))
def test_a_product_and_a_shift_divide_exactly(n, i):
    factor, shift = divmod(kernels.divisor(n)[1], 256)
    for place in (i, max(0, i - i % n - 1), i - i % n, kernels.NARROW - 1):
        assert factor < 2**32 and place * factor >> shift == place // n


@pytest.mark.emulated
def test_the_cases_launch_every_kernel(machine):
    for case in CASES.values():
        disagreement(case, Device(0), LARGE_FRONTS if case is CASES["fronts"] else (257,), "D")
    text = "".join((kernels.folder() / file).read_text() for file in SOURCES)
    assert set(machine.launches) == set(re.findall(r"^KERNEL (\w+)", text, re.MULTILINE))


def caught(machine, monkeypatch, file, change):
    """Whether the comparison fails once `change` has been made to the text of one source."""
    read = type(kernels.folder()).read_text
    original = read(kernels.folder() / file)
    assert change(original) != original
    monkeypatch.setattr(
        type(kernels.folder()),
        "read_text",
        lambda path, **k: change(original) if path.name == file else read(path, **k),
    )
    users = {"common": "vectors", "reduce": "vectors", "stencil": "differences", "rays": "radon"}
    name = file.partition(".")[0]
    case = CASES[users.get(name, name)]
    try:
        for seed, machine.order in enumerate(ORDERS):
            for shape in ((257,), LARGE_FRONTS):
                if not disagreement(case, Device(0), shape, "d", seed) < ALLOWED:
                    return True
    except (KernelFault, np.linalg.LinAlgError, ValueError):
        return True
    return False


@pytest.mark.emulated
@pytest.mark.parametrize(
    "file", [f for f in SOURCES if "__syncthreads" in (kernels.folder() / f).read_text()]
)
def test_deleted_barriers_are_caught(machine, monkeypatch, file):
    assert caught(machine, monkeypatch, file, lambda text: text.replace("__syncthreads();", ""))


OFF_BY_ONE = {
    "common.cuh": ("i < (count)", "i <= (count)"),
    "stencil.cuh": ("p.place[a] == grid.extent[a] - 1", "p.place[a] == grid.extent[a]"),
    "reduce.cu": ("partials[i]", "partials[i + 1]"),
    "vectors.cu": ("second[i]", "second[i - 1]"),
    "differences.cu": ("locate(grid, i)", "locate(grid, i + 1)"),
    "admm.cu": ("update, rhs)", "update, rhs - 1)"),
    "dual_bound.cu": ("update, out)", "update, out + 1)"),
    "huber.cu": ("p.place[0] - 1", "p.place[0] - 2"),
    "eigen.cu": ("pair < seats / 2", "pair < seats / 2 - 1"),
    "filter_bank.cu": ("own + REACH - t", "own + REACH - t - 1"),
    "fronts.cu": ("s < count", "s < count - 1"),
    "cosine_filter.cu": ("n[a] - k[a] :", "n[a] - k[a] - 1 :"),
    "dct.cu": ("k ? n - k : 0", "k ? n - k - 1 : 0"),
    "breakpoints.cu": ("list[place] =", "list[place + 1] ="),
    "wavelet.cu": ("t < taps", "t <= taps"),
    "low_rank.cu": ("k < rank", "k <= rank"),
    "patterns.cu": ("j < length", "j <= length"),
    "splitting.cu": ("counts[i] - residual", "counts[i + 1] - residual"),
    "scaled_steps.cu": ("sizes[p.at]", "sizes[p.at + 1]"),
    "sampling.cu": ("k < images", "k <= images"),
    "taut_string.cu": ("k = n - 2", "k = n - 1"),
    "gridding.cu": ("s < cell[1]", "s <= cell[1]"),
    "radon.cu": ("left < width", "left <= width"),
    "rays.cuh": ("column : row) - 1", "column : row) - 2"),
    "cone.cu": ("slice >= slices", "slice > slices"),
    "walsh.cu": ("pair < tile / 2", "pair <= tile / 2"),
}


@pytest.mark.emulated
@pytest.mark.parametrize("file", SOURCES)
def test_an_index_off_by_one_is_caught(machine, monkeypatch, file):
    assert caught(machine, monkeypatch, file, lambda text: text.replace(*OFF_BY_ONE[file]))
