"""Each guard in proof.py is needed: without it, one of these dual points proves a false bound.

Each case knows its optimum in closed form, and offers a dual point that claims a little more.
"""

import ast
import copy
import inspect
import math
from types import SimpleNamespace

import numpy as np
import pytest

from gpucs import operators as ops
from gpucs.api.layout import grid_for
from gpucs.operators.gradient import Differences
from gpucs.priors.prior import norm_prior
from gpucs.problems.analysis import Analysis
from gpucs.problems.certificate import proof
from gpucs.problems.certificate.duals import Duals
from gpucs.problems.misfits import Squares
from gpucs.problems.norms import Norms

COARSE = 1e-6  # the rounding that some operators here declare, so that its effects can be seen


class Dense(ops.Operator):
    """A matrix on arrays of `shape`, whose adjoint is too large by the share `error`."""

    def __init__(self, M, shape=None, rounding=2.0**-52, tight=None, error=0.0):
        self.M, self.rounding, self.tight, self.error = M, rounding, tight, error
        self.ishape, self.oshape = shape or M.shape[1:], M.shape[:1]

    def forward(self, x):
        return self.M @ x.ravel()

    def adjoint(self, y):
        return (self.M.T @ y * (1 + self.error)).reshape(self.ishape)


def bound(module, A, b, lam, prior, x, y, fields, back_projection=None):
    problem = Analysis(A, Squares(b), b.dtype, prior)
    back_projection = A.adjoint(y) if back_projection is None else back_projection
    found = module.prove(problem.given, prior, x, Duals(y, fields), back_projection)
    return 0.0 if found is None else problem.misfit.bound(y, lam, *found)


# Two unknowns under an ℓ1 prior. Columns that nearly cancel make x large beside b.
M = np.array([[1.0, -1.0], [1.0, -0.99]])
X, LAM = np.array([3.0, 2.99]), 1e-7


def designed(weights):
    """The b for which X is the optimum, and the objective there."""
    y = np.linalg.solve(M.T, weights)
    return M @ X + LAM * y, LAM**2 * (y @ y) / 2 + LAM * (weights @ X)


def l1(tight, x, more, hidden=False, rounding=COARSE, error=0.0):
    """Aᴴy is too large by the share `more`. If that is `hidden`, rounding has taken it away."""

    def case(module):
        g = np.ones(2)
        b, optimum = designed(g)
        T = Dense(np.eye(2), rounding=max(error, 2.0**-52), tight=tight, error=error)
        y, A = np.linalg.solve(M.T, g * (1 + more)), Dense(M, rounding=rounding)
        return bound(module, A, b, LAM, norm_prior(T), x, y, (g,), g if hidden else None), optimum

    return case


def wrong_side_of_a_box(module):
    g = np.ones(2)
    b, optimum = designed(g)
    prior, y = norm_prior(ops.Identity(2), nonneg=True), np.linalg.solve(M.T, 2 * g)
    return bound(module, Dense(M), b, LAM, prior, X, y, (g, g)), optimum


def lasso(weights, x, more, hidden=False):
    """The second entry of Aᴴy is too large by `more`."""

    def case(module):
        b, optimum = designed(np.array(weights))
        y = np.linalg.solve(M.T, np.add(weights, more if not math.isnan(more[1]) else 0))
        given = proof.Given(Dense(M, rounding=COARSE), abs(b).max())
        back_projection = np.add(weights, (0, 0) if hidden else more)
        found = module.prove_lasso(given, Norms(), np.array(weights), False, x, y, back_projection)
        return 0.0 if found is None else Squares(b).bound(y, LAM, *found), optimum

    return case


def frames(count, lean, near, rounding=2.0**-52):
    """Each free frame is a step on a pedestal, and y leans that way. x is `near` it, or zero."""

    def case(module):
        _, stencil = grid_for((count, 8), False, (math.inf, 1), None)
        step, lam = np.tile(np.repeat([0.0, 1.0], 4), count), 0.4
        b, y = 1e4 + step, step / 2 - 0.25
        g = np.zeros(stencil.field_shape)
        g[-1] = -np.cumsum(y.reshape(stencil.shape), axis=-1)
        A = Dense(np.eye(b.size), stencil.shape, rounding, tight=1.0)
        x, prior = b.reshape(stencil.shape) * near, norm_prior(Differences(stencil))
        return bound(module, A, b, lam, prior, x, y + lean, (g,)), 0.36 * count

    return case


