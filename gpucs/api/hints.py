"""Noticing, early in a run, that data with noise is being fitted exactly."""

import math

from gpucs.api.call import warn
from gpucs.backend import linalg, namespace
from gpucs.driver import Run
from gpucs.operators.spectral_norm import power_estimate
from gpucs.primitives.vectors import norm
from gpucs.problems.augmented import Augmented, Completion, Primal

# Tuned on clean and noisy matrices of rank 2 to 10, with singular values over three decades.
PLATEAU, LEVEL = 60, 0.85  # steps in which the residual stays above this share of what it was
FLAT = 2.0  # times the largest squared singular value that white noise would have
LOOKS, GROWTH = 12, 1.3  # checks between verdicts on a split; with clean data its outliers dwindle


class Hint:
    """A callback that warns once."""

    def __init__(self, name: str) -> None:
        self.name, self.given, self.next_look = name, False, 0
        self.t, self.looks, self.fewest = 0.0, 0, 2**62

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
        if done >= 20 and rank * (m + n - rank) > problem.b.size:
            return f"has reached rank {rank}, which so few entries cannot determine"
        before = [gap for at, gap in run.progress.gaps if at <= done - PLATEAU]
        if not before or run.best.gap < LEVEL * before[-1]:
            return None
        self.next_look, R = done + PLATEAU, problem.matrix(now.residual)
        top = power_estimate(lambda v: (R.T @ (R @ v).conj()).conj(), n, problem.b, 20)
        white = (norm(now.residual) * (m**-0.5 + n**-0.5)) ** 2
        return f"what rank {rank} leaves of it looks like noise" if top < FLAT * white else None

    def _in_split(self, run: Run) -> str | None:
        """Continuation first lowers t, and the split means little until t is back."""
        problem, now = run.problem, run.resume_point()
        assert isinstance(problem, Augmented) and isinstance(now, Primal)
        (L, S), xp, self.t = now.x, namespace(now.x), self.t or now.t
        if now.t < self.t / 2:
            return None
        self.looks, spoilt = self.looks + 1, int(xp.sum(S != 0))
        self.fewest = min(self.fewest, spoilt)
        if self.looks % LOOKS:
            return None
        s = linalg.checked("svd", L, full_matrices=False)[1]
        rank = int(xp.sum(s > 1e-6 * s[0]))
        growing = now.t != problem.tau and spoilt > GROWTH * self.fewest + LOOKS
        if growing or rank * (sum(L.shape) - rank) + spoilt > math.prod(L.shape):
            return f"that has taken rank {rank} and {spoilt} outliers so far"
        return None
