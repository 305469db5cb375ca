import re
import sys
import time

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.backend import status
from gpucs.cli import reconstruct
from gpucs.io import save
from gpucs.phantoms import shepp_logan
from gpucs.priors import norm
from tests.instruments.scenes import centred, coil_maps

IMAGE = shepp_logan(24)


def denoise(lam=0.1, **options):
    return gpucs.tv(ops.Identity(IMAGE.shape), IMAGE, lam, method="admm", **options)


def test_history_and_callback_follow_the_best_point():
    seen = []
    result = denoise(tol=1e-6, callback=seen.append)
    assert [r.gap for r in seen] == [record.gap for record in result.history]
    assert len(seen) > 2 and (np.diff([r.gap for r in seen]) <= 0).all()
    assert seen[0].status == "running" and seen[0].x.shape == IMAGE.shape
    assert (result.status, result.history[-1].iteration) == ("converged", result.iterations)


@pytest.mark.parametrize(
    "status, options",
    [
        ("callback", {"callback": lambda r: True}),
        ("max_time", {"max_time": 1e-9}),
        ("max_iter", {"max_iter": 0}),
    ],
)
def test_limits_warn_from_the_callers_line(status, options):
    with pytest.warns(gpucs.ConvergenceWarning, match=status) as caught:
        result = denoise(tol=1e-12, **options)
    assert result.status == status and not result.converged and np.isfinite(result.x).all()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("balance", [{"lam": 0.1}, {"lam": "auto"}, {"lam": None, "sigma": 1.0}])
def test_ctrl_c_keeps_the_work_so_far(monkeypatch, balance):
    steps, one_pass = [], norm.admm_pass

    def interrupted(*arguments):
        steps.append(1)
        if len(steps) == 50:
            raise KeyboardInterrupt
        one_pass(*arguments)

    monkeypatch.setattr(norm, "admm_pass", interrupted)
    with pytest.warns(gpucs.ConvergenceWarning, match="interrupted"):
        result = denoise(tol=1e-12, **balance)
    assert result.status == "interrupted" and np.abs(result.x - IMAGE).mean() < 0.05


def test_the_bar_shows_the_gap(capsys):
    result = denoise(progress=True)
    assert f"gap {result.gap:.1e}" in capsys.readouterr().err


def test_plot():
    result = denoise()
    picture, history, _ = result.plot().axes
    np.testing.assert_array_equal(picture.images[0].get_array(), result.x)
    assert history.lines[0].get_ydata()[-1] == result.gap


def test_a_long_command_shows_its_stage_its_gap_and_the_time_left(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(reconstruct, "PATIENCE", 0.001)
    monkeypatch.setattr(status, "REDRAW", 0.001)
    report = status.report

    def slowly(stage, left=None):
        report(stage, left and 100 + left)
        time.sleep(0.01)

    monkeypatch.setattr(status, "report", slowly)
    save("k.npy", centred(coil_maps((32, 32), 4) * shepp_logan(32)) * (np.arange(32) != 3))
    code, _, err = run("reconstruct k.npy --operator fourier --tol 1e-6 -o x.npy")
    assert code == 0 and re.search(
        r"coil maps.*choosing λ.*step \d+, gap \d.* left", err, re.DOTALL
    )
    assert re.search(r"\r +\rgpucs: to repeat", err)
