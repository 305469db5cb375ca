"""What holds for every operator. To test a new one, list it here."""

import pickle
import threading
import time
from functools import partial

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from gpucs import operators as ops
from gpucs.backend import select, threads, to_host
from gpucs.operators.gradient import Differences
from gpucs.operators.views import Moved
from gpucs.primitives import sparse_rows
from gpucs.primitives.stencil import Stencil
from tests.reference import dense, gradient_blocks

RNG = np.random.default_rng(0)
MASK, SQUARE = RNG.random((5, 6)) < 0.5, RNG.random((4, 8)) < 0.5
M, KERNEL = RNG.standard_normal((7, 30)), RNG.standard_normal((3, 2))
C, MAPS = M + 1j * M[::-1], RNG.standard_normal((3, 5, 6)) * np.exp(1j * RNG.random((3, 5, 6)))
ROOTS = RNG.uniform(0.5, 2, MASK.sum())
FRAMES, COORDS, ANGLES = (
    RNG.random((2, 5, 6)) < 0.5,
    RNG.uniform(-3, 3, (2, 4, 2)),
    RNG.random(4) * 6,
)


def centred(x):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, axes), norm="ortho"), axes)


def by_sequency(n):
    rows = scipy.linalg.hadamard(n) / np.sqrt(n)
    return rows[np.argsort((np.diff(rows) != 0).sum(axis=1))]


def dct(x):
    return scipy.fft.dctn(x, norm="ortho")[MASK]


