import json
import re

import numpy as np
import pytest
import scipy.io

import gpucs
from gpucs import operators as ops
from gpucs.cli import arguments, flags
from gpucs.io import load, save
from gpucs.phantoms import low_frequency_mask, shepp_logan
from gpucs.priors import norm, split
from tests.reference import relative

IMAGE, MASK = shepp_logan(32), low_frequency_mask((32, 32), 0.5)


@pytest.fixture(autouse=True)
def inputs(run):
    save("image.npy", IMAGE)
    save("mask.png", MASK)


def on_grid(values, mask):
    full = np.zeros((*values.shape[:-1], *mask.shape), values.dtype)
    full[..., mask] = values
    return full


def test_demo(run):
    code, out, _ = run("demo --size 160 --device cpu")
    truth, zero_filled, found = np.hsplit(load("demo.png"), 3)
    assert code == 0 and all(word in out for word in ("PSNR", "gap", "time", "device cpu"))
    assert relative(found, truth) < relative(zero_filled, truth) / 2


@pytest.mark.parametrize("layout", ["grid", "grid and mask", "list and mask"])
@pytest.mark.parametrize(
    "name, A",
    [
        ("dct", ops.PartialDCT(MASK)),
        ("walsh", ops.PartialWalsh(MASK)),
        ("fourier", ops.PartialFourier(MASK, True)),
    ],
)
def test_operators_give_what_the_library_gives(run, name, A, layout, rng):
    b = A @ IMAGE + 0.01 * rng.standard_normal(A.oshape)
    save("b.mat", b if layout.startswith("list") else on_grid(b, MASK))
    mask = "--mask mask.png" * layout.endswith("mask")
    code, out, _ = run(
        f"reconstruct b.mat:x --operator {name} {mask} --lam 0.01 --json --device cpu -o x.npy"
    )
    expected = gpucs.tv(A, b, 0.01)
    assert code == 0 and json.loads(out)["gap"] == pytest.approx(expected.gap, rel=1e-3)
    np.testing.assert_allclose(load("x.npy"), expected.x, atol=1e-5)


@pytest.mark.parametrize(
    "flags", ["", "--prior wavelet", "--prior l1 --sigma 0.1", "--nonneg --lam 0.01"]
)
def test_a_matlab_matrix(run, flags, rng):
    truth, patterns = shepp_logan(16)[:, 2:14], rng.integers(0, 2, (190, 192), dtype="u1")
    scipy.io.savemat("camera.mat", {"Phi": patterns, "y": (patterns @ truth.ravel("F"))[:185]})
    line = (
        f"reconstruct camera.mat:y --matrix camera.mat:Phi --shape 16x12 --order F {flags} -o x.npy"
    )
    assert "--rows 185" in run(line)[2]
    assert run(f"{line} --rows 180")[0] == 0
    assert relative(load("x.npy"), truth) < (0.3 if "wavelet" in flags else 0.05)


@pytest.mark.parametrize("name", ["k.npy", "k.cfl"])
def test_multi_coil(run, name):
    u = np.linspace(-1, 1, 32)
    maps = np.stack(
        [np.exp(s * (1 + 1j) * axis + 0 * IMAGE) for s in (-1, 1) for axis in (u, u[:, None])]
    )
    mask = np.broadcast_to((np.arange(32) % 2 == 0) | (np.abs(u) < 0.4), (32, 32))
    kspace = on_grid(ops.Sense(maps / np.linalg.norm(maps, axis=0), mask) @ IMAGE, mask)
    save(name, kspace if name == "k.npy" else np.moveaxis(kspace, 0, -1)[:, :, None])
    assert run(f"reconstruct {name} --operator fourier --lam 0.002 -o x.npy")[0] == 0
    assert relative(np.abs(load("x.npy")), IMAGE) < 0.1


def test_colour_and_plot(run, rng):
    truth = np.stack([IMAGE, IMAGE.T, 0.5 + 0 * IMAGE], axis=-1) * 0.6 + 0.2
    save("in.png", truth + 0.05 * rng.standard_normal(truth.shape), colour=True, span=(0, 1))
    assert run("reconstruct in.png --operator identity --lam 0.04 -o out.png --plot")[0] == 0
    assert relative(load("out.png"), truth) < 0.6 * relative(load("in.png"), truth)
    assert load("out.plot.png").ndim == 3


