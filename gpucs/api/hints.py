"""Noticing, early in a run, that data with noise is being fitted exactly."""

import math

from gpucs.api.call import warn
from gpucs.backend import linalg, namespace
from gpucs.driver import Run
from gpucs.operators.spectral_norm import power_estimate
from gpucs.primitives.vectors import norm
from gpucs.problems.augmented import Completion, Primal

# Tuned on clean and noisy matrices of rank 2 to 10, with singular values over three decades.
PLATEAU, LEVEL = 60, 0.85  # steps in which the residual stays above this share of what it was
FLAT = 2.0  # times the largest squared singular value that white noise would have
SETTLED = 2e-4  # the residual from which robust PCA's rank is no longer in transit


class Hint:
    """A callback that warns once."""

    def __init__(self, name: str) -> None:
        self.name, self.given, self.next_look = name, False, 20

    def __call__(self, run: Run) -> None:
        if self.given or run.status == "converged" or run.progress.iterations < self.next_look:
            return
        completing = isinstance(run.problem, Completion)
        if sign := (self._in_completion if completing else self._in_split)(run):
            self.given = True
            warn(
                f"{self.name} is fitting its data exactly, but {sign}. If the entries have noise, "
                "pass its norm as sigma= (their deviation times the root of their count)."
            )

    def _in_completion(self, run: Run) -> str | None:
        problem, now, done = run.problem, run.resume_point(), run.progress.iterations
        assert isinstance(problem, Completion) and isinstance(now, Primal)
        (m, n), rank = problem.shape, now.x.s.size
        if rank * (m + n - rank) > problem.b.size:
            return f"has reached rank {rank}, which so few entries cannot determine"
        before = [gap for at, gap in run.progress.gaps if at <= done - PLATEAU]
        if not before or run.best.gap < LEVEL * before[-1]:
            return None
        self.next_look, R = done + PLATEAU, problem.matrix(now.residual)
        top = power_estimate(lambda v: (R.T @ (R @ v).conj()).conj(), n, problem.b, 20)
        white = (norm(now.residual) * (m**-0.5 + n**-0.5)) ** 2
        return f"what rank {rank} leaves of it looks like noise" if top < FLAT * white else None

    def _in_split(self, run: Run) -> str | None:
        if run.best.gap > SETTLED:
            return None
        self.next_look, (L, S) = 2**62, run.best.x
        xp, s = namespace(L), linalg.checked("svd", L, full_matrices=False)[1]
        rank, spoilt = int(xp.sum(s > 1e-6 * s[0])), int(xp.sum(S != 0))
        if rank * (sum(L.shape) - rank) + spoilt <= math.prod(L.shape):
            return None
        return f"that takes rank {rank} and {spoilt} outliers, which is more numbers than it has"