# Each operator, with its definition where there is one to compare with.
OPERATORS = {
    "identity": (ops.Identity((3, 4)), lambda x: x),
    "mask": (ops.Mask(MASK), lambda x: x[MASK]),
    "dct": (ops.PartialDCT(MASK), dct),
    "fourier": (ops.PartialFourier(MASK), lambda x: np.fft.fft2(x, norm="ortho")[MASK]),
    "centred": (ops.PartialFourier(MASK, centered=True), lambda x: centred(x)[MASK]),
    "walsh": (ops.PartialWalsh(SQUARE), lambda x: (by_sequency(4) @ x @ by_sequency(8).T)[SQUARE]),
    "hadamard": (
        ops.PartialWalsh(SQUARE, order="natural"),
        lambda x: (scipy.linalg.hadamard(32) @ x.ravel())[SQUARE.ravel()] / 32**0.5,
    ),
    "blur": (
        ops.Convolution(KERNEL, (5, 6)),
        lambda x: scipy.ndimage.convolve(x, KERNEL, mode="wrap"),
    ),
    "complex blur": (
        ops.Convolution(1j * KERNEL, (5, 6)),
        lambda x: 1j * scipy.ndimage.convolve(x, KERNEL, mode="wrap"),
    ),
    "gradient": (
        ops.Gradient((2, 3, 4)),
        lambda x: np.vstack(gradient_blocks((2, 3, 4))) @ x.ravel(),
    ),
    "periodic": (ops.Gradient((5, 6), True), lambda x: [np.roll(x, -1, a) - x for a in (0, 1)]),
    "dense": (ops.as_operator(M), lambda x: M @ x),
    "fortran": (ops.as_operator(np.asfortranarray(C)), lambda x: C @ x),
    "csr": (ops.as_operator(sp.csr_array(C)), lambda x: C @ x),
    "csc": (ops.as_operator(sp.csc_matrix(M)), lambda x: M @ x),
    "wavelet": (ops.Wavelet((5, 9), "db2", levels=2), None),
    "biorthogonal": (ops.Wavelet(19, "bior2.2"), None),
    "undecimated": (ops.Wavelet((5, 6), "db2", levels=2, undecimated=True), None),
    "gabor": (ops.Gabor(21, window=8, hop=2, channels=12), None),
    "sense": (ops.Sense(MAPS, MASK), lambda x: centred(MAPS * x)[:, MASK]),
    "lines": (ops.Sense(MAPS, MASK[0]), lambda x: centred(MAPS * x)[..., MASK[0]]),
    "frames": (ops.Sense(MAPS, FRAMES), lambda x: centred(MAPS[:, None] * x)[:, FRAMES]),
    "trajectory": (ops.NonuniformFourier(COORDS, (5, 6)), None),
    "coils on a trajectory": (ops.Sense(MAPS, coords=COORDS), None),
    "parallel rays": (ops.Radon((2, 4, 5), ANGLES, 6, center=2.2), None),
    "cone": (
        ops.ConeBeam((3, 5, 4), ANGLES, (5, 7), source_distance=7, center=(1.6, 3.2), elevation=1),
        None,
    ),
    "fan": (ops.Radon((5, 4), ANGLES, 9, detector_size=0.7, source_distance=6), None),
    **{
        f"blur, {mode}": (
            ops.Convolution(KERNEL, (5, 7), mode),
            partial(scipy.ndimage.convolve, weights=KERNEL, mode=mode),
        )
        for mode in ("constant", "reflect")
    },
    "blur, valid": (
        ops.Convolution(1j * KERNEL, (5, 7), "valid"),
        lambda x: scipy.signal.convolve(x, 1j * KERNEL, "valid"),
    ),
    "small blocks": (
        ops.BlockDiagonal([M, M[:2, :3]]),
        lambda x: sp.block_diag([M, M[:2, :3]]) @ x,
    ),
    "blocks": (
        ops.BlockDiagonal([C, ops.PartialDCT(MASK)]),
        lambda x: [*C @ x[:30], *dct(x[30:].reshape(5, 6))],
    ),
    "product": (M @ ops.Identity((5, 6)), lambda x: M @ x.ravel()),
    "sparse product": (ops.Identity(7) @ sp.csr_array(M), lambda x: M @ x),
    "after tight": (ops.Identity(MASK.sum()) @ ops.PartialDCT(MASK), dct),
    "scaled": (ops.PartialDCT(MASK) * 2j / 4, lambda x: 0.5j * dct(x)),
    "difference": (ops.as_operator(M) - C, lambda x: (M - C) @ x),
    "adjoint": (ops.as_operator(C).H, lambda x: C.conj().T @ x),
    "vstack": (
        ops.vstack([ops.PartialDCT(MASK), 2 * ops.Identity((5, 6))]),
        lambda x: [*dct(x), *2 * x.ravel()],
    ),
    "weighted dct": (ops.PartialDCT(MASK).weighted(ROOTS), lambda x: ROOTS * dct(x)),
    "weighted k-space": (
        ops.PartialFourier(MASK, True).weighted(ROOTS),
        lambda x: ROOTS * centred(x)[MASK],
    ),
    "weighted pixels": (ops.Identity((3, 2)).weighted(abs(KERNEL)), lambda x: abs(KERNEL) * x),
    "weighted csc": (
        ops.as_operator(sp.csc_array(C)).weighted(ROOTS[:7]),
        lambda x: ROOTS[:7] * (C @ x),
    ),
    "weighted coils": (
        ops.Sense(MAPS, MASK).weighted(np.stack([ROOTS] * 3)),
        lambda x: ROOTS * centred(MAPS * x)[:, MASK],
    ),
    "moved": (Moved(ops.PartialDCT(MASK), 1, 0), lambda x: dct(x.T)),
    "channels": (
        Differences(Stencil((2, 3, 4), channelled=True, spacing=(0.5, 4.0))),
        lambda x: np.vstack(gradient_blocks((2, 3, 4))[1:]) @ x.ravel() / np.repeat([0.5, 4], 24),
    ),
    "hstack": (ops.hstack([M, C]), lambda x: np.hstack([M, C]) @ x),
}


@pytest.fixture(params=OPERATORS)
def A(request):
    return OPERATORS[request.param][0]


def matrix(A):
    return dense(lambda x: A @ x, A.ishape)


