"""A user's subclass is tested once, in its products and in what it declares."""

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops

M = np.random.default_rng(0).standard_normal((20, 12))
B = M @ np.repeat([0.0, 1.0, -1.0], 4)


class Own(ops.Operator):
    ishape, oshape = (12,), (20,)

    def __init__(self, **changes):
        self.__dict__.update(changes)

    def forward(self, x):
        return M @ x

    def adjoint(self, y):
        return M.T @ y


def spoiling(x):
    out = M @ x
    x *= 2
    return out


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"adjoint": lambda y: 1.1 * M.T @ y}, "adjoint of A is wrong"),
        ({"adjoint": lambda y: np.linalg.pinv(M) @ y}, "adjoint of A is wrong"),
        ({"forward": lambda x: (M @ x)[:-1]}, "shape"),
        ({"forward": lambda x: M @ x * np.nan}, "NaN"),
        ({"forward": lambda x: M @ x * 1j}, "is_complex"),
        ({"forward": spoiling}, "changes its input"),
        ({"norm": 1.0}, "declares norm"),
        ({"tight": 20.0}, "declares tight"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: ops.Identity((20,)) @ A])
def test_a_faulty_subclass_is_refused_even_inside_a_product(changes, words, wrap):
    with pytest.raises(ValueError, match=words):
        gpucs.tv(wrap(Own(**changes)), B, 0.1)


@pytest.mark.parametrize("solve", [gpucs.tv, gpucs.lasso])
def test_a_sound_subclass_solves_like_its_matrix(solve):
    own, dense = solve(Own(), B, 0.1, tol=1e-7), solve(M, B, 0.1, tol=1e-7)
    assert own.converged and own.objective == pytest.approx(dense.objective, rel=2e-7)


def test_a_transform_is_tested_too():
    with pytest.raises(ValueError, match="adjoint of transform is wrong"):
        gpucs.analysis(M, B, 0.1, transform=Own(adjoint=lambda y: 1.1 * M.T @ y))