@pytest.mark.parametrize(
    "flags, code, cause",
    [
        ("-o image.npy", 2, "one of the inputs"),
        ("--mask mask.png -o mask.png", 2, "one of the inputs"),
        ("-o nowhere/x.npy", 2, "no folder"),
        ("-o x.jpg", 2, "extension"),
        ("-o x.npy --lam -1", 2, "lam"),
        ("-o x.npy --lam 1 --sigma 1", 2, "not allowed"),
        ("-o x.npy --rows 3", 2, "only with --matrix"),
        ("-o x.npy --spacing 1,1,1", 2, "spacing has length 3"),
        ("-o x.npy --spacing 1,1 --prior l1", 2, "only with --prior tv"),
        ("-o x.npy --background 2", 2, "only with --noise poisson"),
        ("-o x.npy --weights -1", 2, "negative"),
        ("-o x.npy --noise poisson --method pdncg", 2, "cannot honour"),
        ("-o x.npy --channel-axis 2", 2, "--channel-axis is 2"),
        ("-o x.npy --mask absent.npy", 2, "not a file"),
        ("-o x.npy --stack-axis 0", 2, ".zarr"),
        ("-o x.npy --device cuda:63", 4, "cuda:63"),
    ],
)
def test_errors_are_one_line_and_come_before_any_work(run, monkeypatch, flags, code, cause):
    monkeypatch.setattr(norm, "admm_pass", None)
    found, out, err = run(f"reconstruct image.npy --operator identity {flags}")
    assert (found, out, err.count("\n")) == (code, "", 1) and cause in err
    np.testing.assert_array_equal(load("image.npy"), IMAGE)


def test_an_unfinished_run_still_saves(run, monkeypatch):
    line = "reconstruct image.npy --operator identity --lam 0.01 --tol 1e-14 --method admm"
    assert run(f"{line} --max-iter 9 -o short.npy")[0] == 3

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(split.Split, "last_movement", interrupt)
    assert run(f"{line} -o stopped.npy")[0] == 130
    assert max(relative(load(name), IMAGE) for name in ("short.npy", "stopped.npy")) < 0.2


def test_selftest_reports_a_failure(run, monkeypatch):
    monkeypatch.setattr("gpucs.selftest.solves.SOLVES", {"broken": lambda device: 1 / 0})
    code, out, _ = run("selftest --device cpu")
    assert code == 1 and "FAIL solve broken" in out and "ZeroDivisionError" in out


@pytest.mark.parametrize(
    "flags, options",
    [
        ("--weights w.npy", {"weights": 1 + IMAGE}),
        ("--noise poisson --background 0.1", {"noise": "poisson", "background": 0.1}),
        ("--noise poisson --background w.npy", {"noise": "poisson", "background": 1 + IMAGE}),
        ("--spacing 3,inf", {"spacing": (3, np.inf)}),
        ("--channel-axis 0", {"channel_axis": 0}),
        (
            "--prior wavelet --undecimated --nonneg",
            {"transform": ops.Wavelet((32, 32), undecimated=True), "nonneg": True},
        ),
    ],
)
def test_each_model_has_a_flag(run, flags, options):
    save("w.npy", 1 + IMAGE)
    assert run(f"reconstruct image.npy --operator identity --lam 0.05 {flags} -o x.npy")[0] == 0
    call = gpucs.analysis if "transform" in options else gpucs.tv
    np.testing.assert_allclose(
        load("x.npy"), call(ops.Identity((32, 32)), IMAGE, 0.05, **options).x, atol=1e-5
    )


@pytest.mark.parametrize("layout", ["grid", "list"])
def test_weights_for_k_space_and_a_real_image(run, layout, rng):
    A, w = ops.PartialFourier(MASK, centered=True), rng.uniform(1, 2, MASK.shape)
    save("k.npy", on_grid(A @ IMAGE, MASK))
    save("w.npy", w if layout == "grid" else w[MASK])
    assert (
        run("reconstruct k.npy --operator fourier --weights w.npy --real --lam 0.01 -o x.npy")[0]
        == 0
    )
    expected = gpucs.tv(A, A @ IMAGE, 0.01, weights=w[MASK], real=True).x
    np.testing.assert_allclose(load("x.npy"), expected, atol=1e-5)


def test_joint_colour_through_a_mask(run):
    save("in.png", np.stack([IMAGE, IMAGE.T, 1 - IMAGE], axis=-1), colour=True, span=(0, 1))
    line = "reconstruct in.png --operator identity --mask mask.png --channel-axis -1 --lam 0.02"
    code, out, _ = run(f"{line} --json -o x.npy")
    known = np.stack([MASK] * 3, axis=-1)
    expected = gpucs.tv(ops.Mask(known), load("in.png")[known], 0.02, channel_axis=2)
    assert code == 0 and json.loads(out)["converged"] is True and load("x.npy").shape == (32, 32, 3)
    assert json.loads(out)["objective"] == pytest.approx(expected.objective, rel=1e-3)


def test_each_instrument_s_example_in_the_help_is_a_valid_command(capsys):
    with pytest.raises(SystemExit):
        arguments.parse(["reconstruct", "--help"])
    text = capsys.readouterr().out.replace("\\\n", "")
    examples = re.findall(r"^ +gpucs (reconstruct .*)", text, re.MULTILINE)
    assert len(examples) >= 4
    for example in examples:
        flags.check_flags(arguments.parse(example.split()))