@pytest.mark.parametrize("name", [name for name, (_, rule) in OPERATORS.items() if rule])
def test_follows_its_definition(name):
    A, rule = OPERATORS[name]
    np.testing.assert_allclose(matrix(A), dense(rule, A.ishape), atol=1e-12)


def test_adjoint_is_the_conjugate_transpose(A):
    np.testing.assert_allclose(matrix(A.H), matrix(A).conj().T, atol=1e-12)


@pytest.mark.parametrize("dtype", "fdFD")
def test_keeps_precision_layout_and_its_input(A, dtype, device, rng):
    place = select(device)
    for operator in (A, A.H):
        x = rng.standard_normal((2, *operator.ishape))
        x = (x[0] + 1j * x[1] if dtype in "FD" else x[0]).astype(dtype)
        with place.active():
            given = place.put(x.copy())
            out = operator.forward(given)
            assert out.shape == operator.oshape and out.flags.c_contiguous
            assert out.dtype == (np.result_type(dtype, "F") if A.is_complex else dtype)
            np.testing.assert_allclose(
                to_host(out).ravel(), matrix(operator) @ x.ravel(), atol=1e-4
            )
            out *= 0
        np.testing.assert_array_equal(to_host(given), x)


def test_a_direct_product_takes_an_input_with_strides(A, rng):
    for product, shape in ((A.forward, A.ishape), (A.adjoint, A.oshape), (A.normal, A.ishape)):
        strided = rng.standard_normal((*shape, 2))[..., 0]
        np.testing.assert_allclose(product(strided), product(strided.copy()), atol=1e-12)


def test_what_it_declares_is_true(A):
    entries, like = matrix(A), np.zeros(1)
    gram = entries.conj().T @ entries
    assert A.norm is None or np.linalg.norm(entries, 2) <= A.norm * (1 + 1e-12)
    if A.tight is not None:
        np.testing.assert_allclose(gram, A.tight * np.eye(len(gram)), atol=1e-12)
    if A.basis is not None:
        U = dense(lambda x: A.basis.forward(x, x.ndim), A.ishape)
        expected = np.diag(A.eigenvalues(like).ravel())
        np.testing.assert_allclose(U @ gram @ U.conj().T, expected, atol=1e-12)


def test_rows_pickle_and_scipy(A):
    keep = np.arange(A.shape[0]) % 3 > 0
    np.testing.assert_allclose(matrix(A.rows(keep)), matrix(A)[keep], atol=1e-12)
    exported = pickle.loads(pickle.dumps(A)).to_scipy()
    np.testing.assert_allclose(exported @ np.eye(A.shape[1]), matrix(A), atol=1e-12)
    np.testing.assert_allclose(exported.H @ np.eye(A.shape[0]), matrix(A).conj().T, atol=1e-12)


@given(
    st.lists(st.integers(2, 12), min_size=1, max_size=3), st.sampled_from(["haar", "db3", "sym4"])
)
def test_orthogonal_transforms_are_tight_at_any_shape(shape, name):
    x, everything = np.random.default_rng(0).standard_normal(shape), np.ones(shape, bool)
    tight = ops.Wavelet(shape, name, levels=1), ops.PartialFourier(everything, centered=True)
    shifting = ops.Wavelet(shape, name, levels=(min(shape) - 1).bit_length(), undecimated=True)
    for T in (
        *tight,
        shifting,
        ops.PartialDCT(everything),
        ops.Gabor(x.size, 8) @ ops.Identity(shape),
    ):
        np.testing.assert_allclose(T.H @ (T @ x), x, atol=1e-10)


@pytest.mark.parametrize("shape", [(2400,), (16, 24), (8, 12, 16)], ids=str)
@pytest.mark.parametrize("name", ["haar", "db4", "bior2.2"])
def test_wavelet_is_that_of_pywavelets(shape, name, rng):
    import pywt

    x = rng.standard_normal(shape)
    theirs = pywt.dwtn(x, name, "periodization")
    theirs = pywt.coeffs_to_array([theirs.pop("a" * len(shape)), theirs])[0]
    np.testing.assert_allclose(ops.Wavelet(shape, name, levels=1) @ x, theirs, atol=1e-12)


