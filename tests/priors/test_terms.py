"""Penalties that gpucs does not have, and sums of terms, through the methods as they are."""

import json
import math

import cvxpy as cp
import numpy as np
import pytest

from gpucs import operators as ops
from gpucs.api.layout import grid_for
from gpucs.backend import namespace, select, to_host
from gpucs.balance.pareto import Pareto
from gpucs.driver import Limits, Run
from gpucs.methods import ADMM, PDNCG, NearCirculant
from gpucs.methods.imaging.automatic import Automatic
from gpucs.methods.imaging.interior_point import InteriorPoint
from gpucs.methods.imaging.taut_string import TautString
from gpucs.operators.gradient import Differences
from gpucs.operators.views import reshaped
from gpucs.priors.box import BoxTerm
from gpucs.priors.penalty import Penalty
from gpucs.priors.prior import Prior, norm_prior
from gpucs.priors.term import Term
from gpucs.problems.analysis import Analysis
from gpucs.problems.constrained import Constrained
from gpucs.problems.misfits import Counts, Squares
from tests import reference


class Huber(Penalty):
    """Σ u²/2δ up to δ, and |u| − δ/2 beyond. Its conjugate is δ‖g‖²/2 on |g| ≤ 1."""

    def __init__(self, delta):
        self.delta = delta

    def value(self, u):
        inside = namespace(u).minimum(abs(u), self.delta)
        return float((inside * (abs(u) - inside / 2)).sum()) / self.delta

    def prox_conjugate(self, w, step, out):
        out[...] = w / namespace(w).maximum(abs(w), 1 + step * self.delta)

    def dual_norm(self, g, error):
        return float(abs(g).max()) + error

    def conjugate(self, g, error):
        return self.delta / 2 * (float((abs(g) ** 2).sum()) ** 0.5 + error) ** 2


class Quadratic(Penalty):
    """½‖u‖², whose conjugate is finite everywhere."""

    def value(self, u):
        return self.conjugate(u, 0.0)

    def prox_conjugate(self, w, step, out):
        out[...] = w / (1 + step)

    def dual_norm(self, g, error):
        return 0.0

    def conjugate(self, g, error):
        return (float((abs(g) ** 2).sum()) ** 0.5 + error) ** 2 / 2


SHAPE = (8, 6)
IMAGE = reference.steps_image(SHAPE, np.random.default_rng(2)) / 2
X = cp.Variable(IMAGE.size)
GRADIENT, WAVELET = ops.Gradient(SHAPE), ops.Wavelet(SHAPE, "haar", levels=1)
D, W = (reference.dense(T.forward, SHAPE) for T in (GRADIENT, WAVELET))
SECOND = np.diff(np.eye(IMAGE.size), 2, axis=0)
RANDOM = np.random.default_rng(3).standard_normal((20, IMAGE.size)) / 7


def matrix(M):
    return reshaped(ops.as_operator(M), SHAPE)


def box(lower, upper):
    return Prior(BoxTerm(SHAPE, lower, upper))


TV = norm_prior(Differences(grid_for(SHAPE, True, None, None)[1]))
TV_OF_X = reference.total_variation(SHAPE)(X)
HUBER, HUBER_OF_X = Prior(Term(GRADIENT, Huber(0.1))), cp.sum(cp.huber(D @ X, 0.1)) / 0.2
L1, L1_OF_X = norm_prior(WAVELET), cp.norm1(W @ X)

