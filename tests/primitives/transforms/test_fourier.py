"""The host's own transforms against SciPy's."""

from unittest import mock

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from gpucs.backend import threads
from gpucs.primitives.transforms import butterflies, cosine_filter, dct, fourier

radices = st.sampled_from(butterflies.RADICES[:6]) | st.sampled_from(butterflies.RADICES)
lengths = st.lists(radices, min_size=1, max_size=3).map(np.prod).filter(lambda n: n < 3000)


def draw(shape, dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    return (real + 1j * imaginary if dtype in "FD" else real).astype(dtype)


def assert_same(ours, theirs):
    assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
    assert np.abs(ours - theirs).max() <= 8 * np.finfo(ours.dtype).eps * np.abs(theirs).max()


@given(
    st.integers(1, 35),
    lengths,
    st.sampled_from([1, 1, 2, 7, 16, 37, 64, 81]),
    st.sampled_from("fdFD"),
    st.booleans(),
    st.booleans(),
)
def test_one_axis_matches_scipy_and_stays_in_bounds(outer, n, inner, dtype, cosine, inverse):
    x, cosine = (
        draw((outer if inner == 1 else 1 + outer % 3, n, inner), dtype),
        cosine or dtype in "fd",
    )
    guarded = np.full(x.size + 200, 7, dtype)
    out = guarded[100:-100].reshape(x.shape)
    butterflies.transform(x, 1, cosine, inverse, out)
    theirs = getattr(scipy.fft, "i" * inverse + ("dct" if cosine else "fft"))
    assert_same(out, theirs(x, axis=1, norm="ortho"))
    assert (guarded[:100] == 7).all() and (guarded[-100:] == 7).all()
    butterflies.transform(x, 1, cosine, inverse, x)
    np.testing.assert_array_equal(x, out)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("shape", [(256, 130), (127, 150), (150, 127), (20, 33, 28)], ids=str)
def test_whole_images_match_scipy_on_any_threads(shape, dtype, monkeypatch):
    monkeypatch.setattr(threads, "GRAIN", 1000)
    x, options = draw(shape, dtype), {"axes": (-2, -1), "norm": "ortho"}
    assert butterflies.covers(x, -1) or butterflies.covers(x, -2)
    with threads.limited(3):
        assert_same(dct.dct(x, 2), scipy.fft.dctn(x, **options))
        assert_same(dct.idct(np.asfortranarray(x), 2, True), scipy.fft.idctn(x, **options))
        assert_same(dct.dct(x.real, 2), scipy.fft.dctn(x.real, **options))
        assert_same(fourier.forward(x, 2), scipy.fft.fftn(x, **options))
        assert_same(fourier.inverse(x, 2), scipy.fft.ifftn(x, **options))
        half = fourier.real_forward(x.real)
        assert_same(half, scipy.fft.rfftn(x.real, norm="ortho"))
        assert_same(fourier.real_inverse(half, shape), x.real)
    np.testing.assert_array_equal(x, draw(shape, dtype))


@given(
    lengths,
    st.sampled_from([(16,), (48,), (80,), (272,), (17, 16), (4, 12)]),
    st.sampled_from("fd"),
    st.booleans(),
    st.integers(1, 3),
)
def test_the_fused_filter_matches_scipy(n, others, dtype, shifted, count):
    x, offset, first, second = draw((4, n, *others), dtype)
    first, second = np.maximum(first, 0), (second > 0).astype(dtype)  # so some divisors are zero
    first += first > 0
    divisor = 0.5 * first + second
    c = (scipy.fft.dctn(x, norm="ortho") + shifted * offset) / np.where(divisor, divisor, np.inf)
    offset, first, second = map(cosine_filter.bundled, (offset, first, second))
    with threads.limited(count), mock.patch.object(threads, "GRAIN", 10):
        ours = cosine_filter.apply(x, offset if shifted else None, 0.5, first, second)
    assert_same(ours, scipy.fft.idctn(c, norm="ortho"))


@pytest.mark.parametrize("dtype, tolerance", [("f4", 3e-6), ("f8", 1e-14)])
@pytest.mark.parametrize(
    "shape", [(70, 64), (33, 135), (272, 272), (2100, 2), (1400, 3), (5, 9, 98)]
)
def test_real_rows_of_even_and_odd_length(shape, dtype, tolerance, rng):
    x = rng.standard_normal(shape).astype(dtype)
    expected = np.fft.rfft(x.astype(float), norm="ortho")
    c = np.full(expected.shape, np.nan, np.result_type(x, 1j))
    butterflies.real_rows(x, c, False)
    np.testing.assert_allclose(c, expected, atol=tolerance)
    c += 1j  # where a real row has no imaginary part, it is ignored
    butterflies.real_rows(x, c, True)
    np.testing.assert_allclose(
        x, np.fft.irfft(expected + 1j, shape[-1], norm="ortho"), atol=9 * tolerance
    )
