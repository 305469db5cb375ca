"""`augmented`, `complete_matrix` and `robust_pca`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpucs import checks
from gpucs.api.call import Call, Report, home_of, precise_tol, warn
from gpucs.api.gauges import build_gauge
from gpucs.api.hints import Hint
from gpucs.api.measurements import Noise, measurements
from gpucs.api.options import Limited, Options, with_options
from gpucs.backend import Array, cast, device_of, is_sparse, namespace, with_precision
from gpucs.balance.bregman import Bregman
from gpucs.balance.tv_gauge import TotalVariation
from gpucs.linear.fit import require_reachable
from gpucs.linear.partial_svd import Factors
from gpucs.methods import DualGradient
from gpucs.methods.base import Method
from gpucs.operators import Operator
from gpucs.operators.spectral_norm import squared_norm
from gpucs.operators.views import Counted
from gpucs.primitives.vectors import norm
from gpucs.problems.augmented import Augmented, Completion, Equality
from gpucs.problems.gauges import LowRankPlusSparse
from gpucs.problems.noisy import Noisy
from gpucs.problems.penalised import Penalised
from gpucs.result import AugmentedResult, CompletionResult, Result, RobustPCAResult

METHODS = {method.name: method for method in (DualGradient(), DualGradient(accelerated=False))}
NOISY_TOL = 1e-4


@with_options()
def augmented(
    A: Any,
    b: Any,
    *,
    tau: float | None = None,
    gauge: str | Callable[[Array, float], Array] = "l1",
    shape: Any = None,
    groups: Any = None,
    **options: Unpack[Limited],
) -> Result:
    """Fit noiseless data exactly: minimise gauge(x) + ‖x‖²/2τ subject to Ax = b.

    It stops once ‖Ax − b‖/‖b‖ ≤ `tol`, by default 1e-6, or 1e-4 in single precision.

    Parameters
    ----------
    A : operator or matrix
        From x to its measurements; see `operators.as_operator`.
    b : array
        The measurements.
    tau : float, optional
        By default, ten times the size of x as back-projection estimates it. x then minimises the
        gauge alone.
    gauge : {"l1", "group", "nuclear", "tv"} or callable
        The prior. A function takes (v, t), and returns the proximal map of t·gauge at v.
    shape : tuple of int, optional
        That of x, if A does not know it.
    groups : array of int, optional
        For "group", a label for each entry of x.
    **options
        The options of every call, such as `tol`, `device` and `method`.

    Returns
    -------
    Result
        With `tau` too.

    References
    ----------
    Zhang, Cheng and Yin, "A dual algorithm for a class of augmented convex signal recovery models".

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> A = np.random.default_rng(0).standard_normal((50, 200))
    >>> b = A[:, 7] - 2 * A[:, 90]
    >>> gpucs.augmented(A, b).x[[7, 90]].round(3).tolist()
    [1.0, -2.0]
    """
    call = _call("augmented", options, tau, b, home_of(A))
    with call.active():
        A, misfit, dtype = measurements(call, A, b, Noise(), shape)
        data, limits = Penalised(A, misfit, dtype), call.limits(precise_tol(dtype))
        chosen = build_gauge(gauge, groups, data, limits)
        require_reachable(A, data.b, 0.0, limits.tol * norm(data.b), "Ax = b")
        tau = (
            tau or 10 * chosen.size(cast(A.adjoint(data.b), dtype)) / data.typical_curvature or 1.0
        )
        problem = Augmented(
            A, with_precision(data.b, dtype), tau, squared_norm(A, data.probe), chosen
        )

        def package(x: Array, put: Callable[[Array], Array], **fields: Any) -> Result:
            return AugmentedResult(put(x), tau=problem.tau, **fields)

        auto = Bregman(limits) if isinstance(chosen, TotalVariation) else DualGradient()
        return _solve(call, problem, auto, package)


@with_options()
def complete_matrix(
    M: Any,
    mask: Any = None,
    *,
    tau: float | None = None,
    sigma: float | None = None,
    **options: Unpack[Limited],
) -> Result:
    """Fill in a matrix of low rank: minimise ‖X‖* + ‖X‖²/2τ subject to its known entries.

    ‖X‖* is the nuclear norm, the sum of the singular values.

    Parameters
    ----------
    M : array or sparse matrix
        An entry is missing if it is NaN, masked, or not stored.
    mask : array of bool, optional
        False where an entry is missing.
    tau : float, optional
        By default, large enough for X to minimise the nuclear norm alone.
    sigma : float, optional
        The norm of the noise, which noisy entries need. It then minimises ‖X‖* within that distance
        of them, to a duality gap of `tol`, by default 1e-4.
    **options
        The options of every call, such as `tol`, `device` and `method`.

    Returns
    -------
    Result
        Its `factors` are (U, s, Vh), and `x` forms their product when it is read.

    References
    ----------
    Zhang, Cheng and Yin, "A dual algorithm for a class of augmented convex signal recovery models".

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> rng = np.random.default_rng(0)
    >>> table = np.outer(rng.uniform(1, 2, 40), rng.uniform(1, 2, 30))
    >>> result = gpucs.complete_matrix(table, rng.random(table.shape) < 0.5)
    >>> np.allclose(result.x, table, atol=1e-3)
    True
    """
    call, tau = _call("complete_matrix", options, tau, M), _tau_for(sigma, tau)
    hint = None if tau else Hint(call.name)
    with call.active():
        rows, columns, values, shape = _known_entries(call, M, mask)
        dtype = call.answer_type(values.dtype)
        values = with_precision(values, dtype if sigma is None else np.float64)
        for side, indices, count in (("row", rows, shape[0]), ("column", columns, shape[1])):
            empty = namespace(indices).ones(count, dtype=np.bool_)
            empty[indices] = False
            if missing := int(empty.sum()):
                first = int(namespace(empty).argmax(empty))
                message = (
                    f"M has {missing} {side}(s) with no known entry, the first being {side} {first}"
                )
                warn(
                    f"{message}. Nothing can be recovered there, so they come back as zeros.",
                    UserWarning,
                )
        tau = tau or 4 * norm(values) * math.prod(shape) / values.size or 1.0
        problem = Completion(rows, columns, values, shape, tau, call.tally)

        def package(x: Factors, put: Callable[[Array], Array], **fields: Any) -> Result:
            factors = tuple(put(with_precision(part, dtype)) for part in x)
            return CompletionResult(None, tau=problem.tau, factors=factors, **fields)

        noisy = None if sigma is None else Noisy(problem, float(sigma), problem.matrix)
        return _solve(call, noisy or problem, DualGradient(), package, hint=hint)


@with_options()
def robust_pca(
    D: Any,
    lam: float | None = None,
    *,
    tau: float | None = None,
    sigma: float | None = None,
    **options: Unpack[Limited],
) -> Result:
    """Split a matrix into a part of low rank and sparse outliers: robust principal components.

    It minimises ‖L‖* + λ‖S‖₁ + (‖L‖² + ‖S‖²)/2τ subject to L + S = D.

    Parameters
    ----------
    D : array
        An entry that is NaN or masked is missing: L fills it in, and S is zero there.
    lam : float, optional
        By default, 1/√(the longer side).
    tau : float, optional
        By default, large enough for the last term not to matter.
    sigma : float, optional
        The norm of any noise in every entry. It then minimises ‖L‖* + λ‖S‖₁ subject to ‖L + S − D‖
        ≤ σ, to a duality gap of `tol`, by default 1e-4.
    **options
        The options of every call, such as `tol`, `device` and `method`.

    Returns
    -------
    Result
        With L as `low_rank` and S as `sparse`.

    References
    ----------
    Zhang, Cheng and Yin, "A dual algorithm for a class of augmented convex signal recovery models".

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> rng = np.random.default_rng(0)
    >>> table = np.outer(rng.uniform(1, 2, 40), rng.uniform(1, 2, 30))
    >>> table[3, 4] += 50
    >>> np.argwhere(abs(gpucs.robust_pca(table).sparse) > 0.01).tolist()
    [[3, 4]]
    """
    call, tau = _call("robust_pca", options, tau, D), _tau_for(sigma, tau)
    hint = None if tau else Hint(call.name)
    lam = None if lam is None else checks.number("lam", lam)
    with call.active():
        D, known = _with_gaps(call, "D", D, None)
        dtype = call.answer_type(D.dtype)
        D = with_precision(namespace(D).where(known, D, 0), dtype if sigma is None else np.float64)
        lam = lam or max(D.shape) ** -0.5
        tau = tau or 8 * math.sqrt(15) * norm(D) / (3 * lam) or 1.0
        problem = Augmented(
            Counted(_SumOfTwo(known), call.tally), D, tau, 2.0, LowRankPlusSparse(lam)
        )

        def package(x: Array, put: Callable[[Array], Array], **fields: Any) -> Result:
            L, S = put(with_precision(x, dtype))
            return RobustPCAResult(L, tau=problem.tau, low_rank=L, sparse=S, **fields)

        noisy = None if sigma is None else Noisy(problem, float(sigma), lambda y: y, lam)
        return _solve(call, noisy or problem, DualGradient(continuation=True), package, lam, hint)


class _SumOfTwo(Operator):
    """x[0] + x[1] where entries are known, and zero elsewhere."""

    def __init__(self, known: Array) -> None:
        self.ishape, self.oshape = (2, *known.shape), known.shape
        self.known = None if bool(namespace(known).all(known)) else known

    def forward(self, x: Array) -> Array:
        return x[0] + x[1] if self.known is None else (x[0] + x[1]) * self.known

    def adjoint(self, y: Array) -> Array:
        return namespace(y).stack([y if self.known is None else y * self.known] * 2)


def _call(name: str, options: Limited, tau: float | None, *inputs: Any) -> Call:
    if dict(options).get("x0") is not None:
        raise ValueError(f"{name} cannot honour x0: its x follows from a multiplier. Leave it out.")
    call = Call(name, Options(**options), *inputs)
    if tau is not None:
        checks.number("tau", tau)
    return call


def _tau_for(sigma: float | None, tau: float | None) -> float | None:
    if sigma is None:
        return tau
    checks.number("sigma", sigma, zero=True)
    if tau is not None:
        raise ValueError("With sigma the objective has no term in tau; pass only one of the two.")
    return math.inf


def _solve(
    call: Call,
    problem: Equality | Noisy,
    auto: Method,
    package: Callable[..., Result],
    lam: float | None = None,
    hint: Hint | None = None,
) -> Result:
    method = call.method(METHODS, problem, lambda: auto)
    if isinstance(problem, Noisy):
        limits, criterion = call.limits(NOISY_TOL), "duality gap and excess over sigma"
    else:
        limits, criterion = call.limits(precise_tol(problem.b.dtype)), "relative residual"
    report = Report(criterion, lam, package=package)
    run = call.run(problem, method, replace(limits, callback=hint), None, report)
    return call.result(run, report)


def _with_gaps(call: Call, name: str, matrix: Any, mask: Any) -> tuple[Array, Array]:
    """A dense matrix on the device, and where its entries are known."""
    masked = isinstance(matrix, np.ma.MaskedArray)
    values = call.array(name, matrix.data if masked else matrix, finite=False)
    if values.ndim != 2:
        raise ValueError(f"{name} has shape {values.shape}; pass a matrix.")
    xp = namespace(values)
    known = ~xp.isnan(values)
    if masked:
        known &= call.device.put(~np.ma.getmaskarray(matrix))
    if mask is not None:
        mask = call.device.put(checks.mask("mask", mask))
        known &= checks.fit("mask", mask, values.shape, name)
    if not bool(xp.any(known)):
        raise ValueError(f"{name} has no known entry: all are NaN or masked.")
    checks.require_finite(name, given := xp.where(known, values, 0))
    checks.require_squarable(name, given)
    return values, known


def _known_entries(call: Call, M: Any, mask: Any) -> tuple[Array, Array, Array, tuple[int, int]]:
    """Rows, columns and values, sorted by row, and the shape."""
    if is_sparse(M) and mask is None and M.ndim == 2 and M.nnz:
        with device_of(M).active():
            M = M.tocsr().copy()
            M.sum_duplicates()
        values, xp = call.array("M", M.data, finite=False), call.device.xp
        rows = xp.searchsorted(call.device.put(M.indptr), xp.arange(M.nnz) + 1) - 1
        known = ~xp.isnan(values)
        rows, columns, values = rows[known], call.device.put(M.indices)[known], values[known]
        checks.require_squarable("M", values := checks.array("M", values))
    else:
        M, known = _with_gaps(call, "M", M, mask)
        rows, columns = namespace(M).nonzero(known)
        values = M[rows, columns]
    if max(values.size, *M.shape) >= 2**31:
        raise ValueError("M has 2³¹ or more rows, columns or known entries; complete it in parts.")
    return cast(rows, np.int32), cast(columns, np.int32), values, M.shape