# Each prior, the same for Clarabel, and the bounds of its box.
PRIORS = {
    "huber": (HUBER, HUBER_OF_X),
    "huber, weighted": (3 * HUBER, 3 * HUBER_OF_X),
    "huber, not negative": (HUBER + box(0, math.inf), HUBER_OF_X, 0, math.inf),
    "huber of a matrix": (
        Prior(Term(matrix(SECOND), Huber(0.1))),
        cp.sum(cp.huber(SECOND @ X, 0.1)) / 0.2,
    ),
    "quadratic": (Prior(Term(GRADIENT, Quadratic(), 5.0)), 2.5 * cp.sum_squares(D @ X)),
    "tv in a box": (TV + box(0.1, 0.9) + box(-1, 0.6), TV_OF_X, 0.1, 0.6),
    "tv below a bound": (TV + box(-math.inf, 0.3), TV_OF_X, -math.inf, 0.3),
    "wavelets in a box": (box(0.1, 0.6) + L1, L1_OF_X, 0.1, 0.6),
    "tv and wavelets": (TV + 0.5 * L1, TV_OF_X + 0.5 * L1_OF_X),
    "wavelets and tv": (L1 + 0.1 * TV, L1_OF_X + 0.1 * TV_OF_X),
    "tv and a matrix": (TV + norm_prior(matrix(RANDOM)), TV_OF_X + cp.norm1(RANDOM @ X)),
    "tv and second differences": (
        2 * (TV + norm_prior(matrix(SECOND), nonneg=True)),
        2 * (TV_OF_X + cp.norm1(SECOND @ X)),
        0,
        math.inf,
    ),
    "three terms in a box": (
        TV + HUBER * 0.5 + L1 * 0.2 + box(0.1, 0.6),
        TV_OF_X + 0.5 * HUBER_OF_X + 0.2 * L1_OF_X,
        0.1,
        0.6,
    ),
}


def mask(seen_mean=True):
    chosen = np.random.default_rng(4).random(SHAPE) < 0.6
    chosen[0, 0] = seen_mean
    return chosen


OPERATORS = {
    "dct": ops.PartialDCT(mask()),
    "dct without the mean": ops.PartialDCT(mask(seen_mean=False)),
    "blur": ops.Convolution(np.ones((2, 2)) / 4, SHAPE),
    "mask": ops.Mask(mask()),
    "matrix": matrix(np.random.default_rng(5).standard_normal((30, IMAGE.size)) / 6),
}


def measured(A):
    return A @ IMAGE + 0.02 * np.random.default_rng(6).standard_normal(A.oshape)


def limits_of(bounds):
    lower, upper = bounds or (-math.inf, math.inf)
    return [lower <= X] * (lower > -math.inf) + [upper >= X] * (upper < math.inf)


def assert_certified(run, objective, bounds, converged=True):
    best = reference.least(objective, limits_of(bounds))
    X.value = to_host(run.best.x).ravel().astype(float)
    assert run.best.objective == pytest.approx(objective.value, rel=1e-9)
    assert all(limit.violation().max() == 0 for limit in limits_of(bounds))
    assert run.best.bound <= best * (1 + 1e-8)
    assert run.status == "converged" or not converged


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", PRIORS)
def test_it_is_solved_and_certified(name, operator, device):
    (prior, of_x, *bounds), A, lam = PRIORS[name], OPERATORS[operator], 0.02
    b = measured(A)
    objective = reference.squares(reference.dense(A.forward, SHAPE), b)(X) + lam * of_x
    with select(device).active():
        problem = Analysis(A, Squares(select(device).put(b)), b.dtype, prior).at(lam)
        run = Run(problem, Automatic(problem), Limits(1e-4, 1500)).finish()
        assert_certified(run, objective, bounds)


@pytest.mark.parametrize("method", [ADMM(), NearCirculant()], ids=lambda method: method.name)
@pytest.mark.parametrize("name", PRIORS)
def test_an_early_stop_has_a_true_bound(name, method):
    (prior, of_x, *bounds), A = PRIORS[name], OPERATORS["dct"]
    b = measured(A)
    objective = reference.squares(reference.dense(A.forward, SHAPE), b)(X) + 0.2 * of_x
    problem = Analysis(A, Squares(b), np.dtype(np.float32), prior).at(0.2)
    for steps in (0, 1, 5, 30):
        run = Run(problem, method, Limits(1e-9, steps)).finish()
        assert_certified(run, objective, bounds, converged=False)
    assert run.best.bound > 0


@pytest.mark.parametrize("name", ["huber, not negative", "three terms in a box"])
def test_with_photon_counts(name, rng):
    (prior, of_x, *bounds), A = PRIORS[name], 30 * OPERATORS["blur"]
    M = np.round(reference.dense(A.forward, SHAPE), 9)
    counts = rng.poisson(A @ abs(IMAGE) + 1).astype(float)
    problem = Analysis(A, Counts(counts, np.ones(SHAPE)), counts.dtype, prior).at(2.0)
    run = Run(problem, Automatic(problem), Limits(1e-4, 1500)).finish()
    assert_certified(run, reference.likelihood(M, counts, 1.0)(X) + 2 * of_x, bounds)


