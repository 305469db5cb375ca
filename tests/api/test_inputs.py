"""Every call takes input in the same forms, and refuses the same faults by name."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpucs
from gpucs import operators as ops
from tests.reference import assert_certified, dense, spikes, total_variation

A, B, LAM = spikes(np.random.default_rng(3), 16, 24)
CALLS = {
    "lasso": lambda A, b, **k: gpucs.lasso(A, b, **{"lam": LAM, **k}),
    "lasso_path": lambda A, b, lam=LAM, **k: gpucs.lasso_path(A, b, [lam], **k)[0],
    "tv": lambda A, b, **k: gpucs.tv(A, b, **{"lam": LAM, "shape": (4, 6), **k}),
    "analysis": lambda A, b, **k: gpucs.analysis(
        A, b, **{"lam": LAM, **k}, transform=ops.Wavelet(24)
    ),
    "augmented": lambda A, b, lam=1.0, **k: gpucs.augmented(A, b, tau=lam, **k),
}


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


@pytest.fixture(scope="module")
def peers():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they remark on a CuPy that has no GPU
        import pylops
        import sigpy
    return pylops, sigpy


def frozen(array):
    return np.broadcast_to(array, array.shape)


def test_forms(call, peers):
    pylops, sigpy = peers
    expected = call(A, B, tol=1e-6).objective
    for form in (
        (A.tolist(), B[:, None].tolist()),
        (frozen(A), frozen(B[None])),
        (np.repeat(A, 2, axis=0)[::2], np.ma.array(B)),
        (A.astype(">f8", order="F"), B.astype(">f8")),
        (sp.lil_array(A), B),
        (aslinearoperator(A), B),
        (pylops.MatrixMult(A), B),
        (sigpy.linop.MatMul((24, 1), A), B),
    ):
        assert np.isclose(call(*form, tol=1e-6).objective, expected, rtol=1e-5)


def test_precision_follows_the_input_unless_named(call):
    single = A.astype("f4"), B.astype("f4")
    assert call(*single).x.dtype == call(A, B, dtype="float32").x.dtype == np.float32
    assert call(*single, dtype=float).x.dtype == call(A, single[1]).x.dtype == np.float64
    assert call((A > 0).astype("u1"), (B > 0).astype("u1"), tol=1e-2).x.dtype == np.float64


def spoilt(array, value):
    return np.where(array == array.flat[2], value, array)


@pytest.mark.parametrize(
    "arguments, options, cause",
    [
        ((A, spoilt(B, np.nan)), {}, r"b must be finite.*index \[2\]"),
        ((spoilt(A, np.inf), B), {}, "A must be finite.*column 2"),
        ((spoilt(A, np.nan).astype("f").T.copy().T, B * 0), {}, "A must be finite"),
        ((spoilt(A, np.inf), B * 1j), {}, "A must be finite"),
        ((sp.csr_array(spoilt(A, np.nan)), B), {}, "A must be finite"),
        ((A, np.ma.masked_less(B, 0)), {}, "b is a masked array"),
        ((A, B[1:]), {}, r"b has shape \(15,\)"),
        ((A, []), {}, "b is empty"),
        ((A, ["a"] * 16), {}, "b has dtype"),
        (([[1, 2], [3]], B), {}, "A is not a rectangular"),
        ((B, B), {}, "A has shape"),
        ((np.sin, B), {}, "A is a function"),
        ((LinearOperator(A.shape, A.dot), B), {}, "no adjoint"),
        ((LinearOperator(A.shape, A.dot, lambda y: 1.001 * y @ A), B), {}, "adjoint of A is wrong"),
        ((A, B), {"lam": -1}, "lam|tau"),
        ((A, B), {"tol": 0}, "tol"),
        ((A, B), {"max_iter": 2.5}, "max_iter"),
        ((A, B), {"x0": np.ones(5)}, "x0"),
        ((A, B), {"dtype": int}, "dtype"),
        ((A, B), {"device": "gpu"}, "device"),
        ((A, B), {"method": "newton"}, "choose from 'auto'"),
        ((A, B), {"maxiter": 3}, "no argument 'maxiter'"),
    ],
)
def test_refusals(call, arguments, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(*arguments, **options)


def test_options_that_do_not_go_together():
    with pytest.raises(ValueError, match="'pdncg' cannot honour nonneg"):
        CALLS["tv"](A, B, nonneg=True, method="pdncg")
    with pytest.raises(ValueError, match="'pcgm' cannot honour complex"):
        CALLS["lasso"](A, 1j * B, method="pcgm")
    with pytest.raises(ValueError, match="both were"):
        CALLS["lasso"](A, B, sigma=1)
    with pytest.raises(ValueError, match="shape is"):
        CALLS["tv"](A, B, shape=(5, 5))


def test_an_operator_that_turns_to_nan_is_named(call):
    calls = []

    def product(x):
        calls.append(1)
        return A @ x * (np.nan if len(calls) > 25 else 1)

    with pytest.raises(ValueError, match="operator A returned NaN") as caught:
        call(LinearOperator(A.shape, product, A.T.dot, dtype=float), B, tol=1e-12)
    assert caught.value.result is None or np.isfinite(caught.value.result.x).all()


def test_matvecs_counts_every_call(call):
    calls = []
    maps = [lambda v, M=M: calls.append(1) or M @ v for M in (A, A.T)]
    assert call(LinearOperator(A.shape, *maps, dtype=float), B).matvecs == len(calls)


def test_the_quirks_of_other_libraries(peers, rng):
    pylops, sigpy = peers
    image = rng.standard_normal((4, 6))
    for foreign, kind in (
        (sigpy.linop.Identity((4, 6)), "f"),  # returns its input
        (sigpy.linop.FFT((4, 6)), "c"),  # has no dtype, and narrows real input
        (pylops.signalprocessing.FFT((4, 6), real=True), "f"),  # linear over the reals only
    ):
        entries = dense(lambda x, f=foreign, k=kind: f * (x + 0j if k == "c" else x), (4, 6))
        b = entries @ image.ravel()
        result = gpucs.tv(foreign, b, 0.2, tol=1e-5)
        assert result.x.shape == (4, 6) and result.x.dtype.kind == kind
        assert_certified(result, entries, b, 0.2, total_variation((4, 6)), 1e-5)
