"""Near-circulant splitting: ADMM for any operator and misfit, at two products a step.

After Ryu, Ko and Won, "Splitting with near-circulant linear systems". The misfit f is split off as
well as the prior, and a C ⪰ AᴴA that is diagonal in a fast basis stands in for AᴴA in the linear
solve. With τ = λ/ρ, w = z + g and α as in admm.py, and a dual step size σ, a step is

    y ← the proximal map of σf* at h, given the residual of x
    three times:   δ ← (σC + ρTᴴT)⁻¹ (Aᴴ(2y − h) + λTᴴ(z − g) − ρTᴴTx)
                   w ← w + α(T(x + δ)/τ − z)
    δ ← the mean of those three;   x ← x + αδ;   h ← h + α(y − h)

Departures: the three inner steps, whose mean keeps ADMM's convergence argument where the last
alone can cycle. C comes from probing, and grows when a step shows it too small. A TᴴT that is
not diagonal is majorised too, with one inner step. The duals oscillate, so the certificate starts
from their running means, and may move y within its own past. A cold start is from the operator's
direct image, where it has one. data_split.py has the first line.

The dual step size σ is the damping of that oscillation, so the best σ is about its frequency, which
is estimated as ‖f″Aδ‖/‖δ‖_C for the last step δ. The frequency is low where A hardly sees what
still moves, and a σ below it then acts as momentum. At step k, σ is `damping`/k, so that y settles.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, Scalar, memory
from gpucs.linear.gram_sum import GramSum, sum_of_spectra
from gpucs.linear.spectral import quick_filter
from gpucs.methods.base import Progress, Step
from gpucs.methods.imaging import precision
from gpucs.methods.imaging.data_split import data_split
from gpucs.methods.imaging.penalties import (
    Balancing,
    Penalties,
    SplitPoint,
    mean_coefficient,
    towards,
)
from gpucs.methods.imaging.schedule import Watch
from gpucs.methods.imaging.splitting import Splitting
from gpucs.primitives import splitting
from gpucs.primitives.vectors import combine, dot, energy, norm
from gpucs.priors.split import Movement, Snapshot
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import PrimalDual, in_double


@dataclass(frozen=True)
class Tuning:
    """Tuned on coil arrays, radial and spiral scans, tomographs, blurs with a free margin and
    undersampled transforms, with squares and with counts, over three decades of λ.
    """

    balancing: Balancing = Balancing(
        first_tau=3.0,
        rate=1.1,
        ratio=1.2,
        early_steps=40,
        power=0.5,
        largest_change=3.0,
        other_ratio=2.0,
        in_jumps=False,
    )
    most_tau: float = 1e3  # over the mean |Tx|
    inner_steps: int = 3
    # C is tested at each early step, and then at every few: what it misses grows until it shows.
    guarded_steps: int = 20
    guard_every: int = 6
    margin: float = 1.15  # by which a majoriser stays above what probes and steps have shown
    memory: float = 10.0  # step k has a share of memory/k in the running means
    # σ is a share of the frequency. That share is the frequency over `fast`, within these limits.
    fast: float = 0.2
    least_share: float = 0.2
    most_share: float = 0.8
    least_damping: float = 0.4
    damping_rate: float = 1.05  # by which the damping may change in a step
    past_ridge: float = 0.01  # the price of moving y within its past, over that in a step


TUNING = Tuning()
LARGE_VOLUME = 2**21  # voxels, from which memory counts for more than the steps that a past saves


def share_in_means(step: int) -> float:
    return min(1.0, TUNING.memory / step)


def damping_for(frequency: float, steps: int) -> float:
    share = min(TUNING.most_share, max(TUNING.least_share, frequency / TUNING.fast))
    return max(TUNING.least_damping, share * frequency * steps)


@dataclass(frozen=True)
class NearCirculant(Splitting):
    """Near-circulant splitting (Ryu, Ko and Won): ADMM for any operator and any misfit.

    Parameters
    ----------
    penalty : float, optional
        A fixed ρ. By default ρ adapts as the run goes on.
    relaxation : float
        The over-relaxation α, between 0 and 2.
    """

    name = "near-circulant"

    def iterate(self, problem: Analysis, start: Point | None, progress: Progress) -> Iterator[Step]:
        if problem.is_trivial:
            yield Step(lambda: Point(problem.null_image()), count=0)
        penalties = Penalties.first(problem, start, self.penalty, TUNING.balancing)
        dtype = precision.first_type(problem, progress.tol)
        state = _State(problem, start, penalties, self.relaxation, dtype)
        yield Step(state.point, due=False, count=0)
        is_cold = start is None
        last_check: _Check | None = None
        watch = Watch(progress)
        while True:
            steps = watch.wait()
            for left in reversed(range(steps)):
                is_early = left == steps - 1 or progress.iterations < TUNING.guarded_steps
                state.step(guarded=is_early or left % TUNING.guard_every == 0)
                if not left:  # the snapshot is used, and freed, ahead of any check
                    state.make_room()
                    moved = None if last_check is None else state.movement(last_check)
                    last_check = None
                is_due = not left and watch.is_due(state.objective())
                yield Step(state.point, due=is_due)

            state.retune(self._retuned(problem, state, moved, is_cold))
            is_cold = False
            if is_due and state.is_too_coarse(progress):
                state.widen()
            else:
                last_check = _Check(state.answer(), [s.snapshot() for s in state.splits.each])

    def _retuned(
        self, problem: Analysis, state: "_State", moved: list[Movement] | None, is_cold: bool
    ) -> Penalties:
        new = old = state.penalties
        if moved is not None:
            new = old.balanced(problem, moved, state.steps, TUNING.balancing)
            new = replace(new, goal=min(new.goal, TUNING.most_tau * problem.coefficient_scale))
        elif is_cold:
            new = replace(old, goal=mean_coefficient(problem, state.answer()) or old.goal)
        return new if self.penalty is None else replace(new, goal=old.tau)


class _Check(NamedTuple):
    """The iterate when the penalties were last retuned, from which to measure how far it moved."""

    x: Array
    splits: list[Snapshot]


class _State:
    """x is in the units of the data. δ is `total` times `move`."""

    def __init__(
        self,
        problem: Analysis,
        start: Point | None,
        penalties: Penalties,
        relaxation: float,
        dtype: np.dtype,
    ) -> None:
        xp, prior = problem.xp, problem.prior
        self.problem, self.penalties, self.relaxation = problem, penalties, relaxation
        self.steps = 0
        self.damping = self.damping_goal = 1.0
        self.pool = memory.new_pool()

        x, r = problem.first_point(dtype) if start is None else (start.x, problem.residual(start.x))
        self.x = x.astype(dtype)
        has_past = problem.moves_in_the_dct and not problem.A.is_white  # whose proof does not lag
        has_past &= x.ndim < 3 or x.size < LARGE_VOLUME
        self.data = data_split(problem, self.x, r, has_past)
        self.total = xp.zeros_like(self.x)  # the sum of the last inner steps, in units of τ
        self.move = self.data_weight = 0.0

        self.mean_g = tuple(term.zero_field(self.x) for term in prior.terms)
        if isinstance(start, PrimalDual):
            for mean, g in zip(self.mean_g, start.g, strict=True):
                mean[...] = g
        self.splits = prior.splits(
            self.x / penalties.tau, self.mean_g, penalties.tau, penalties.rhos
        )

        # The factors by which the estimated spectra of AᴴA and of each TᴴT are raised.
        self.spectra = problem.spectra(self.x)
        self.growth: Scalar = 1.0 if self.spectra.is_bound else TUNING.margin
        self.term_growths = dict.fromkeys(self.spectra.estimated, TUNING.margin)
        self.inner_steps = 1 if self.term_growths else TUNING.inner_steps
        self._make_filter()

    def _make_filter(self) -> None:
        rhos, spectra = self.penalties.rhos, self.spectra
        self.gram = GramSum(self.problem.prior.transforms, rhos)
        parts = [(D, rhos[k] * self.term_growths.get(k, 1.0)) for k, D in spectra.terms.items()]
        second = sum_of_spectra(parts, self.gram.ridge) if parts else self.gram.eigenvalues(self.x)
        self.filter = quick_filter(spectra.basis, spectra.data, second, self.x, lasting=True)

    def step(self, guarded: bool) -> None:
        """The step of the module's docstring. If `guarded`, it also tests C."""
        tau = self.penalties.tau
        sigma, share = self._advance_parameters()
        self.data_weight = sigma * tau / self.problem.lam
        with memory.recycling(self.pool):
            move = self.relaxation * self.move  # which finishes the last step
            combine(1.0, self.x, move, self.total, out=self.x)
            gradient = self.data.step(move, sigma, self.relaxation, share)
            self._inner_steps(gradient, tau)
            self.data.measure(self.total)
            self.move = tau / self.inner_steps
            if guarded and not self.spectra.is_bound:
                self._guard()
            for split, mean in zip(self.splits.each, self.mean_g, strict=True):
                split.average_dual(mean, share)

    def _advance_parameters(self) -> tuple[float, float]:
        """Return this step's σ and its share in the running means, and move on to the next."""
        self.steps += 1
        sigma = self.problem.misfit.curvature_scale * self.damping / self.steps
        self.damping = towards(self.damping, self.damping_goal, TUNING.damping_rate)
        self.penalties = self.penalties.after(1, TUNING.balancing)
        return sigma, share_in_means(self.steps)

    def _inner_steps(self, fixed: Array, tau: float) -> None:
        """Sum them in `total`. `fixed` becomes the part of the right-hand side that they share."""
        lam, splits = self.problem.lam, self.splits
        normal = self.gram.without_ridge(self.x)
        normal, factor = (self.x, 0.0) if normal is None else (normal, -1 / tau)
        splitting.right_side(
            fixed, normal, self.x, 1 / lam, factor, -self.gram.ridge / tau, splits.rhs
        )
        del normal
        weight = self.growth * self.data_weight
        for done in range(1, self.inner_steps + 1):
            point = self.filter(splits.rhs, weight)
            splitting.accumulate(point, self.x, 1 / tau, done > 1, self.total)  # now (x + δ)/τ
            if done < self.inner_steps:
                splits.step(point, self.relaxation, 1.0)
                combine(1.0, splits.rhs, 1.0, fixed, out=splits.rhs)
            else:
                splits.step(point, self.relaxation, tau / self.penalties.tau)

    def _energy(self, spectrum: Array) -> Scalar:
        """⟨δ, Mδ⟩ in the units of `total`, for the map M that has this spectrum."""
        return energy(self.spectra.basis.forward(self.total, self.total.ndim), spectrum)

    def _guard(self) -> None:
        """Keep C above AᴴA along the last step. The scalars stay on the device."""
        self.step_energy = self._energy(self.spectra.data) + 1e-300
        needed = TUNING.margin * self.data.squared_length() / self.step_energy
        self.growth = self.problem.xp.maximum(self.growth, needed)

    def make_room(self) -> None:
        """Give up the memory that only steps use."""
        for split in self.splits.each:
            split.drop_last_step()
        memory.release(self.pool)

    def answer(self) -> Array:
        """x + δ, which unlike x is not over-relaxed."""
        return combine(1.0, self.x, self.move, self.total)

    def point(self) -> SplitPoint:
        y, past = self.data.y() / self.problem.lam, self.data.past
        rhos, tau = self.penalties.rhos, self.penalties.tau
        ridge = TUNING.past_ridge / self.data_weight if self.data_weight else 0.0
        span = None if past is None else past.span(ridge)
        return SplitPoint(self.answer(), self.mean_g, y, rhos, rounds=0, past=span, tau=tau)

    def objective(self) -> float:
        """Roughly that of the answer."""
        prior = self.problem.prior.value(self.answer())
        return self.data.misfit(self.move) + self.problem.lam * prior

    def movement(self, since: _Check) -> list[Movement]:
        """Of each split. The first term's z is taken to be Tx."""
        parts = zip(self.splits.each, since.splits, strict=True)
        first, *others = (split.movement(snapshot) for split, snapshot in parts)
        change = self.problem.prior.transforms[0].forward(self.answer() - since.x)
        return [first._replace(z=norm(change) / self.penalties.tau), *others]

    def retune(self, penalties: Penalties) -> None:
        """Take new penalties, and learn from the last step. This waits for the device."""
        self.data.refresh(self.x, self.steps)
        self.damping_goal = damping_for(self._frequency(), self.steps)

        growths = {k: max(old, self._needed_growth(k)) for k, old in self.term_growths.items()}
        rhos_change = penalties.rhos != self.penalties.rhos
        filter_changes = rhos_change or growths != self.term_growths
        self.penalties, self.term_growths = penalties, growths
        if rhos_change:
            self.splits.retune(penalties.rhos)
        if filter_changes:
            self._make_filter()

    def _frequency(self) -> float:
        """‖f″Aδ‖/‖δ‖_C, in units of the misfit's typical curvature."""
        if self.spectra.is_bound:  # then it is the same at every frequency, and no guard has run
            self.step_energy = (
                self.spectra.data.reshape(-1)[0] * dot(self.total, self.total) + 1e-300
            )
        length = float(self.growth * self.step_energy) ** 0.5
        return self.data.change_of_slope() / length / self.problem.misfit.curvature_scale

    def _needed_growth(self, k: int) -> float:
        """The factor that lifts the estimated spectrum of a TᴴT above it, along the last step."""
        true = norm(self.problem.prior.transforms[k].forward(self.total)) ** 2
        return TUNING.margin * true / (float(self._energy(self.spectra.terms[k])) or 1.0)

    def is_too_coarse(self, progress: Progress) -> bool:
        if self.x.dtype == self.problem.double:
            return False
        # A large gap is often slow to fall, so that alone says nothing of the precision.
        if precision.has_stalled(progress) and (
            progress.gap < precision.LARGE_GAP
            or precision.spoils_the_dual(self.problem, self.data.y(), progress)
        ):
            return True
        return precision.is_too_coarse(self.problem, self.x, 1.0, progress)

    def widen(self) -> None:
        """Go on in double precision."""
        self.x, self.total = in_double((self.x, self.total))
        self.data = self.data.widened(self.x)
        self.mean_g = in_double(self.mean_g)
        self.splits.widen()
        self.pool.clear()
        self.spectra = self.problem.spectra(self.x)
        self._make_filter()
