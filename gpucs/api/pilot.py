"""The first of the adaptive prior's two solves."""

from dataclasses import replace
from typing import NamedTuple

from gpucs.api import free_axes, penalised
from gpucs.api.call import Call, Report
from gpucs.backend import Array
from gpucs.balance.pareto import Pareto
from gpucs.driver import Limits, Run
from gpucs.methods.imaging.automatic import Automatic
from gpucs.priors.named.adaptive import Adaptive
from gpucs.priors.named.base import Image, Part, Regulariser, Sum
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.constrained import Constrained


class Pilot(NamedTuple):
    x: Array
    lam: float | None
    limits: Limits  # of the second solve


def _lacks_one(part: Regulariser) -> bool:
    return isinstance(part, Adaptive) and part.pilot is None


def prior_for(prior: Regulariser, image: Image) -> Regulariser | None:
    """The prior whose answer is the pilot, if one is needed."""
    if not any(_lacks_one(part) for _, part in prior.parts):
        return None
    parts = []
    for factor, part in prior.parts:
        if isinstance(part, Adaptive) and part.pilot is None:
            part.filtered_axes(image)  # which refuses before any step is taken
            part = part.piloted_by()
        parts.append(Part(factor, part))
    return Sum(tuple(parts))


def solve(
    call: Call,
    problem: Analysis,
    limits: Limits,
    start: Point | None,
    lam: float | str | None,
    sigma: float | None,
    report: Report,
) -> Pilot:
    """No callback sees this solve, since its objective is another."""
    method = Automatic(problem)
    with call.rescuing(report):
        if sigma is None:
            chosen, start, limits = penalised.chosen(problem, method, limits, start, lam)
            run = Run(problem.at(chosen), method, free_axes.limited(limits, problem)).finish(start)
        else:
            chosen = None
            run = Run(Constrained(problem, sigma), Pareto(method, limits), limits).finish(start)
    if run.status == "interrupted":
        limits = replace(limits, max_iter=0, spent="interrupted")
    return Pilot(run.best.x, chosen, limits)
