"""Looking for a dual point that is nearly feasible. No proof rests on this.

A method's own duals miss the equality Aᴴy = Σ Tₖᴴgₖ. Restoring it pushes some gₖ out of its domain,
such as the unit balls of a norm, and scaling back by the largest dual norm costs that share of the
bound. So Douglas-Rachford rounds seek a point of the equality that is near the domains, in the
method's own precision. They come in two kinds:

- Where ADMM's system has an exact solve, or no term can absorb a residual, they move y too.
- Elsewhere only the fields move, which takes no product with A. Before that, y may move within the
  span of its own past.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, copied, empty, is_complex, real_type, with_precision
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.spectral import pseudo_inverse
from gpucs.linear.systems import Systems
from gpucs.primitives.vectors import combine, scaled
from gpucs.priors.prior import Fields, Prior
from gpucs.priors.term import Term
from gpucs.problems.base import Point
from gpucs.problems.certificate.duals import Duals, PrimalDual, dual_residual, in_double, less
from gpucs.problems.certificate.past import Projection, Span
from gpucs.problems.certificate.proof import Given
from gpucs.problems.certificate.restoration import restore_all, restore_field
from gpucs.problems.misfits import Misfit


@dataclass(frozen=True)
class Tuning:
    """Tuned on photographs from 25% of their DCT, and on the problems of near_circulant.py."""

    # How freely y moves, in units of mean|Tx|/λ. An iterative solve gets less, because the system's
    # condition grows with it.
    freedom: float = 3000.0
    iterative_freedom: float = 0.1
    joint_share: float = 0.2  # of the target gap, that rounds which move y may leave to the scaling
    share: float = 0.93  # of the target gap, that the other rounds aim for
    # Those end at round k if the dual norm is still patience/k times too far above 1.
    patience: float = 100.0
    past_rounds: int = 30  # at most, in which y moves within its past
    box_freedom: float = 0.1  # how freely a box's dual moves in them, relative to its ρ


TUNING = Tuning()
MOST_ROUNDS = 1000


class Target(NamedTuple):
    """The point that is being certified, and the gap that is wanted."""

    r: Array  # its residual, which the search overwrites
    objective: float
    prior: float  # its value, without λ
    tol: float


@dataclass(frozen=True)
class DualSearch:
    """`split_prior` is the form of the prior that `systems` solves with."""

    given: Given
    misfit: Misfit
    prior: Prior
    split_prior: Prior
    systems: Systems
    lam: float
    target: Target

    def moves_y(self, point: PrimalDual) -> bool:
        if point.restored:
            return False
        return self.given.absorber is None or bool(point.rounds and self.systems.exact)

    def start(self, point: PrimalDual) -> Duals:
        """The duals after any rounds that move y. The fields may still be the point's own."""
        y = self.target.r
        if point.y is None:
            combine(1 / self.lam, y, 0.0, y, out=y)
        else:  # the method's own, in which the error of x is not magnified
            y[...] = point.y
        duals = Duals(y, point.g)
        return self._move_all(duals, point) if self.moves_y(point) else duals

    def balance(self, duals: Duals) -> None:
        """Move y until the equality holds along the null space, if nothing else sees to that."""
        null = self.given.null_space
        if null is not None and (self.given.absorber is not None or null.is_faint):
            pushed = null.pushed(self.prior, duals.g, self.given.seen_by)
            null.balance(duals.y, self.misfit.curvature(duals.y, self.lam), pushed)

    def move_fields(self, duals: Duals, rhos: Sequence[float], back_projection: Array) -> Fields:
        """New fields for this y. The terms that share the absorber's basis move; others stay."""
        prior = self.prior
        allowed = self.allowed_excess(duals)
        radius = 1 + allowed / 2  # the rounds head for domains that are this much larger
        fields = [scaled(1 / radius, g) for g in duals.g]
        goal = with_precision(scaled(1 / radius, back_projection), fields[0].dtype)
        is_enough = _stopping_rule(radius, allowed)

        def rounds(moving: dict[int, float]) -> None:
            """Update the fields of these terms, each of which is given with its ρ."""
            terms = [prior.terms[k] for k in moving]
            weights = list(moving.values())
            gram = GramSum([term.transform for term in terms], weights)
            solve = partial(pseudo_inverse(gram, goal), weight=0.0)
            starts = [fields[k] for k in moving]
            moved = _rounds(terms, weights, starts, goal, solve, MOST_ROUNDS, is_enough)
            for k, g in zip(moving, moved, strict=True):
                fields[k] = g

        moving = {k: rhos[k] for k in self._with_absorber()}
        for k, term in enumerate(prior.penalties):
            if k not in moving:
                combine(1.0, goal, -1.0, term.adjoint(fields[k]), out=goal)
        if prior.box is not None:
            # First the box's dual moves too. The dual norm is true only once that stays.
            if allowed:
                rounds(moving | {len(fields) - 1: TUNING.box_freedom * rhos[-1]})
            unscaled = (*fields[:-1], with_precision(scaled(radius, fields[-1]), np.float64))
            box_field = self.settled_box(Duals(duals.y, unscaled), back_projection, radius)
            del unscaled
            combine(1.0, goal, -1 / radius, with_precision(box_field, goal.dtype), out=goal)
        rounds(moving)
        for k in range(len(prior.penalties)):
            fields[k] *= radius
        return tuple(fields) if prior.box is None else (*fields[:-1], box_field)

    def move_in_past(self, duals: Duals, rhos: Sequence[float], past: Span) -> Duals:
        """Rounds in which every field moves, and y within its past. y is overwritten."""
        prior, allowed = self.prior, self.allowed_excess(duals)
        if not allowed:
            return duals
        radius = 1 + allowed / 2
        fields = [scaled(1 / radius, g) for g in duals.g]
        goal = self.given.A.adjoint(with_precision(duals.y / radius, fields[0].dtype))
        if prior.box is not None:
            rhos = (*rhos[:-1], TUNING.box_freedom * rhos[-1])
        eigenvalues = GramSum(prior.transforms, rhos).eigenvalues(goal)
        projection = Projection(past, eigenvalues, is_complex(goal))
        is_enough = _stopping_rule(radius, allowed)
        fields = _rounds(prior.terms, rhos, fields, goal, projection, TUNING.past_rounds, is_enough)
        combine(1.0, duals.y, radius, with_precision(projection.change(), np.float64), out=duals.y)
        self.misfit.clip_dual(duals.y, self.lam)
        for g in fields:
            g *= radius
        self.balance(duals := Duals(duals.y, tuple(fields)))
        return duals

    def restore(self, duals: Duals, back_projection: Array) -> tuple[Duals, Array]:
        """Meet the equality in double precision. It overwrites the duals, and Aᴴy may change."""
        given, prior = self.given, self.prior
        if prior.box is not None:
            duals = Duals(duals.y, (*duals.g[:-1], self.settled_box(duals, back_projection, 1.0)))
        if given.absorber is None:
            return duals, back_projection
        if any(k < len(prior.penalties) for k in given.seen_by):  # their rounding would show
            self.balance(duals)
            back_projection = given.A.adjoint(duals.y)
        restore_field(prior, given.absorber, back_projection, duals.g)
        return duals, back_projection

    def without_box(self, duals: Duals) -> tuple[Duals, Array]:
        """`restore` again, with the box's dual at zero. It overwrites the duals.

        No y can balance that dual along a constant that A does not measure.
        """
        duals.g[-1][...] = 0
        self.balance(duals)
        return self.restore(duals, self.given.A.adjoint(duals.y))

    def _move_all(self, duals: Duals, point: PrimalDual) -> Duals:
        """Rounds that move y as well as the fields. y is overwritten."""
        A, y, target = self.given.A, duals.y, self.target
        goal = A.adjoint(with_precision(y, real_type(duals.g[0].dtype)))
        system = self.systems.system(goal.dtype, point.rhos)
        weight = self._freedom()
        allowed = 0.0
        if target.prior:
            allowed = TUNING.joint_share * target.tol * target.objective / (self.lam * target.prior)
        phi = change = None  # of the last round: its solution, and the change in y if that is known

        def solve(residual: Array) -> Array:
            nonlocal phi, change
            phi, change = system.project(residual, weight)
            return phi

        def is_enough(done: int, dual_norm: float) -> bool:
            return dual_norm <= 1 + allowed

        fields = [copied(g) for g in duals.g]
        most = max(1, point.rounds)
        fields = _rounds(self.split_prior.terms, point.rhos, fields, goal, solve, most, is_enough)
        if change is None:
            combine(1.0, y, -weight, with_precision(A.forward(phi), np.float64), out=y)
        else:
            combine(1.0, y, 1.0, with_precision(change, np.float64), out=y)
        if self.given.absorber is not None:
            return Duals(y, tuple(fields))
        duals = Duals(y, in_double(tuple(fields)))
        restore_all(self.systems, self.prior, duals, point.rhos, weight)
        return duals

    def _freedom(self) -> float:
        """The weight of AᴴA in a projection onto the equality."""
        freedom = TUNING.freedom if self.systems.exact else TUNING.iterative_freedom
        weight = freedom * self.target.prior / self.prior.size / self.lam
        return weight or (self.given.column_norms[0] / self.given.column_norm) ** 2

    def _with_absorber(self) -> list[int]:
        """The penalties whose TᴴT is diagonal in the same basis as the absorber's."""
        assert self.given.absorber is not None
        chosen = [self.given.absorber]
        for k in range(len(self.prior.penalties)):
            transforms = [self.prior.transforms[j] for j in (*chosen, k)]
            if k not in chosen and GramSum(transforms, [1.0] * len(transforms)).basis is not None:
                chosen.append(k)
        return chosen

    def settled_box(self, duals: Duals, back_projection: Array, radius: float) -> Array:
        """The box's dual within its domain, having taken up what is left along the null space.

        The other fields are to be multiplied by `radius`.
        """
        given, box, g = self.given, self.prior.box, duals.g[-1]
        assert box is not None
        if given.null_space is None or given.absorber is None:
            box.prox_conjugate(g, 0.0, g)
            return g
        rest = radius * given.null_space.pushed(self.prior, duals.g, given.seen_by[:-1])
        return given.null_space.absorbed(box, g, duals.y, back_projection, rest)

    def allowed_excess(self, duals: Duals) -> float:
        """The largest p for which a dual norm of 1 + p would still prove the target gap.

        Scaling y back by 1 + p costs about p times the prior, and p² times some curvature.
        """
        target = self.target
        prior = self.lam * target.prior
        conjugates = 0.0
        if not self.prior.homogeneous:
            parts = zip(self.prior.terms, duals.g, strict=True)
            conjugates = sum(term.conjugate(g, 0.0, 1.0) for term, g in parts)
        best = self.misfit.bound(duals.y, self.lam, 1.0, conjugates)
        room = best - (1 - TUNING.share * target.tol) * target.objective
        if not room > 0:
            return 0.0

        def excess(curvature: float) -> float:
            """The root of p·prior + p²·curvature = room."""
            return 2 * room / (prior + (prior**2 + 4 * room * curvature) ** 0.5)

        p = excess(target.objective)  # a first guess, at which the true curvature is measured
        loss = best - self.misfit.bound(duals.y, self.lam, 1 + p, conjugates)
        return excess(max(loss - p * prior, 0.0) / (p * p))


