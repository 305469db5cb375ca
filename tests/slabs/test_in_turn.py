"""Slabs in one process: their blocks, their memory, their refusals, and a GPU's turns."""

import tracemalloc

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.slabs.described import cut_of
from tests import reference
from tests.differential.slabs import cut

SHAPE = 12, 5, 6
ANGLES = np.arange(7) * 0.45
KERNEL = np.arange(1.0, 25).reshape(4, 3, 2) / 300
OPERATORS = {
    "identity": ops.Identity(SHAPE),
    "fan": ops.Radon(SHAPE, ANGLES, source_distance=12),
    "cone": ops.ConeBeam(SHAPE, 2 * ANGLES, (14, 7), source_distance=6),
    "blur": ops.Convolution(KERNEL, SHAPE, "reflect"),
    "coils": ops.Sense(np.exp(0.1j * np.arange(720)).reshape(2, *SHAPE), np.eye(5, 6, 1) == 0),
}


def measured(A, rng, dtype=float):
    b = A @ reference.steps_image(A.ishape, rng).astype(dtype)
    return b + 0.1 * rng.standard_normal(b.shape, dtype)


@pytest.mark.parametrize("mode", ["wrap", "constant", "reflect", "valid"])
@pytest.mark.parametrize("depth", [1, 2, 5, 6, 11])
def test_the_blocks_of_a_blur_add_up_to_it(mode, depth, rng):
    A = ops.Convolution(rng.random((depth, 4, 3)), SHAPE, mode)
    x, y, blur = rng.random(SHAPE), rng.random(A.oshape), cut_of(A)
    total = np.zeros(A.oshape)
    for slices in (range(1), range(1, 4), range(4, 10), range(10, 12)):
        rows = blur.rows_seeing(slices)
        block, rows = blur.block(rows, slices, None), np.mod(rows, len(y))
        total[rows] += block @ x[slices]
        np.testing.assert_allclose(block.H @ y[rows], (A.H @ y)[slices], atol=1e-12)
    np.testing.assert_allclose(total, A @ x, atol=1e-12)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")
def test_slabs_take_turns_on_a_gpu(name, accelerator, rng):
    A = OPERATORS[name]
    b, options = measured(A, rng), {"memory": 1, "max_iter": 20, "nonneg": name != "coils"}
    if name == "fan":
        b, options = np.rint(abs(b)), options | {"noise": "poisson", "weights": b < 5}
    with cut(4, 2):
        there = gpucs.tv(A, b, 0.1, device=str(accelerator), tol=1e-9, **options)
        here = gpucs.tv(A, b, 0.1, tol=1e-9, **options)
    assert there.device == str(accelerator) and there.gap == pytest.approx(here.gap, rel=1e-4)
    np.testing.assert_allclose(there.x, here.x, atol=1e-7)


@pytest.mark.emulated
@pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")
def test_the_next_slab_is_copied_beside_the_steps(machine, rng):
    with cut(4, 2):
        A = OPERATORS["fan"]
        gpucs.tv(A, measured(A, rng), 0.1, memory=1, max_iter=20, device="cuda")
    assert machine.counts["uploads beside the steps"] >= 2 * 6


@pytest.mark.parametrize("lam", [0.1, "auto"])
def test_a_solve_stays_within_its_memory(lam, rng):
    A = ops.Radon((96, 32, 32), np.arange(16) * np.pi / 16)
    b, memory = measured(A, rng, np.float32), 90 * A.shape[1]
    options = {"nonneg": True, "tol": 0.05, "memory": memory}
    gpucs.tv(A, b, lam, **options)  # so that no compiler is counted
    tracemalloc.start()
    result = gpucs.tv(A, b, lam, **options)
    peak = tracemalloc.get_traced_memory()[1] + b.nbytes
    tracemalloc.stop()
    assert result.converged and "slabs" in result.method and 0.6 * memory < peak <= memory


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_constant_is_found_at_once(level):
    with cut(4):
        result = gpucs.tv(OPERATORS["identity"], np.full(SHAPE, level), 0.1, memory=1)
    assert result.converged and (result.x == level).all()


def test_a_callback_sees_each_check_and_can_stop(rng):
    seen, A = [], OPERATORS["fan"]
    with cut(4), pytest.warns(gpucs.ConvergenceWarning, match="callback"):
        stop = {"callback": lambda result: seen.append(result) or True, "tol": 1e-9}
        result = gpucs.tv(A, measured(A, rng), 0.1, memory=1, **stop)
    np.testing.assert_array_equal(seen[0].x, result.x)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"A": ops.PartialDCT(np.ones(SHAPE, bool)), "b": np.ones(360)}, "A is a PartialDCT"),
        ({"prior": gpucs.priors.Hessian()}, "the prior is .*Hessian"),
        ({"prior": gpucs.priors.TV(spacing=(np.inf, 1, 1))}, "leaves an axis free"),
        ({"prior": gpucs.priors.TV(huber=0.1)}, "huber"),
        ({"lam": None, "sigma": 1.0}, "sigma needs"),
        ({"A": ops.Convolution(np.array([[[1.0, -1]]]), SHAPE)}, "hardly measures a constant"),
    ],
)
def test_what_cannot_be_cut_is_named_with_its_memory(change, words, rng):
    given = {"A": OPERATORS["identity"], "b": rng.random(SHAPE), "lam": 0.1}
    with cut(4), pytest.raises(MemoryError, match=f"needs about .*iB.*{words}"):
        gpucs.solve(**given | {"prior": gpucs.priors.TV()} | change, memory=1)


def test_bad_data_and_too_little_memory_are_named(rng):
    A, b = OPERATORS["identity"], rng.random(SHAPE)
    with pytest.raises(MemoryError, match="Even in slabs.*solve_volume"):
        gpucs.tv(A, b, 0.1, memory=1000)
    with cut(4), pytest.raises(ValueError, match="b must be finite"):
        gpucs.tv(A, np.where(b > 0.9, np.nan, b), 0.1, memory=1)
    with cut(4), pytest.raises(ValueError, match="weights must be finite and not negative"):
        gpucs.tv(A, b, 0.1, weights=b - 0.5, memory=1)
