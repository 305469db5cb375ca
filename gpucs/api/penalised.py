"""The three ways to weigh misfit against prior: `lam=`, `lam="auto"` and `sigma=`."""

from dataclasses import replace
from typing import Any

from gpucs import checks
from gpucs.api.call import Call
from gpucs.balance.pareto import Pareto
from gpucs.balance.selection import choose_lam
from gpucs.driver import Limits, Run
from gpucs.methods.base import Method
from gpucs.problems.base import Point
from gpucs.problems.constrained import Constrained
from gpucs.problems.least_squares import LeastSquares
from gpucs.result import Result


def check_balance(lam: Any, sigma: Any) -> tuple[Any, float | None]:
    """Exactly one of the two, as a float unless lam is "auto"."""
    if (lam is None) == (sigma is None):
        raise ValueError(
            "Pass either lam (the prior's weight, or 'auto' to choose it) or sigma (the norm of "
            f"the noise); {'neither was' if lam is None else 'both were'} given."
        )
    if sigma is not None:
        return None, checks.number("sigma", sigma, zero=True)
    if isinstance(lam, str) and lam == "auto":
        return lam, None
    cure = "Use 'auto' to choose it, or sigma=0 for an exact fit."
    return checks.number("lam", lam, cure=cure), None


def solve(
    call: Call,
    problem: LeastSquares,
    method: Method,
    limits: Limits,
    start: Point | None,
    lam: Any,
    sigma: float | None,
) -> Result:
    if sigma is not None:
        pareto = Pareto(method, limits)
        call.criterion = "duality gap and " + (
            "excess over sigma" if sigma else "relative residual"
        )
        run = Run(Constrained(problem, sigma), pareto, limits).finish(start)
        call.lam = pareto.lam
        return call.result(run)
    interrupted = False
    if lam == "auto":
        if problem.flat_objective > problem.negligible:
            lam, start, interrupted = choose_lam(problem, method, limits)
        else:  # every λ gives the same answer
            lam = problem.first_lam() or 1.0
    call.lam = lam if call.lam is None else call.lam
    run = Run(problem.at(lam), method, replace(limits, max_iter=0) if interrupted else limits)
    if run.finish(start).status != "converged" and interrupted:
        run.status = "interrupted"
    return call.result(run)
