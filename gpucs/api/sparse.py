"""`lasso` and `lasso_path`."""

import dataclasses
from functools import partial
from typing import Any, Unpack

import numpy as np

from gpucs import checks, methods
from gpucs.api import penalised
from gpucs.api.call import Call, Report, home_of, precise_tol
from gpucs.api.gauges import group_norms
from gpucs.api.measurements import Noise, measurements
from gpucs.api.options import START, Options, with_options
from gpucs.backend import Array, cast, is_complex, namespace, to_host
from gpucs.driver import Clock, Limits
from gpucs.methods.base import Method
from gpucs.methods.sparse.elimination import Elimination
from gpucs.methods.sparse.imro_cg import IMROCG
from gpucs.methods.sparse.matrix_free import MatrixFree
from gpucs.methods.synthesis import Synthesis
from gpucs.operators.matrix import Matrix
from gpucs.problems.base import Point
from gpucs.problems.lasso import Lasso
from gpucs.result import Result

METHODS = {
    method.name: method
    for method in (
        IMROCG(),
        methods.IMRO2D(),
        methods.IMRO1D(),
        methods.FIMRO(),
        methods.ISTA(),
        methods.FISTA(),
        methods.PCGM(),
        methods.ConstrainedCGSO(),
        methods.WorkingSets(),
    )
}
PATH_LENGTH, PATH_DEPTH = 20, 1e-3


@with_options(START)
def lasso(
    A: Any,
    b: Any,
    lam: Any = None,
    *,
    sigma: float | None = None,
    nonneg: bool = False,
    weights: Any = None,
    groups: Any = None,
    **options: Unpack[Options],
) -> Result:
    """Find a sparse x, real or complex: minimise ½‖Ax − b‖² + λ‖x‖₁.

    The default `tol` is a duality gap of 1e-6, or 1e-4 in single precision.

    Parameters
    ----------
    A : operator or matrix
        From x to its measurements; see `operators.as_operator`.
    b : array
        The measurements.
    lam : float, array or "auto"
        The regularisation weight λ, or a weight for each entry of x. "auto" chooses it.
    sigma : float, optional
        The norm of the noise, in place of `lam`: minimise ‖x‖₁ subject to ‖Ax − b‖ ≤ σ.
    nonneg : bool
        Whether x must be real and not negative.
    weights : array, optional
        In the shape of b. They multiply the squared residuals, and a zero drops a measurement.
    groups : array of int, optional
        A label for each entry of x. The prior is then the sum of the groups' ℓ2 norms.
    **options
        The options of every call, such as `tol`, `device` and `method`.

    Returns
    -------
    Result
        With the answer `x` and its proven `gap`.

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", chapter 4, for operators.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> A = np.random.default_rng(0).standard_normal((50, 200))
    >>> b = A[:, 7] - 2 * A[:, 90]
    >>> np.flatnonzero(gpucs.lasso(A, b, 0.5).x).tolist()
    [7, 90]
    """
    call, report, lams = Call("lasso", options, b, home_of(A)), Report(), None
    with call.active():
        if isinstance(lam, list | tuple) or getattr(lam, "ndim", 0) > 0:
            report, lams, lam = Report(lam=lam), call.array("lam", lam), 1.0
        lam, sigma = penalised.check_balance(b, lam, sigma)
        return penalised.solve(
            call, *_prepare(call, A, b, nonneg, weights, groups, lams), lam, sigma, report
        )


@with_options(START)
def lasso_path(
    A: Any,
    b: Any,
    lams: Any = None,
    *,
    nonneg: bool = False,
    weights: Any = None,
    groups: Any = None,
    **options: Unpack[Options],
) -> list[Result]:
    """Solve the lasso at many values of λ, from the largest down, each starting from the last.

    The limits apply to each λ. Ctrl-C or a callback ends the path early, with the results so far.

    Parameters
    ----------
    A : operator or matrix
        From x to its measurements; see `operators.as_operator`.
    b : array
        The measurements.
    lams : list of float, optional
        By default, 20 values from the smallest λ that gives x = 0 down to a thousandth of it.
    nonneg : bool
        Whether x must be real and not negative.
    weights : array, optional
        In the shape of b. They multiply the squared residuals, and a zero drops a measurement.
    groups : array of int, optional
        A label for each entry of x. The prior is then the sum of the groups' ℓ2 norms.
    **options
        The options of every call, such as `tol`, `device` and `method`.

    Returns
    -------
    list of Result
        In the order of `lams`.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> A = np.random.default_rng(0).standard_normal((50, 200))
    >>> b = A[:, 7] - 2 * A[:, 90]
    >>> [int(np.count_nonzero(each.x)) for each in gpucs.lasso_path(A, b, [1000, 1])]
    [0, 2]
    """
    call = Call("lasso_path", options, b, home_of(A))
    if lams is not None:
        lams = to_host(checks.raw_array("lams", lams))
        if lams.ndim != 1 or not lams.size:
            raise ValueError(f"lams has shape {lams.shape}; pass a list of positive numbers.")
        lams = [checks.number("an entry of lams", lam) for lam in lams]
    with call.active():
        problem, method, limits, start = _prepare(call, A, b, nonneg, weights, groups, None)
        if lams is None:
            lams = (problem.first_lam() * np.geomspace(1, PATH_DEPTH, PATH_LENGTH)).tolist()
        results = {}
        for index in sorted(range(len(lams)), key=lambda k: -lams[k]):
            report = Report(lam=lams[index])
            run = call.run(problem.at(lams[index]), method, limits, start, report)
            results[index], start = call.result(run, report), run.resume_point()
            call.recount()
            limits = dataclasses.replace(limits, clock=Clock())
            if run.status in ("interrupted", "callback"):
                break
        return [results[index] for index in sorted(results)]


def _prepare(
    call: Call, A: Any, b: Any, nonneg: bool, weights: Any, groups: Any, lams: Array
) -> tuple[Lasso, Method, Limits, Point | None]:
    if isinstance(A, np.ndarray):
        A = Matrix(A, deferred=True)  # the problem's first act is a product with Aᴴ
    A, misfit, dtype = measurements(call, A, b, Noise(weights), real=checks.flag("nonneg", nonneg))
    if lams is not None:
        if is_complex(lams) or bool(namespace(lams).any(lams < 0)):
            raise ValueError("lam holds a negative or complex weight; each must be zero or more.")
        lams = cast(checks.fit("lam", lams, A.ishape, "x"), np.float64)
    norms = None if groups is None else group_norms(groups, A.ishape, call.device)
    if norms is not None and lams is not None:
        if bool(namespace(lams).any(abs(norms.means(lams) - lams) > 1e-6 * lams)):
            raise ValueError("lam differs within a group; give all its entries the group's weight.")
        lams = norms.means(lams)
    start, problem = call.start(A.ishape, dtype), Lasso(A, misfit, dtype, nonneg, lams, norms)

    limits = call.limits(precise_tol(dtype))
    return problem, call.method(METHODS, problem, partial(_automatic, problem)), limits, start


def _automatic(problem: Lasso) -> Method:
    if Elimination.suits(problem):
        return Elimination(problem, _automatic)
    if Synthesis.suits(problem):
        return Synthesis()
    sets = methods.WorkingSets()
    return MatrixFree() if sets.refuse(problem) else sets