@dataclass
class SelfSearching(Point):
    """An iterate whose duals take a search of its own."""

    def find_duals(self, search: DualSearch) -> tuple[Duals, Array]:
        """Duals in double precision that meet the equality, and Aᴴy."""
        raise NotImplementedError


def _stopping_rule(radius: float, allowed: float) -> Callable[[int, float], bool]:
    """For rounds on fields that were divided by `radius`."""

    def is_enough(done: int, dual_norm: float) -> bool:
        excess = radius * dual_norm - 1
        is_within_hope = excess <= TUNING.patience / done * allowed  # which NaN is not
        return excess <= allowed or not is_within_hope

    return is_enough


def _rounds(
    terms: Sequence[Term],
    rhos: Sequence[float],
    fields: list[Array],
    goal: Array,
    solve: Callable[[Array], Array],
    most: int,
    is_enough: Callable[[int, float], bool],
) -> list[Array]:
    """The fields after rounds towards Σ Tᴴg = goal. Those that are given are overwritten.

    Each round projects onto that equality, by g ← g + ρTφ with φ from `solve`. Unless the dual norm
    of that point `is_enough`, it then reflects through the domains.
    """
    spares = [empty(g) for g in fields] if most > 1 else []
    phi = solve(dual_residual(goal, terms, fields))
    for done in range(1, most):
        parts = zip(terms, fields, rhos, spares, strict=True)
        repairs = [term.repair(g, rho, phi, spare) for term, g, rho, spare in parts]
        if is_enough(done, float(np.max([dual_norm for dual_norm, _ in repairs]))):
            break
        fields, spares = spares, fields
        phi = solve(less(goal, (adjoint for _, adjoint in repairs)))
    for term, g, rho in zip(terms, fields, rhos, strict=True):
        term.move(g, rho, phi)
    return fields
