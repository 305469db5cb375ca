"""`solve_volume` and `--joined`."""

import shutil

import numpy as np
import pytest
import zarr

import gpucs
from gpucs import operators as ops
from gpucs.io.store import locked
from gpucs.slabs.window import Window
from tests.differential.slabs import cut
from tests.slabs.test_in_turn import OPERATORS, SHAPE, measured

pytestmark = pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")
WRAPPING = ops.Convolution(np.ones((3, 1, 2)) / 6, SHAPE)


@pytest.fixture
def where(tmp_path, scheduler):
    return {"store": tmp_path / "x.zarr", "scheduler": scheduler, "slab": 3}


@pytest.mark.parametrize("A", [OPERATORS["cone"], OPERATORS["coils"], WRAPPING], ids=repr)
def test_a_run_that_resumes_has_the_bits_of_one_process(A, where, rng):
    b, options = measured(A, rng), {"tol": 1e-9, "max_iter": 10}
    for _ in range(2):
        result = gpucs.solve_volume(A, b, 0.1, **where, **options)
    with cut(3):
        alone = gpucs.tv(A, b, 0.1, memory=1, tol=1e-9, max_iter=20)
    np.testing.assert_array_equal(result.x[:], alone.x)
    assert zarr.open_group(where["store"], mode="r").attrs["result"]["gap"] == result.gap < 1


def test_a_run_resumes_in_other_slabs(where, rng):
    A, options = OPERATORS["cone"], {"tol": 1e-9}
    b = measured(A, rng)
    first = gpucs.solve_volume(A, b, 0.1, **where | {"slab": 12}, **options, max_iter=30)
    later = gpucs.solve_volume(A, b, 0.1, **where | {"slab": 6}, **options, max_iter=10)
    assert later.history[0].objective == pytest.approx(first.objective, rel=1e-12)
    assert later.objective < 1.001 * first.objective


def test_a_round_that_fails_midway_is_run_again(where, rng, monkeypatch):
    A, options = OPERATORS["fan"], {"tol": 1e-9, "max_iter": 10}
    b, finish = measured(A, rng), Window.finish

    def failing(window, *sums):
        if window.site.index == 2 and window.pace.steps == 20:
            raise OSError("the disk is full")
        return finish(window, *sums)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr(Window, "finish", failing)
        gpucs.solve_volume(A, b, 0.1, **where, tol=1e-9)
    result = gpucs.solve_volume(A, b, 0.1, **where, **options)
    with cut(3):
        alone = gpucs.tv(A, b, 0.1, memory=1, tol=1e-9, max_iter=20)
    np.testing.assert_array_equal(result.x[:], alone.x)


def test_a_store_refuses_another_problem_and_survives_damage(where, rng):
    A, b = OPERATORS["identity"], measured(OPERATORS["identity"], rng)
    np.save(file := where["store"].with_name("b.npy"), b)
    first = gpucs.solve_volume(A, file, 0.1, **where)
    assert first.converged and gpucs.solve_volume(A, b, 0.1, **where).iterations == 0
    others = {"lam": 0.2, "b": b + 1, "A": WRAPPING, "nonneg": True, "weights": 2.0}
    for name, value in others.items():
        with pytest.raises(ValueError, match=f"different {name}"):
            gpucs.solve_volume(**{"A": A, "b": b, "lam": 0.1, name: value}, **where)
    with locked(where["store"]), pytest.raises(ValueError, match="in use"):
        gpucs.solve_volume(A, b, 0.1, **where)
    with pytest.raises(ValueError, match="holds one volume"):
        gpucs.solve_stack(ops.Identity(SHAPE[1:]), b, 0.1, store=where["store"])
    shutil.rmtree(next(where["store"].glob("state/w-*")))
    assert gpucs.solve_volume(A, b, 0.1, **where).iterations == first.iterations


@pytest.mark.parametrize("beam", ["", "--cone --source-distance 60"])
def test_a_joined_scan_is_the_volume_of_one_process(beam, run, scheduler, rng):
    ball = 0.05 * (np.linalg.norm(np.mgrid[-4:4, -12:12, -12:12] + 0.5, axis=0) < 7)
    A = ops.ConeBeam(ball.shape, np.arange(20) * np.pi / 10, (8, 24), source_distance=60)
    counts = rng.poisson(1e4 * np.exp(-(A @ ball))).astype(np.float32)
    counts[3, 2, 5] = 0
    np.save("counts.npy", counts)
    line = "reconstruct counts.npy --operator radon --angles 0:360 --degrees --flats 1e4 "
    line += f"--center 11.5 --lam 0.02 --tol 1e-4 {beam}"
    code, _, said = run(f"{line} --joined --slab 4 --scheduler {scheduler} -o x.zarr")
    assert code == 0 and ("the picture is x[1:9]" in said) == bool(beam)
    assert run(f"{line} --memory 1G -o x.npy")[0] == 0
    picture = zarr.open_array("x.zarr/x", mode="r")[slice(1, 9) if beam else slice(None)]
    np.testing.assert_allclose(picture, np.load("x.npy"), atol=3e-3)


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--joined -o x.npy", ".zarr"),
        ("--slab 4 -o x.npy", "--joined"),
        ("--joined --prior wavelet -o x.zarr", "cannot be cut"),
        ("--memory 1K -o x.npy", "Even in slabs"),
        ("--memory lots -o x.npy", "8G"),
    ],
)
def test_flags_that_do_not_go_together(flags, words, run, rng):
    np.save("b.npy", rng.random(SHAPE))
    code, _, said = run(f"reconstruct b.npy --operator identity --lam 0.1 {flags}")
    assert code and words in said
