"""Reading a dense matrix, against NumPy's indexing and products."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpucs.primitives import columns

sides, seeds = st.integers(1, 40), st.integers(0, 99)


def draw(rng, shape, dtype):
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary if dtype == "D" else real).astype(dtype)


@given(sides, sides, st.integers(0, 1), st.sampled_from("fdD"), seeds)
def test_one_pass_gives_squares_and_a_product(height, width, axis, dtype, seed):
    rng = np.random.default_rng(seed)
    matrix = draw(rng, (height, width), dtype)
    wide, y = np.moveaxis(matrix.astype("D"), axis, 1), rng.standard_normal(matrix.shape[axis])
    squares, product = columns.squares_and_product(matrix, axis, y)
    np.testing.assert_allclose(squares, np.linalg.norm(wide, axis=1) ** 2, rtol=1e-13)
    np.testing.assert_allclose(product, wide.real @ y, atol=1e-13)

    indices = rng.integers(len(wide), size=7)
    columns.gather(
        matrix, indices, 1 - axis, out := np.empty((7, y.size), np.result_type(dtype, "d"))
    )
    np.testing.assert_array_equal(out, wide[indices])


@given(sides, st.integers(0, 9), st.sampled_from("dD"), seeds)
def test_a_square_at_the_start_of_longer_rows(size, spare, dtype, seed):
    rng = np.random.default_rng(seed)
    rows = draw(rng, (size, size + spare), dtype)
    weights = draw(rng, (size,), dtype) * (rng.random(size) < 0.5)
    np.testing.assert_allclose(
        columns.combination(rows, weights), weights @ rows[:, :size], atol=1e-13
    )
    kept = np.flatnonzero(weights)
    np.testing.assert_array_equal(columns.submatrix(rows, kept), rows[np.ix_(kept, kept)])
