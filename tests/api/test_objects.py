"""Tables and operators as users have them."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import LinearOperator

import gpucs

M = np.random.default_rng(0).standard_normal((20, 12))
C, B = M + 1j * M[::-1], M[:, 2] - M[:, 7]


def objective(A, b):
    return pytest.approx(gpucs.lasso(A, b, 0.3).objective, rel=1e-5)


def test_a_data_frame_of_mixed_columns():
    frame = pd.DataFrame(M).assign(flag=B > 0, count=pd.array(range(20), "Int64"))
    assert objective(frame, pd.Series(B)) == objective(np.c_[M, B > 0, range(20)], B).expected
    with pytest.raises(ValueError, match="column 'site'.*get_dummies"):
        gpucs.lasso(frame.assign(site="north"), B, 0.3)


def test_an_adjoint_that_keeps_the_real_part_makes_x_real():
    result = gpucs.lasso(LinearOperator(C.shape, C.dot, lambda y: (y @ C.conj()).real), B, 0.3)
    assert result.x.dtype == float
    assert result.objective == objective(np.r_[C.real, C.imag], np.r_[B, 0 * B])


def test_an_operator_that_takes_only_complex_input():
    def forward(x):
        return np.matmul(C, x, out=np.empty(20, x.dtype))

    A = LinearOperator(C.shape, forward, C.conj().T.dot, dtype=complex)
    assert gpucs.lasso(A, B, 0.3).objective == objective(C, B)


def test_a_slip_in_a_product_surfaces_as_itself():
    with pytest.raises(AttributeError, match="ravl"):
        gpucs.lasso(LinearOperator(M.shape, lambda x: M @ x.ravl(), M.T.dot, dtype=float), B, 0.3)


@pytest.mark.parametrize("arguments", [(M, 0.1), (M, "auto"), (M, M, 0.1)])
def test_a_picture_in_the_place_of_an_operator(arguments):
    with pytest.raises(ValueError, match="Identity"):
        gpucs.tv(*arguments)