@pytest.mark.parametrize("shape", [(48,), (16, 24), (8, 12, 16)], ids=str)
def test_undecimated_bands_are_those_of_pywavelets_up_to_a_shift(shape, rng):
    import pywt

    x, W = rng.standard_normal(shape), ops.Wavelet(shape, "db2", levels=2, undecimated=True)
    smooth, *levels = pywt.swtn(x, "db2", 2, trim_approx=True, norm=True)
    theirs = [smooth, *(band for level in levels for band in level.values())]
    ours, theirs = (sorted(sorted(band.ravel()) for band in bands) for bands in (W @ x, theirs))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    np.testing.assert_allclose(W @ np.roll(x, 3, 0), np.roll(W @ x, 3, 1), atol=1e-12)


def test_threads_share_the_parts_of_a_stack(monkeypatch, rng):
    blurs = [ops.Convolution(rng.random((3, 3)), (128, 128)) for _ in range(6)]
    x, seen, forward = rng.random((128, 128)), set(), ops.Convolution.forward
    expected = np.concatenate([(A @ x).ravel() for A in blurs])

    def slow(A, x):
        seen.add(threading.get_ident())
        time.sleep(0.02)
        return forward(A, x)

    monkeypatch.setattr(ops.Convolution, "forward", slow)
    with threads.limited(3):
        np.testing.assert_array_equal(ops.vstack(blurs) @ x, expected)
        assert len(seen) > 1
        foreign = ops.vstack([A.to_scipy() for A in blurs])  # which may not be safe to share
        seen.clear()
        np.testing.assert_array_equal(foreign @ x, expected)
        assert len(seen) == 1


def test_a_large_single_precision_matrix_multiplies_in_double(rng):
    entries = rng.standard_normal((1100, 1000)).astype("f4")
    for A, wide in (
        (ops.as_operator(entries), entries.astype(float)),
        (ops.as_operator(entries).H, entries.T.astype(float)),
    ):
        x = rng.standard_normal(A.ishape)
        np.testing.assert_allclose(A @ x, wide @ x, atol=1e-11)


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: ops.PartialDCT([0, 2, 5]), "booleans"),
        (lambda: ops.Mask(np.zeros(4, bool)), "selects nothing"),
        (lambda: ops.PartialWalsh(MASK), "power of two"),
        (lambda: ops.Convolution(np.ones((9, 9)), (5, 6)), "does not fit"),
        (lambda: ops.Wavelet((8, 8), "nope"), "pywt.wavelist"),
        (lambda: ops.Wavelet((8, 8), levels=9), "levels"),
        (lambda: ops.Gabor(64, window=10, hop=4), "multiple of hop"),
        (lambda: ops.Sense(MAPS, MASK.T), "maps has shape"),
        (lambda: ops.PartialDCT(MASK) @ np.ones((6, 5)), r"shape \(6, 5\)"),
        (lambda: ops.PartialDCT(MASK) @ ops.Identity(7), "Cannot compose"),
        (lambda: ops.Identity(3) + ops.Identity(4), "Cannot add"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix])
def test_threads_share_a_sparse_product(form, dtype, monkeypatch, rng):
    monkeypatch.setattr(sparse_rows, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(threads, "GRAIN", 2)
    entries = rng.standard_normal((40, 30)) * (rng.random((40, 30)) < 0.3) * (np.arange(30) % 7 > 0)
    entries = (entries * (1 + 2j if dtype in "FD" else 1)).astype(dtype)
    A, x, y = ops.as_operator(form(entries)), entries[0] + 1, entries[:, 1] + 1
    with threads.limited(3):
        np.testing.assert_allclose(A @ x, entries @ x, atol=1e-4)
        np.testing.assert_allclose(A.H @ y, entries.conj().T @ y, atol=1e-4)
