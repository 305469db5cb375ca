"""The analysis problem: minimise misfit(Ax) + λ·Σ hₖ(Tₖx), such as total variation in a box.

It holds what does not depend on λ, so that a path of solves shares it:

- the null image, which is the best x in the null space of the prior, and the answer for a large λ;
- the absorber, which is the term whose dual field takes up the residual of the dual's equality;
- the scales of the problem, from which methods take their first penalties;
- the linear systems, in `systems`.

`certify` turns a method's point into a proven gap, with the parts in certificate/.
"""

import math
from functools import cached_property, partial
from typing import Self

import numpy as np

from gpucs.backend import Array, cast, copied, device_of, to_host, with_precision
from gpucs.linear.gram_sum import GramSum, sum_of_spectra
from gpucs.linear.iterative import onto_null_space
from gpucs.linear.saddle import Saddle
from gpucs.linear.spectral import Filter, Spectral
from gpucs.linear.systems import Spectra, Systems, exact_solver
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE, FOURIER
from gpucs.primitives.vectors import dot, norm, ratio, read_dot, scaled
from gpucs.priors.prior import Prior
from gpucs.priors.term import CosineFilters
from gpucs.problems.base import Certificate, Point
from gpucs.problems.certificate.duals import Duals, PrimalDual, in_double
from gpucs.problems.certificate.null_space import NullSpace, is_blind_to
from gpucs.problems.certificate.proof import prove
from gpucs.problems.certificate.search import DualSearch, SelfSearching, Target
from gpucs.problems.misfits import Misfit
from gpucs.problems.penalised import Penalised

SINGLE_ROUNDING = 1e-10  # an operator that rounds by more than this works in single precision


