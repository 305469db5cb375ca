"""Primal-dual steps for blurred photon counts, with sizes that follow the picture's brightness.

The likelihood's curvature is one over the mean count, so it differs by orders of magnitude between
a bright bead and its surroundings. So does the light that a pixel of the margin sends into the
picture. No filter can follow either, but a diagonal can. This is the method of Chambolle and Pock,
over-relaxed, with their diagonal preconditioning weighted by a positive image u ≈ x:

    y ← the proximal map of Σf* at y + ΣAx,    Σ = 1/(θ·Au)
    g ← the projection of g + S∇x onto |g| ≤ 1,    S = 1/(κu)
    x ← max(0, x + T(Aᴴ(2y − y_old) − λ∇ᴴ(2g − g_old))),    T = u/(Aᴴ1/θ + 4dλ/κ)

for d axes. Since A has no negative entry, Jensen's inequality shows that these steps converge for
any u, θ and κ. With θ = 1 the step in x is Richardson-Lucy's. θ grows with the root of the steps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, cast, copied, empty, memory, multiplied, namespace, with_precision
from gpucs.methods.base import Method, Progress, Step
from gpucs.methods.imaging import precision
from gpucs.methods.imaging.schedule import Watch
from gpucs.primitives import scaled_steps, splitting
from gpucs.primitives.vectors import combine
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import PrimalDual, in_double
from gpucs.problems.certificate.past import Past
from gpucs.problems.misfits import Counts


@dataclass(frozen=True)
class Tuning:
    """Tuned on simulated beads of 1e3 to 1e6 photons, and on a real bead at half its resolution."""

    theta: float = 10.0  # at the first rescaling
    kappa: float = 2.0
    # u is x plus a floor: so many times the background and a photon, or a share of the median.
    floor: float = 2.0
    typical_floor: float = 0.1
    # The steps between rescalings grow with the run, as a steady beat sustains oscillations.
    rescale_every: int = 20
    rescale_share: float = 0.5
    memory: float = 10.0  # step k has a share of memory/k in the running means
    box_rho: float = 0.1  # how freely the dual of x ≥ 0 moves in the certificate
    # It beats near-circulant splitting from either ratio: the brightest count to the median, or the
    # pixels of x to the measurements.
    uneven: float = 15.0
    wide_margin: float = 3.0


TUNING = Tuning()
RELAXATION = 1.8
NOTHING = 1e-9  # of the floor of u


@dataclass(frozen=True)
class ScaledPrimalDual(Method):
    name = "scaled primal-dual"
    default_max_iter = 20_000

    def rough_steps(self, problem: Analysis) -> int:
        return 25

    def refuse(self, problem: Analysis) -> str | None:
        term, box = problem.prior.sole_norm, problem.prior.box
        if not (isinstance(problem.misfit, Counts) and problem.A.blurs):
            return "anything but photon counts from a blur"
        if term is None or not term.fused or term.stencil.channelled:
            return "any prior but the total variation of one channel"
        return None if box and (box.lower, box.upper) == (0, math.inf) else "any box but x ≥ 0"

    def pays(self, problem: Analysis) -> bool:
        if self.refuse(problem):
            return False
        assert isinstance(problem.misfit, Counts)
        counts = problem.misfit.counts
        is_uneven = float(problem.xp.max(counts)) > TUNING.uneven * (_median(counts) + 1)
        return is_uneven or problem.A.shape[1] > TUNING.wide_margin * counts.size

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.is_trivial:
            yield Step(lambda: Point(problem.null_image()), count=0)
        state = _State(problem, start, precision.first_type(problem, progress.tol))
        yield Step(state.point, due=False, count=0)
        watch = Watch(progress)
        while True:
            for _ in range(watch.wait() - 1):
                state.step()
                yield Step(state.point, due=False)
            state.step()
            memory.release(state.pool)
            yield Step(state.point, due=(is_due := watch.is_due(state.objective())))
            if is_due and state.x.dtype != problem.double and precision.has_stalled(progress):
                state.widen()


class _State:
    """r is the residual of x before the last `change`, times Σ. `image` is ΣA times that change."""

    def __init__(self, problem: Analysis, start: Point | None, dtype: np.dtype) -> None:
        term, misfit, xp = problem.prior.sole_norm, problem.misfit, problem.xp
        assert term is not None and isinstance(misfit, Counts)
        self.problem, self.misfit, self.term = problem, misfit, term
        self.steps = self.next_rescaling = 0
        self.pool = memory.new_pool()
        x, r = problem.first_point(dtype) if start is None else (start.x, problem.residual(start.x))
        self.x = x.astype(dtype)
        self.change = xp.zeros_like(self.x)
        self.h = with_precision(misfit.first_dual(r), dtype).copy()
        self.mean_y = self.h.copy()
        self.past = Past(self.h, x.shape, None)
        self.g = term.zero_field(self.x)
        if isinstance(start, PrimalDual):
            self.g[...] = start.g[0]
        self.mean_g = self.g.copy()
        self.light = xp.maximum(problem.A.adjoint(xp.ones_like(self.h)), 0)  # that each pixel sends
        dimmest = TUNING.floor * (float(xp.mean(misfit.background)) + 1)
        floor = max(dimmest, TUNING.typical_floor * _median(misfit.counts))
        self.floor = floor / float(xp.max(self.light))

    def _rescale(self) -> None:
        """New step sizes, and a residual without drift."""
        problem, xp, scales = self.problem, self.problem.xp, self.term.stencil.scales
        theta = TUNING.theta * max(1.0, self.steps / TUNING.rescale_every) ** 0.5
        self.x *= abs(self.x) > NOTHING * self.floor  # or it would shrink into subnormal numbers
        u = self.answer() + self.floor
        prior_part = 4 * problem.lam * sum(s * s for s in scales) / max(scales) / TUNING.kappa
        self.image_sizes = u / (self.light / theta + prior_part)
        self.field_sizes = 1 / (TUNING.kappa * max(scales)) / _brightest_ahead(u)
        seen = problem.A.forward(u)
        self.data_sizes = 1 / theta / xp.maximum(seen, 1e-6 * xp.max(seen))
        self.counts = with_precision(self.misfit.counts, u.dtype) * self.data_sizes
        r = with_precision(self.misfit.b, u.dtype) - problem.A.forward(self.x)
        self.r = r * self.data_sizes
        self.image = xp.zeros_like(self.r)

    def step(self) -> None:
        A = self.problem.A
        if self.steps == self.next_rescaling:
            self.next_rescaling += max(
                TUNING.rescale_every, round(TUNING.rescale_share * self.steps)
            )
            self._rescale()
        self.steps += 1
        share = min(1.0, TUNING.memory / self.steps)
        with memory.recycling(self.pool):
            arrays = self.r, self.image, self.h, self.mean_y
            step = splitting.DualStep(*arrays, RELAXATION, 1.0, RELAXATION, share)
            splitting.counts_step(step, self.counts)  # which leaves 2y − y_old in `image`
            g_next, prior = empty(self.g), empty(self.x)
            arguments = self.g, RELAXATION, share, g_next, self.mean_g, prior
            scaled_steps.field_step(self.term.stencil, self.x, self.field_sizes, *arguments)
            self.g, self.change = g_next, A.adjoint(self.image)
            self.past.record(self.image, self.change)
            scaled_steps.image_step(
                self.change, prior, self.problem.lam, self.image_sizes, RELAXATION, self.x
            )
            self.image = multiplied(A.forward(self.change), self.data_sizes)

    def answer(self) -> Array:
        """x without its over-relaxation."""
        return self.problem.feasible(combine(1.0, self.x, 1 - RELAXATION, self.change))

    def objective(self) -> float:
        """Roughly that of the answer."""
        r = combine(1.0, self.r, -1.0, self.image) / self.data_sizes
        prior = self.problem.prior.value(self.answer())
        return float(self.misfit.squares(r).sum()) / 2 + self.problem.lam * prior

    def point(self) -> PrimalDual:
        """The dual of x ≥ 0 is what the other duals leave, where x is zero."""
        problem, x = self.problem, self.answer()
        rest = problem.A.adjoint(self.mean_y) / problem.lam - self.term.adjoint(self.mean_g)
        is_zero = x <= 4 * precision.SINGLE_EPSILON * abs(self.change) + NOTHING * self.floor
        fields = self.mean_g, cast(problem.xp.minimum(rest, 0) * is_zero, x.dtype)
        y = with_precision(self.mean_y, np.float64) / problem.lam
        rhos = 1.0, TUNING.box_rho * problem.gram_scale
        return PrimalDual(x, fields, y, rhos, rounds=0, past=self.past.span(ridge=0.0))

    def widen(self) -> None:
        """Go on in double precision."""
        self.x, self.change, self.h, self.mean_y, self.g, self.mean_g, self.light = in_double(
            (self.x, self.change, self.h, self.mean_y, self.g, self.mean_g, self.light)
        )
        self.pool.clear()
        self.past = Past(self.h, self.x.shape, None)
        self._rescale()


def _median(values: Array) -> float:
    return float(namespace(values).sort(values.reshape(-1))[values.size // 2])


def _brightest_ahead(u: Array) -> Array:
    """The largest of each pixel and those that its differences reach."""
    out = copied(u)
    for axis in range(u.ndim):
        here, ahead = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        out[here] = namespace(u).maximum(out[here], u[ahead])
    return out