@pytest.mark.parametrize("name", ["huber", "quadratic", "tv in a box", "wavelets in a box"])
def test_within_sigma(name):
    (prior, of_x, *bounds), A = PRIORS[name], OPERATORS["dct"]
    b, limits, sigma = measured(A), Limits(1e-3), 1.3
    fit = cp.norm(reference.dense(A.forward, SHAPE) @ X - b) <= sigma
    best = reference.least(of_x, [fit, *limits_of(bounds)])
    problem = Constrained(Analysis(A, Squares(b), b.dtype, prior), sigma)
    run = Run(problem, Pareto(ADMM(), limits), limits).finish()
    assert run.status == "converged" and run.best.bound <= best * (1 + 1e-8)
    assert run.best.objective == pytest.approx(best, rel=5e-3)


def test_a_signal_in_a_box_takes_the_taut_string():
    b, x = IMAGE.ravel(), X
    prior = 2 * norm_prior(ops.Gradient(b.size)) + Prior(BoxTerm(b.shape, 0.1, 0.6))
    problem = Analysis(ops.Identity(b.size), Squares(b), b.dtype, prior).at(0.05)
    run = Run(problem, Automatic(problem), Limits(1e-9)).finish()
    assert (run.name, run.progress.iterations) == ("taut-string", 1)
    assert_certified(run, cp.sum_squares(x - b) / 2 + 0.1 * cp.norm1(cp.diff(x)), (0.1, 0.6))


@pytest.mark.parametrize(
    "name, method, named",
    [
        ("huber", PDNCG(), "Huber"),
        ("tv and wavelets", PDNCG(), "Norm + Norm"),
        ("tv in a box", PDNCG(), "Box(0.1, 0.6)"),
        ("huber", InteriorPoint(), "Huber"),
        ("tv in a box", InteriorPoint(), "Box(0.1, 0.6)"),
        ("huber", TautString(), "Huber"),
    ],
)
def test_a_method_names_the_term_that_it_cannot_take(name, method, named):
    problem = Analysis(ops.Identity(SHAPE), Squares(IMAGE), IMAGE.dtype, PRIORS[name][0])
    assert named in method.refuse(problem)


def test_a_prior_that_states_no_problem_is_refused():
    with pytest.raises(ValueError, match="No x lies between 2.0 and 1.0"):
        TV + box(0, 1) + box(2, 3)
    with pytest.raises(ValueError, match="shapes"):
        TV + norm_prior(ops.Identity(5))
    with pytest.raises(ValueError, match="factor"):
        -1 * TV
    with pytest.raises(ValueError, match="only the constraint"):
        Analysis(ops.Identity(SHAPE), Squares(IMAGE), IMAGE.dtype, box(0, 1))
    with pytest.raises(ValueError, match="x is complex"):
        Analysis(ops.Identity(SHAPE), Squares(IMAGE + 0j), np.dtype(complex), TV + box(0, 1))


def test_a_fingerprint_tells_priors_apart():
    priors = TV, 2 * TV, HUBER, 2 * HUBER, Prior(Term(GRADIENT, Huber(0.2))), TV + box(0, 1)
    assert len({json.dumps(prior.fingerprint()) for prior in priors}) == len(priors)
    assert (2 * (TV + HUBER)).fingerprint() == (2 * TV + HUBER * 2).fingerprint()
    assert L1.fingerprint()[0]["transform"] is WAVELET


@pytest.mark.parametrize("method", [ADMM(), NearCirculant(), PDNCG(), InteriorPoint()], ids=repr)
def test_a_certificate_leaves_its_point_alone(method):
    prior, A = TV if method == PDNCG() else TV + box(0, math.inf), OPERATORS["dct"]
    problem = Analysis(A, Squares(measured(A)), IMAGE.dtype, prior).at(0.02)
    point = Run(problem, method, Limits(1e-9, 5)).finish().resume_point()
    first, second = (problem.certify(point, 1e-3) for _ in range(2))
    assert 0 < first.bound == second.bound
