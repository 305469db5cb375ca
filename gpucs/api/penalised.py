"""The three ways to weigh misfit against prior: `lam=`, `lam="auto"` and `sigma=`."""

import numbers
from dataclasses import replace
from typing import Any

from gpucs import checks
from gpucs.api.call import Call, Report, warn
from gpucs.api.measurements import DENOISING
from gpucs.balance.pareto import Pareto
from gpucs.balance.selection import choose_lam
from gpucs.driver import Limits
from gpucs.methods.base import Method
from gpucs.problems.base import Point
from gpucs.problems.constrained import Constrained
from gpucs.problems.penalised import Penalised
from gpucs.result import Result


def check_balance(b: Any, lam: Any, sigma: Any) -> tuple[Any, float | None]:
    """Exactly one of the two, as a float unless lam is "auto"."""
    if lam is None and sigma is None and isinstance(b, numbers.Real | str):
        raise ValueError(f"b is {b!r}, which looks like lam. The call takes A, b, lam. {DENOISING}")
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
    problem: Penalised,
    method: Method,
    limits: Limits,
    start: Point | None,
    lam: Any,
    sigma: float | None,
    report: Report,
) -> Result:
    if sigma is not None:
        pareto, miss = Pareto(method, limits), "excess over sigma" if sigma else "relative residual"
        report = replace(report, criterion=report.criterion.replace("gap", f"gap and {miss}"))
        run = call.run(Constrained(problem, sigma), pareto, limits, start, report)
        return call.result(run, report)
    with call.rescuing(report):
        lam, start, limits = chosen(problem, method, limits, start, lam)
    report = replace(report, lam=lam) if report.lam is None else report
    run = call.run(problem.at(lam), method, limits, start, report)
    if run.status != "interrupted":
        problem.misfit.require_valid(lambda: problem.residual(run.best.x), problem.A.rounding)
    return call.result(run, report)


def chosen(
    problem: Penalised, method: Method, limits: Limits, start: Point | None, lam: Any
) -> tuple[float, Point | None, Limits]:
    """λ as a number, and the start and the limits of the solve at it."""
    if not isinstance(lam, str):
        return lam, start, limits
    if problem.is_trivial:
        return problem.first_lam() or 1.0, start, limits  # every λ gives the same answer
    lam, start, doubt, interrupted = choose_lam(problem, method, limits)
    if doubt is not None:
        cure = "Check the result, or pass lam or sigma."
        warn(f"lam='auto' took {lam:.3g}, but {doubt}. {cure}", UserWarning)
    return lam, start, replace(limits, max_iter=0, spent="interrupted") if interrupted else limits
