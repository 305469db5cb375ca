import numpy as np
import pytest
import scipy.optimize
from scipy.sparse.linalg import cg

import gpucs
from gpucs.api.smooth import METHODS
from gpucs.backend import namespace, select
from gpucs.methods import Nesterov, NonlinearCG
from gpucs.methods.smooth import independence, subspace
from gpucs.problems.smooth import Smooth


def barrier(rng, put=np.asarray):
    """c·x − Σ log(1 − Ax), which is infinite outside a polytope."""
    A, c = put(rng.standard_normal((40, 6))), put(20 * rng.standard_normal(6))
    xp = namespace(A)

    def fun(x):
        return c @ x - xp.log(1 - A @ x).sum() if (A @ x).max() < 1 else np.inf

    return {
        "fun": fun,
        "jac": lambda x: c + A.T @ (1 / (1 - A @ x)),
        "hessp": lambda x, p: A.T @ (A @ p / (1 - A @ x) ** 2),
    }


def quadratic(condition, n=60):
    d, c = np.geomspace(1, condition, n), np.cos(np.arange(n))
    return d, c, {"fun": lambda x: x @ (d * x) / 2 - c @ x, "jac": lambda x: d * x - c}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("with_hessp", [True, False])
def test_barrier(method, with_hessp, rng):
    f = barrier(rng)
    best = scipy.optimize.minimize(x0=np.zeros(6), method="trust-ncg", options={"gtol": 1e-7}, **f)
    f["hessp"] = f["hessp"] if with_hessp else None
    result = gpucs.minimize(x0=np.zeros(6), method=method, tol=1e-10, **f)
    assert result.method == method and np.isclose(
        result.gap, np.linalg.norm(f["jac"](result.x)), atol=0
    )
    np.testing.assert_allclose(result.x, best.x, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_on_a_gpu(method, accelerator):
    there, here = (
        gpucs.minimize(
            x0=np.zeros(6),
            method=method,
            device=str(place),
            tol=1e-5,
            **barrier(np.random.default_rng(0), place.put),
        )
        for place in (accelerator, select("cpu"))
    )
    np.testing.assert_allclose(there.x, here.x, atol=1e-5)


@pytest.mark.parametrize(
    "method", ["cgso", "cg-hz", "cg-pr+", "cg-fr", Nesterov("x", lipschitz=50)]
)
def test_on_a_quadratic_it_is_linear_cg(method):
    d, c, f = quadratic(50)
    with pytest.warns(gpucs.ConvergenceWarning):
        result = gpucs.minimize(x0=0 * c, method=method, max_iter=10, **f)
    np.testing.assert_allclose(result.x, cg(np.diag(d), c, rtol=0, maxiter=10)[0], atol=1e-7)


def test_nesterov_meets_its_bound():
    d, c, f = quadratic(400)
    with pytest.warns(gpucs.ConvergenceWarning):
        result = gpucs.minimize(
            x0=0 * c, method=Nesterov(lipschitz=400, convexity=1), max_iter=250, tol=1e-30, **f
        )
    assert result.objective + c @ (c / d) / 2 <= 400 * (1 - 1 / 20) ** 250 * np.sum((c / d) ** 2)


def test_values_that_cancel_do_not_stop_it():
    d, c, f = quadratic(100)
    for difference in (None, lambda x, s: s @ (d * (x + s / 2) - c)):
        result = gpucs.minimize(
            lambda x: 1e9 + f["fun"](x),
            0 * c,
            jac=f["jac"],
            difference=difference,
            method="cg-hz",
            tol=1e-11,
        )
        np.testing.assert_allclose(result.x, c / d, atol=1e-11)


def test_correction_happens_unless_switched_off(monkeypatch, rng):
    A, b = rng.standard_normal((20, 60)) * np.geomspace(1, 1e-3, 20)[:, None], rng.random(20)
    f = {
        "fun": lambda x: np.sum((A @ x - b) ** 2) / 2 + 1e-3 * np.hypot(x, 0.02).sum(),
        "jac": lambda x: A.T @ (A @ x - b) + 1e-3 * x / np.hypot(x, 0.02),
    }
    sizes, minimise = [], subspace.Subspace.minimise
    monkeypatch.setattr(
        subspace.Subspace, "minimise", lambda s, *a: sizes.append(len(s.basis)) or minimise(s, *a)
    )
    corrected = gpucs.minimize(x0=np.zeros(60), method=NonlinearCG("fr"), tol=1e-4, **f)
    assert max(sizes) > 2
    sizes.clear()
    plain = NonlinearCG("fr", correct=False)
    with pytest.warns(gpucs.ConvergenceWarning):
        gpucs.minimize(x0=np.zeros(60), method=plain, tol=1e-4, max_iter=corrected.iterations, **f)
    assert not sizes


def test_parallel_gradients_are_detected():
    problem = Smooth(lambda x: x @ x / 2, lambda x: x, None, None, [0])
    samples = [problem.at(np.ones(2) * 0.99**k) for k in range(18)]
    tracker = independence.Independence(samples[0], rho=1.2)
    for count, (old, new) in enumerate(zip(samples, samples[1:], strict=False), 1):
        tracker.record(old, new, old.f - new.f)
        assert len(tracker.directions(new)) == (2 if count > 16 else 0)


def test_the_ellipsoid_method_finds_the_minimum_of_a_plane(monkeypatch, rng):
    monkeypatch.setattr(subspace, "NEWTON_STEPS", 0)
    f = barrier(rng)
    problem = Smooth(f["fun"], f["jac"], None, None, [0])
    plane = subspace.Subspace(problem, origin := problem.at(np.zeros(6)), [np.ones(6)], reach=1.0)
    found = plane.minimise()
    assert np.linalg.norm(np.array(plane.basis) @ found.g) <= 1e-2 * np.linalg.norm(origin.g)


@pytest.mark.parametrize("method", METHODS)
def test_no_minimum_or_a_wrong_gradient_never_converges(method):
    with pytest.raises(ValueError, match="no minimum"):
        gpucs.minimize(np.sum, np.ones(3), jac=np.ones_like, method=method)
    with pytest.warns(gpucs.ConvergenceWarning):
        gpucs.minimize(
            lambda x: x @ x, np.ones(3), jac=lambda x: -x - 1, method=method, max_iter=50
        )


def test_refusals(rng):
    f = barrier(rng)
    with pytest.raises(ValueError, match="outside the domain"):
        gpucs.minimize(x0=np.full(6, 9.0), **f)
    with pytest.raises(ValueError, match=r"jac returned .* shape \(6, 1\)"):
        gpucs.minimize(f["fun"], np.zeros(6), jac=lambda x: x[:, None])