def faint_means(count, general):
    """A constant x fits b exactly, through rows in tiny units."""

    def case(module):
        differences = np.diff(np.eye(8), axis=0)
        _, stencil = grid_for((count, 8), False, (math.inf, 1), None)
        rows = np.kron(np.eye(count), np.vstack([differences, 2.0**-60 * np.eye(1, 8)]))
        b, A = np.tile(np.eye(8)[-1], count), Dense(rows, stencil.shape)
        T = Dense(differences) if general else Differences(stencil)
        x, g = np.zeros(stencil.shape), np.zeros(T.oshape)
        return bound(module, A, b, 1.0, norm_prior(T), x, b.copy(), (g,)), 0.0

    return case


CASES = {
    "a residual that a term absorbs": l1(1.0, X, 1e-2),
    "a residual that nothing absorbs": l1(None, 0 * X, 1.0),
    "one just within the rounding": l1(None, X, 1e-2),
    "the rounding of Aᴴy": l1(1.0, X, 1e-4, hidden=True),
    "the same with no absorber": l1(None, X, 1e-4, hidden=True),
    "the rounding of Tᴴg": l1(1.0, X, COARSE, rounding=2.0**-52, error=COARSE),
    "the rounding of b, far from the optimum": l1(1.0, 0 * X, COARSE, hidden=True),
    "the wrong side of a box": wrong_side_of_a_box,
    "a mean that y leans on": frames(1, 1e-3, near=False),
    "the same in two frames": frames(2, 1e-3, near=False),
    "a lean just within the rounding": frames(2, 25 * COARSE, near=True, rounding=COARSE),
    "faint rows in two frames": faint_means(2, general=False),
    "a faint mean with no absorber": faint_means(1, general=True),
    "lasso: a free column": lasso((1.0, 0.0), 0 * X, (0, 1.0)),
    "lasso: one just within the rounding": lasso((1.0, 0.0), X, (0, 1e-2)),
    "lasso: the rounding of Aᴴy": lasso((1.0, 0.0), X, (0, 1e-4), hidden=True),
    "lasso: the rounding of b": lasso((1.0, 1.0), 0 * X, (COARSE, COARSE), hidden=True),
    "lasso: NaN": lasso((1.0, 1.0), X, (0, math.nan)),
}


def is_true(case, module):
    found, optimum = case(module)
    return found <= optimum * (1 + 1e-10)


@pytest.mark.parametrize("name", CASES)
def test_the_proof_is_not_deceived(name):
    assert is_true(CASES[name], proof)


@pytest.mark.parametrize(
    "case",
    [l1(1.0, X, 0.0), l1(None, X, 0.0), lasso((1.0, 0.0), X, (0, 0)), frames(2, 0.0, near=True)],
)
def test_the_same_points_prove_the_optimum_when_they_are_honest(case):
    found, optimum = case(proof)
    assert optimum * (1 - 5e-3) < found <= optimum * (1 + 1e-10)


def replacement(node):
    """What stands in the place of a guard that has been removed, or None if this is not one."""
    if isinstance(node, ast.AugAssign):
        return "pass"
    if isinstance(node, ast.If) and ast.unparse(node.body) in ("return None", "return False"):
        return "pass"
    if isinstance(node, ast.Return) and ast.unparse(node).startswith("return _is_within("):
        return "return True"
    return None


TREE = ast.parse(inspect.getsource(proof))
GUARDS = sorted(node.lineno for node in ast.walk(TREE) if replacement(node))


def without(line):
    """The module proof.py without the guard on this line."""

    class Remover(ast.NodeTransformer):
        def visit(self, node):
            if replacement(node) and node.lineno == line:
                return ast.parse(replacement(node)).body[0]
            return self.generic_visit(node)

    names = {"__name__": proof.__name__}
    exec(compile(Remover().visit(copy.deepcopy(TREE)), proof.__file__, "exec"), names)
    return SimpleNamespace(**names)


def test_the_guards_are_found():
    assert len(GUARDS) >= 18 and all(is_true(case, without(0)) for case in CASES.values())


@pytest.mark.parametrize("line", GUARDS)
def test_the_loss_of_a_guard_is_caught(line):
    assert not all(is_true(case, without(line)) for case in CASES.values())
