"""The priors from the command line and in stacks."""

import json

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.priors import L1, TV, Adaptive, Box, Hessian, LowRank

DATA = np.random.default_rng(0).random((3, 9, 8))
A = ops.Identity(DATA.shape[1:])


@pytest.mark.parametrize(
    "flags, prior",
    [
        ("adaptive", Adaptive()),
        ("adaptive --spacing inf,1,2 --nonneg", Adaptive(spacing=(np.inf, 1, 2)) + Box(0, np.inf)),
        ("adaptive --channel-axis 0", Adaptive(channel_axis=0)),
        ("hessian --spacing 2,1,1", TV(spacing=(2, 1, 1)) + Hessian(spacing=(2, 1, 1)) / 2),
        ("low-rank", LowRank()),
    ],
)
def test_a_flag_names_its_prior(flags, prior, run):
    np.save("b.npy", DATA)
    line = f"reconstruct b.npy --operator identity --lam 0.1 --json -o x.npy --prior {flags}"
    code, out, err = run(line)
    assert code == 0, err
    result = gpucs.solve(ops.Identity(DATA.shape), DATA, 0.1, prior=prior)
    assert np.allclose(np.load("x.npy"), result.x, atol=1e-6)
    assert json.loads(out)["criterion"] == result.criterion


def test_a_store_resumes_only_with_its_own_prior(scheduler, tmp_path):
    def stack(prior):
        place = {"store": tmp_path / "x.zarr", "scheduler": scheduler}
        return gpucs.solve_stack(A, DATA, 0.1, solver="solve", prior=prior, **place)

    def prior(name="haar", factor=0.5, pilot=None, weight=1.0):
        W = ops.Wavelet(A.ishape, name, 1)
        return Adaptive(pilot) + factor * L1(W, np.full(W.oshape, weight))

    expected = [gpucs.solve(A, b, 0.1, prior=prior()).x for b in DATA]
    assert np.allclose(stack(prior()).x[:], expected, atol=1e-6)
    assert stack(prior()).converged
    others = prior("db2"), prior(factor=0.6), prior(pilot=DATA[0]), prior(weight=2.0), TV()
    for other in others:
        with pytest.raises(ValueError, match="made with a different prior"):
            stack(other)