class Analysis(Penalised):
    def __init__(self, A: Operator, misfit: Misfit, dtype: np.dtype, prior: Prior) -> None:
        super().__init__(A, misfit, dtype)
        if not prior.penalties:
            raise ValueError(f"The prior is only the constraint {prior}; add a penalty to it.")
        if prior.box is not None and dtype.kind == "c":
            raise ValueError(f"The prior {prior} bounds x, but x is complex here; make it real.")
        self.prior = prior
        # The size of each TᴴT: one for plain differences, and for an orthonormal transform.
        self.gram_scales = tuple(map(self._gram_scale, prior.transforms))
        self.gram_scale = self.gram_scales[0]
        absorber, null, seen_by = self._choose_absorber()
        self.given = self.given._replace(
            column_norm=self.typical_curvature**0.5,
            column_norms=tuple(scale**0.5 for scale in self.gram_scales[: len(prior.penalties)]),
            absorber=absorber,
            null_space=null,
            seen_by=seen_by,
        )
        self._fit_null_image()

        # The exact solve of ADMM's system, if there is one, and the form of the prior that it uses.
        self.split_prior = prior.circulant() if A.basis == FOURIER and not A.tight else prior
        self.exact = exact_solver(A, self.split_prior.transforms) if misfit.quadratic else None
        if self.exact is None:
            self.split_prior = prior
        mean_image = None  # A times a constant image, which a solve with differences treats apart
        if null is not None:
            mean_image = null.mean_image
        elif any(T.stencil is not None for T in prior.transforms):
            mean_image = self._null_space(tuple(range(len(A.ishape)))).mean_image
        if mean_image is not None and self.exact is Spectral:  # which asks only if there is one
            mean_image = copied(mean_image.reshape(-1)[:1])
        self.systems = Systems(A, self.b, self.split_prior.transforms, self.exact, mean_image)

    def _gram_scale(self, T: Operator) -> float:
        if T.tight:
            return T.tight
        if T.stencil is not None:
            return max(T.stencil.scales) ** 2
        if isinstance(T, CosineFilters):  # whose output is too large to form
            return float(self.xp.mean(T.eigenvalues(self.b))) or 1.0
        x = self.probe()
        image = T.forward(x)
        return float(dot(image, image) / dot(x, x)) or 1.0

    def _null_space(self, axes: tuple[int, ...]) -> NullSpace:
        zero = self.xp.zeros((), dtype=self.double)
        return NullSpace(self.A, axes, zero, self.typical_curvature)

    def _choose_absorber(self) -> tuple[int | None, NullSpace | None, tuple[int, ...]]:
        """The absorber's index, its null space, and the indices of the terms that see that space.

        The absorber is the first term with a known pseudo-inverse. If there is none, the null space
        is that of the constant images, provided that every penalty ignores them.
        """
        prior = self.prior
        box = () if prior.box is None else (len(prior.penalties),)

        def seeing(image: Array, places: list[int]) -> tuple[int, ...]:
            scales = self.gram_scales
            return tuple(
                k for k in places if not is_blind_to(prior.transforms[k], image, scales[k])
            )

        places = list(range(len(prior.penalties)))
        for k, term in enumerate(prior.penalties):
            if term.inverse_norm is None:
                continue
            if term.null_axes is None:
                return k, None, ()
            null = self._null_space(term.null_axes)
            others = places[:k] + places[k + 1 :]
            seen_by = seeing(null.image(null.random_constants()), others) if others else ()
            if null.is_measured or not seen_by:  # or y could not balance those terms
                return k, null, seen_by + box
        if seeing(self.zeros() + 1, places):
            return None, None, ()
        return None, self._null_space(tuple(range(len(self.A.ishape)))), box

    def _fit_null_image(self) -> None:
        """Find the null image's `constants`, its residual, its misfit and its prior."""
        prior, null = self.prior, self.given.null_space
        if null is not None:
            self.constants = cast(null.fit(self.misfit, prior), self.double)
        else:
            self.constants = prior.feasible(self.xp.zeros((), dtype=self.double))
        self.null_misfit = self.misfit.value(self.null_residual)
        if len(prior.penalties) > 1 or not prior.homogeneous:
            self.null_prior = self.prior_value(self.null_image())

    @property
    def null_residual(self) -> Array:
        """That of `null_image`. It is seldom needed, and too large to keep."""
        if (null := self.given.null_space) is None:  # then a box may leave zero out
            return self.b if self.prior.homogeneous else self.residual(self.null_image())
        if not null.is_measured:
            return self.b
        return self.misfit.residual(null.measured(self.constants))

    @property
    def has_absorber(self) -> bool:
        """Whether a term has a known null space and a fast pseudo-inverse."""
        return self.given.absorber is not None

    @cached_property
    def moves_in_the_dct(self) -> bool:
        """Whether the dual search can move all the fields at once, by a filter in the DCT."""
        transforms = self.prior.transforms
        return self.has_absorber and GramSum(transforms, [1.0] * len(transforms)).basis == COSINE

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        return type(self)(A, misfit, self.dtype, self.prior)

    def prior_value(self, x: Array) -> float:
        return self.prior.value(cast(x, self.double))

    def prior_vanishes(self, x: Array) -> bool:
        if all(term.penalty.homogeneous for term in self.prior.penalties):
            return super().prior_vanishes(x)
        return self.prior_value(x) == 0

    def feasible(self, x: Array) -> Array:
        return self.prior.feasible(x)

    def null_image(self) -> Array:
        image = self.zeros()
        image[...] = self.constants
        return image

    def onto_null_space(self, x: Array) -> Array:
        if self.has_absorber:
            return self.null_image()
        x = cast(x, self.double)
        if (saddle := self.saddle(0)) is not None:
            return device_of(x).put(saddle.onto_null_space(to_host(x)))
        transforms = self.prior.transforms[: len(self.prior.penalties)]
        gram = GramSum(transforms, [1.0] * len(transforms))
        spectra = self.spectra(x)
        values = sum_of_spectra([(each, 1.0) for each in spectra.terms.values()], gram.ridge)
        return onto_null_space(gram, Filter(spectra.basis, values, values, x), x)

    def first_point(self, dtype: np.dtype) -> tuple[Array, Array]:
        """A cold start and its residual: the direct image, unless the null image is better."""
        x = self.A.direct(with_precision(self.b, dtype))
        if x is not None:
            x = self.feasible(cast(x, dtype))
            r = self.residual(x)
            misfit = float(self.misfit.squares(r).sum()) / 2
            if misfit + self.lam * self.prior.value(x) < self.null_objective:
                return x, r
        return self.null_image(), self.null_residual

    def first_guess(self) -> Array:
        """One steepest descent step on the misfit from `null_image`. It gives the scale of x."""
        direction = self.A.adjoint(self.null_residual)
        if (null := self.given.null_space) is not None:
            direction -= null.sums(direction) / null.pixels
        image = self.A.forward(direction)
        direction = scaled(ratio(norm(direction), norm(image)) ** 2, direction)
        direction += self.constants
        return direction

    @cached_property
    def coefficient_scale(self) -> float:
        """A first guess at the mean of |Tx|."""
        guess = self.prior.value(self.first_guess()) / self.prior.size
        if guess:
            return guess
        square = read_dot(self.null_residual, self.null_residual) / self.typical_curvature
        return (self.gram_scale * square / self.A.shape[1]) ** 0.5 or 1.0

    def first_lam(self) -> float:
        if not self.has_absorber and (saddle := self.saddle(0)) is not None:
            return saddle.gain * norm(self.null_residual) / self.b.size**0.5  # in any units
        # A blur passes the picture far more strongly than it does a typical direction.
        picture = self.first_guess()
        picture -= self.xp.mean(picture)
        image = self.A.forward(picture)
        curvature = float(ratio(dot(image, image), dot(picture, picture)))
        curvature = self.misfit.curvature_scale * max(self.typical_curvature, curvature / 4)
        return curvature * self.coefficient_scale / self.gram_scale

    def spectra(self, like: Array) -> Spectra:
        return self.systems.spectra(self.prior.transforms, like)

    def saddle(self, products: int) -> Saddle | None:
        """The explicit Newton system of a sum of norms, if A and T can be read in so many products
        and it fits.
        """
        if (term := self.prior.sole_norm) is None:
            return None

        def build(products: int) -> Saddle | None:
            cones = partial(term.cones, self.double)
            curvature = self.misfit.curvature_scale
            return Saddle.of(self.A, term.transform, self.zeros(), cones, curvature, products)

        return self.systems.saddle(build, products)

    def dual_search(self, target: Target) -> DualSearch:
        parts = self.given, self.misfit, self.prior, self.split_prior, self.systems
        return DualSearch(*parts, self.lam, target)

    def _rounding_of_prior(self, x: Array) -> float:
        """How far a T that works in single precision may understate the prior, and so the gap."""
        parts = zip(self.prior.penalties, self.given.column_norms, strict=True)
        share = sum(
            term.transform.rounding * column_norm * term.size**0.5
            for term, column_norm in parts
            if term.transform.rounding > SINGLE_ROUNDING
        )
        return share and share * norm(x)

    def certify(self, point: Point, tol: float) -> Certificate:
        """The objective at the point's x, and a lower bound if the point has duals."""
        if self.is_trivial:
            return self.trivial_certificate()
        unrounded = point.x
        x = self.feasible(cast(unrounded, self.dtype))  # no method writes to the x of a point
        r = self.residual(x)
        prior = self.prior_value(x)
        objective = self.misfit.value(r) + self.lam * prior
        found = Certificate(x, objective, 0.0, prior=prior)
        if not isinstance(point, PrimalDual | SelfSearching) or math.isnan(objective):
            return self.reviewed(found, unrounded, tol)

        # Look for duals that meet the equality. The fields are the largest arrays of a solve, so
        # each version of them is dropped as soon as the next one exists.
        search = self.dual_search(Target(r, min(objective, self.null_objective), prior, tol))
        if isinstance(point, SelfSearching):
            duals, back_projection = point.find_duals(search)
        else:
            duals = search.start(point)
            rhos, restored = point.rhos, point.restored
            has_moved = search.moves_y(point)
            past = point.past
            del point
            search.balance(duals)
            if past is not None:
                duals = search.move_in_past(duals, rhos, past)
            back_projection = self.A.adjoint(duals.y)
            if restored:
                duals = Duals(duals.y, tuple(map(copied, duals.g)))
            elif not has_moved:
                duals = Duals(duals.y, search.move_fields(duals, rhos, back_projection))
            duals = Duals(duals.y, in_double(duals.g))
            duals, back_projection = search.restore(duals, back_projection)

        # Only this check is trusted.
        proof = prove(self.given, self.prior, x, duals, back_projection)
        if proof is None and self.prior.box is not None and self.given.absorber is not None:
            duals, back_projection = search.without_box(duals)
            proof = prove(self.given, self.prior, x, duals, back_projection)
        y = duals.y
        del duals, back_projection
        if proof is not None:
            bound = self.misfit.bound(y, self.lam, *proof)
            bound = max(bound - self.lam * self._rounding_of_prior(x), 0.0)
            found = Certificate(x, objective, bound, prior=prior, ray=self.misfit.ray(y, *proof))
        return self.reviewed(found, unrounded, tol)
