"""The volume as the driver's problem: the objective of the stored x, and the search for a bound.

The dual's equality can hold in a slab only if its residual sums to zero there. So y first loses
W·A·levels, for an image that is constant in each slab; the levels solve a small linear system. The
slabs are then independent, and each repairs and proves its own part.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, with_precision
from gpucs.primitives.vectors import read_dot
from gpucs.problems.base import Certificate, Point
from gpucs.problems.certificate.proof import ROUNDINGS
from gpucs.problems.misfits import Counts
from gpucs.slabs import proof
from gpucs.slabs.site import Crew, Site
from gpucs.slabs.survey import Survey, feasible
from gpucs.slabs.window import variation

SHARE = 0.93  # of the target gap, that the repairs aim for


class Answer(NamedTuple):
    """It stands for x: the stored one within its constraints, or a constant."""

    level: complex | None = None

    def slices(self, site: Site, slices: range) -> Array:
        if self.level is None:
            return feasible(site.job, site.read("x", slices))
        return cast(site.levels(slices, np.full(slices.stop, self.level)), site.job.dtype)


@dataclass
class Stored(Point):
    """The iterate that the crew holds."""

    rho: float  # of x ≥ 0


class Value(NamedTuple):
    misfit: float
    variation: float
    x_square: float
    least_mean: float  # of the counts
    most_mean: float


class Volume:
    def __init__(self, crew: Crew, survey: Survey, lam: float) -> None:
        self.crew, self.job, self.survey, self.lam = crew, crew.job, survey, lam
        self.value = Value(math.inf, 0.0, 0.0, 0.0, 0.0)  # at the last check
        self._null_value: Value | None = None

    def _each(self, *arguments: object) -> list[tuple[object, ...]]:
        return [arguments] * len(self.job.slabs)

    def _value(self, answer: Answer) -> Value:
        each = np.array(self.crew.map(_evaluate, self._each(answer)))
        return Value._make([*each[:, :3].sum(axis=0).tolist(), each[:, 3].min(), each[:, 4].max()])

    def certify(self, point: Stored, tol: float) -> Certificate:
        answer, value = Answer(), self._value(Answer())
        objective = value.misfit + self.lam * value.variation
        slack = ROUNDINGS * self.job.cut.rounding * self.survey.b_norm
        if not self.survey.null_misfit > 2 * objective + slack * self.survey.b_norm:
            null = self._null_value = self._null_value or self._value(Answer(self.survey.level))
            if null.misfit <= objective:
                answer, value, objective = Answer(self.survey.level), null, null.misfit
            if null.misfit <= self.survey.curvature * slack**2:  # it fits to rounding
                answer, value, objective = Answer(self.survey.level), null, 0.0
        self.value = value
        found = Certificate(answer, objective, 0.0, prior=value.variation, is_the_only_x=True)
        if not 0 < objective < math.inf:
            return found

        sums, seen, duals = zip(*self.crew.map(_weigh, self._each(self.lam)), strict=True)
        levels = self._levels(np.array(sums))
        t, gram = proof.LADDER, self.survey.gram
        linear, cross = (np.vdot(levels, each).real for each in (self.survey.fits, seen))
        change = -t * linear + t**2 * (cross - np.vdot(levels, gram @ levels).real / 2)
        allowed = _allowed(np.sum(duals, axis=0) + change, (1 - SHARE * tol) * objective)
        levels = levels.repeat([len(slab.slices) for slab in self.job.slabs])
        shares = self.crew.map(proof.prove, self._each(self.lam, levels, allowed, point.rho))
        given = self.job, self.survey, self.lam, shares, value.x_square**0.5, value.misfit
        return replace(found, bound=proof.bound(*given))

    def _levels(self, sums: Array) -> Array:
        """They cancel the residual's sum in each slab that A measures, and always its total."""
        gram, wanted = self.survey.gram, self.lam * sums
        if not (np.isfinite(wanted).all() and gram.any()):
            return np.zeros_like(wanted)
        levels = np.linalg.lstsq(gram, wanted, 1e-6)[0]
        return levels + (wanted - gram @ levels).sum() / gram.sum()

    def require_valid(self) -> None:
        """Refuse counts whose fit has a negative mean."""
        *_, least, most = self.value
        if least < -Counts.NEGLIGIBLE - ROUNDINGS * self.job.cut.rounding * abs(most):
            raise Counts.negative_mean(least)


def _allowed(duals: Array, target: float) -> float:
    """The largest p for which a dual norm of 1 + p would still prove the target."""
    (enough,) = np.nonzero(duals >= target)
    if not enough.size:
        return 0.0
    last, t = enough[-1], proof.LADDER
    if last + 1 == len(t) or not np.isfinite(duals[last + 1]):
        return float(1 / t[last] - 1)
    return float(1 / np.interp(target, duals[[last + 1, last]], t[[last + 1, last]]) - 1)


def _evaluate(site: Site, answer: Answer) -> Value:
    slices, rows, *_ = site.slab
    misfit = least = most = 0.0

    def image(part: range) -> Array:
        return with_precision(answer.slices(site, part), np.float64)

    if rows:
        data = site.data(rows, np.float64)
        r = site.residual(rows, data, image)
        if data.counts is None:
            misfit = read_dot(r, r) / 2
        else:
            misfit, means = Counts(data.counts, data.background).value(r), data.counts - r
            least, most = float(site.xp.min(means)), float(site.xp.max(means))
        del data, r
    x = image(range(slices.start, min(slices.stop + 1, site.job.cut.ishape[0])))
    own = x[: len(slices)]
    return Value(misfit, variation(site, x, len(slices)), read_dot(own, own), least, most)


def _weigh(site: Site, lam: float) -> tuple[complex, complex, Array]:
    """The slab's sums of the stored duals' residual and of Aᴴy, and its share of their dual."""
    xp, rows = site.xp, proof.rows_of(site)
    data = site.data(rows, np.float64)
    y = proof.stored_y(site, rows, data, lam)
    seen = xp.sum(site.operator(rows, site.slab.slices, data).adjoint(y))
    first, last = (xp.sum(with_precision(face, np.float64)) for face in proof.faces(site))
    total = seen / lam - site.job.scales[0] * (first - last)
    if site.job.nonneg:
        total -= xp.sum(cast(proof.stored_s(site), np.float64))
    return total.item(), seen.item(), proof.duals_on_ladder(site, data, y, rows)
