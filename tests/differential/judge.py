"""A result beside Clarabel's answer to the same case."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator

import gpucs
from tests import reference

ORACLE = 1e-7  # the relative error that is allowed for, in Clarabel's constraints and in sums


class Oracle:
    def __init__(self, case, result):
        self.case, self.kind = case, np.result_type(result.x, float)
        self.x = x = cp.Variable(case.A.shape[1], complex=self.kind.kind == "c")
        self.floor = -case.offset if case.options.get("nonneg") else None
        if case.background is None:
            self.misfit = reference.squares(case.A, case.b, case.weights)(x)
        else:
            kept = np.broadcast_to(case.weights, case.b.shape) > 0
            self.misfit = reference.likelihood(case.A[kept], case.b[kept], case.background)(x)
        self.prior, self.sigma = case.prior(x), case.options.get("sigma")
        if self.sigma is None:
            lam = case.lam if np.ndim(result.lam) else result.lam
            self.lam, self.unit = lam * case.prior_unit / case.b_unit**2, case.b_unit**2
            self.objective = self.misfit + self.lam * self.prior
        else:
            self.sigma, self.lam, self.unit = self.sigma / case.b_unit, 1.0, case.prior_unit
            self.objective = self.prior

    def solution(self):
        """None if Clarabel fails."""
        case, x = self.case, self.x
        limits = [] if self.floor is None else [x >= np.maximum(self.floor, -1e4)]
        limits += [] if case.ceiling is None else [x <= case.ceiling]
        if self.sigma is not None:
            roots = np.sqrt(case.weights * np.ones(len(case.b)))
            r = (roots[:, None] * case.A) @ x - roots * case.b
            limits += [cp.norm(r) <= self.sigma if self.sigma else r == 0]
        try:
            reference.least(self.objective, limits)
        except cp.SolverError:
            return None
        if x.value is None or (self.floor is None and case.ceiling is None):
            return x.value
        return np.clip(x.value, self.floor, case.ceiling)

    def plain(self, x):
        return x.ravel().astype(self.kind) / self.case.x_unit - self.case.offset

    def at(self, x):
        """The objective, ‖r‖, and how far rounding in double precision may move each."""
        case, self.x.value = self.case, x
        value, length, size = (
            self.objective.value,
            abs(2 * self.misfit.value) ** 0.5,
            abs(x) + case.offset,
        )
        moved = 1e-15 * np.linalg.norm(abs(case.A) @ size + np.linalg.norm(size) / len(size) ** 0.5)
        doubt = 1e-15 * self.lam * (abs(case.T) @ size).sum()
        return value, length, doubt + (self.sigma is None) * moved * (length + moved), moved


def verdict(case):
    """A word for the result, and the result. It raises if that says what is false.

    The words are "converged", "stopped" as asked, "short", "unreachable" in the answer's precision,
    "refused" as it should be, and "unjudged" as Clarabel failed.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", gpucs.ConvergenceWarning)
            warnings.filterwarnings("ignore", "lam='auto' took")
            result = getattr(gpucs, case.call)(**case.options)
    except ValueError as error:
        if _is_justified(case, str(error)):
            return "refused", None
        raise
    oracle = Oracle(case, result)
    tol = case.options.get("tol", 1e-3)
    if case.call == "lasso" and "tol" not in case.options:
        tol = 1e-6 if result.x.real.dtype == float else 1e-4
    value, length, doubt, moved = oracle.at(oracle.plain(result.x))
    assert result.converged == (result.gap <= tol), "converged is not gap <= tol"
    assert oracle.floor is None or result.x.min() >= 0, "x is negative"
    assert case.ceiling is None or oracle.plain(result.x).max() <= case.ceiling, "x is too large"
    coarseness = 1e9 if any(map(_is_foreign_single, case.options.values())) else 1
    exact = result.objective == 0  # then it is that of x before rounding to its type
    assert (
        exact
        or abs(result.objective / oracle.unit - value) <= ORACLE * value + 4 * doubt * coarseness
    ), f"the objective is {value}, not {result.objective / oracle.unit}"
    if oracle.sigma is not None and not (exact and result.gap == 0):
        whole = np.linalg.norm(
            (case.b + case.A @ (case.offset * np.ones(case.A.shape[1]))) * case.weights**0.5
        )
        allowed = result.gap * (oracle.sigma or whole)
        assert length <= (oracle.sigma + allowed) * (1 + ORACLE) + 4 * moved * coarseness, (
            "σ is exceeded"
        )
    if (best := oracle.solution()) is None:
        return "unjudged", result
    least, least_length, least_doubt, moved = oracle.at(best)
    bound = result.objective * (1 - result.gap) / oracle.unit
    slack = 4 * least_doubt + ORACLE * least
    if oracle.sigma is not None:  # the prior falls this fast as σ grows, at the most
        slack += 1e3 * (max(0, least_length - oracle.sigma) + 4 * moved)
    assert bound <= least + slack, f"false bound: {bound} is above {least}"
    assert (
        exact or oracle.sigma is not None or value * (1 - result.gap) <= least + slack + 4 * doubt
    ), "false gap"
    rounded = oracle.plain(((best + case.offset) * case.x_unit).astype(result.x.dtype))
    reached, reached_length, _, _ = oracle.at(rounded)
    loss = abs(reached - least) + least_doubt * coarseness
    if exact and result.gap == 0:
        assert value <= 1e-7 + 100 * loss, f"{value} is called zero"
    if result.converged or not case.at_defaults:
        return "converged" if result.converged else "stopped", result
    coarse = loss > tol / 10 * least
    if oracle.sigma is not None:
        room = tol / 10 * (oracle.sigma or np.linalg.norm(case.b))
        coarse |= abs(reached_length - least_length) + moved * coarseness > room
    return "unreachable" if coarse and least > 1e-9 else "short", result


def _is_justified(case, message):
    if "lam='auto' needs" in message:
        return np.count_nonzero(case.weights * np.ones(len(case.b))) < 10
    if "No x can meet" not in message:
        return False
    x = cp.Variable(case.A.shape[1], complex=np.iscomplexobj(case.A) and not _is_real(case))
    limits = [x >= -case.offset] if case.options.get("nonneg") else []
    least = reference.least(reference.squares(case.A, case.b, case.weights)(x), limits)
    return (2 * max(least, 0)) ** 0.5 > case.options["sigma"] / case.b_unit


def _is_foreign_single(B):
    """Then gpucs can have its products only in single precision."""
    return isinstance(B, LinearOperator) and B.dtype.char in "fF"


def _is_real(case):
    return case.options.get("nonneg") or case.options.get("real")
