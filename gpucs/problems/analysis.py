"""misfit(Ax) + λ·Σ|Tx|: total variation and ℓ1-analysis."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from gpucs.backend import Array, cast, device_of, to_host, with_precision
from gpucs.linear.choice import system_type
from gpucs.linear.iterative import Iterative, onto_null_space
from gpucs.linear.majoriser import majoriser
from gpucs.linear.saddle import Saddle
from gpucs.linear.spectral import Filter, own_basis
from gpucs.linear.system import System
from gpucs.operators import Operator
from gpucs.operators.bases import COSINE, FOURIER, Basis
from gpucs.primitives.vectors import dot, norm, ratio, read_dot, scaled
from gpucs.problems.base import Certificate, Point, Ray
from gpucs.problems.flats import Flats
from gpucs.problems.misfits import Misfit
from gpucs.problems.penalised import Penalised
from gpucs.problems.priors import Prior
from gpucs.problems.proof import mean_image, prove
from gpucs.problems.restoration import Duals, in_double, restore_field

# How freely y moves, in units of mean|Tx|/λ. Tuned on photographs from 25% of their DCT; an
# iterative solve gets less, because the system's condition grows with it.
FREEDOM, ITERATIVE_FREEDOM = 3000.0, 0.1


class Aim(NamedTuple):
    """The point that is being certified, and the gap that is wanted."""

    r: Array
    objective: float
    prior: float  # its value, without λ
    tol: float


@dataclass
class PrimalDual(Point):
    g: Array  # the prior's dual field
    y: Array = None  # the misfit's, over λ, if the method keeps it apart from x
    slack: Array = None  # the multiplier of x ≥ 0

    def carried(self) -> Point:
        return replace(self, y=None)

    def duals(self, problem: "Analysis", aim: Aim) -> Duals:
        """The method's best offer to the certificate."""
        raise NotImplementedError

    def polished(self, problem: "Analysis", aim: Aim, duals: Duals, pull: Array) -> Duals:
        """The offer with a better g and slack, now that y is fixed and Aᴴy is `pull`."""
        return duals


class Analysis(Penalised):
    def __init__(
        self, A: Operator, misfit: Misfit, dtype: np.dtype, nonneg: bool, prior: Prior
    ) -> None:
        super().__init__(A, misfit, dtype, nonneg)
        self.prior, self.flats = prior, None
        self._kept: dict[Any, Any] = {}  # systems and spectra, which serve at every λ
        self.levels, self.flat_residual = self.xp.zeros((), dtype=self.double), self.b
        axes, self.given = prior.flat_axes, self.given._replace(column=self.typical_curvature**0.5)
        if prior.reach is None and self._ignores_mean():
            axes = tuple(range(len(A.ishape)))
        if axes is not None:
            self.flats = Flats(A, axes, self.levels, self.typical_curvature)
            self.levels = cast(self.flats.fit(misfit, nonneg), self.double)
            self.given = self.given._replace(mean_image=self.flats.mean_image)
            if self.flats.mean_image is not None:
                self.flat_residual = misfit.residual(self.flats.measured(self.levels))
        self.flat_objective = misfit.value(self.flat_residual)

        # The exact solve of ADMM's system, if there is one, and the form of the prior that it uses.
        self.split_prior = prior.circulant() if A.basis == FOURIER and not A.tight else prior
        one_level = self.flats is None or self.flats.single
        self.exact = (
            system_type(A, self.split_prior.transform, one_level) if misfit.quadratic else None
        )

    def _ignores_mean(self) -> bool:
        T = self.prior.transform
        return T.rounding < 1e-15 and mean_image(T, self.zeros() + 1, self.gain, float) is None

    def with_data(self, A: Operator, misfit: Misfit) -> Self:
        return type(self)(A, misfit, self.dtype, self.nonneg, self.prior)

    def penalty(self, x: Array) -> float:
        return self.prior.value(cast(x, self.double))

    def flat(self) -> Array:
        return self.zeros() if self.flats is None else self.flats.image(self.levels)

    def flattened(self, x: Array) -> Array:
        T, x = self.prior.transform, cast(x, self.double)
        if self.prior.reach is not None:
            return self.flat()
        if (saddle := self.saddle(0)) is not None:
            return device_of(x).put(saddle.flattened(to_host(x)))
        basis, _, values = self.spectra(x)
        return onto_null_space(T, Filter(basis, values, values, x), x)

    def back_projection(self) -> Array:
        """One steepest descent step on the misfit from `flat`: a start, and the scale of x."""
        direction = self._without_levels(self.A.adjoint(self.flat_residual))
        image = self.A.forward(direction)
        direction = scaled(ratio(norm(direction), norm(image)) ** 2, direction)
        direction += self.levels
        return direction

    def _without_levels(self, image: Array) -> Array:
        if self.flats is not None:
            image -= self.flats.sums(image) / self.flats.pixels
        return image

    @cached_property
    def gain(self) -> float:
        """The size of TᴴT: one for plain differences, and for an orthonormal transform."""
        T = self.prior.transform
        if T.stencil is not None or T.tight:
            return T.tight or max(self.prior.stencil.scales) ** 2
        image = T.forward(x := self.probe())
        return float(dot(image, image) / dot(x, x)) or 1.0

    @cached_property
    def length(self) -> float:
        """A first guess at the mean of |Tx|."""
        guess = self.prior.value(self.back_projection()) / self.prior.groups
        square = read_dot(self.flat_residual, self.flat_residual) / self.typical_curvature
        return guess or (self.gain * square / self.A.shape[1]) ** 0.5 or 1.0

    def first_lam(self) -> float:
        if self.prior.reach is None and (saddle := self.saddle(0)) is not None:
            return saddle.gain * norm(self.flat_residual) / self.b.size**0.5  # in any units
        # A blur passes the picture far more strongly than it does a typical direction.
        picture = self.back_projection()
        picture -= self.xp.mean(picture)
        image = self.A.forward(picture)
        curvature = float(ratio(dot(image, image), dot(picture, picture)))
        curvature = self.misfit.stiffness * max(self.typical_curvature, curvature / 4)
        return curvature * self.length / self.gain

    def system(self, dtype: np.dtype, shift: float = 0.0) -> System:
        if dtype not in self._kept or self._kept[dtype].shift != shift:
            like, T = self.xp.zeros(1, dtype=dtype), self.split_prior.transform
            self._kept[dtype] = (self.exact or Iterative)(
                self.A, T, shift, like, self.given.mean_image
            )
        return self._kept[dtype]

    def spectra(self, like: Array) -> tuple[Basis, Array, Array]:
        """A fast basis, and in it maps above AᴴA and TᴴT. That for T is exact if T declares it."""
        T = self.prior.transform
        basis = T.basis if T.basis is not None and not T.tight else COSINE
        if (key := ("spectra", like.dtype)) not in self._kept:
            first = majoriser(self.A, basis, with_precision(self.b, like.dtype))
            if own_basis(T) is not None:
                self._kept[key] = basis, first, T.eigenvalues(like)
            else:
                self._kept[key] = basis, first, majoriser(T, basis, self.prior.field(like))
        return self._kept[key]

    def saddle(self, products: int) -> Saddle | None:
        """The explicit Newton system, if A and T can be read in so many products and it fits."""
        if self._kept.get("saddle") is None and self._kept.get("tried", -1) < products:
            members = self.prior.members
            parts = self.A, self.prior.transform
            self._kept["tried"] = products
            self._kept["saddle"] = Saddle.of(
                *parts, self.zeros(), partial(members, self.double), self.misfit.stiffness, products
            )
        return self._kept["saddle"]

    def freedom(self, aim: Aim) -> float:
        """The weight of AᴴA in a projection onto the dual's equality."""
        freedom = FREEDOM if self.exact else ITERATIVE_FREEDOM
        return (
            freedom * aim.prior / self.prior.groups / self.lam or self.gain / self.typical_curvature
        )

    def _certify(self, point: Point, tol: float) -> Certificate:
        x = cast(point.x, self.dtype)  # no method writes to the x of a point
        if self.nonneg:
            x = self.xp.maximum(x, 0.0)
        r, prior = self.residual(x), self.penalty(x)
        objective = self.misfit.value(r) + self.lam * prior
        bound, ray = 0.0, (0.0, 0.0)
        if isinstance(point, PrimalDual) and not math.isnan(objective):
            bound, ray = self._bound(
                x, point, Aim(r, min(objective, self.flat_objective), prior, tol)
            )
        return Certificate(x, objective, bound, prior=prior, ray=ray)

    def _bound(self, x: Array, point: PrimalDual, aim: Aim) -> tuple[float, Ray]:
        prior, duals = self.prior, point.duals(self, aim)
        if self.flats is not None and prior.reach is not None:
            self.flats.balance(duals.y, self.misfit.curvature(duals.y, self.lam), duals.slack)
        offers, y = [duals], duals.y
        del duals

        def complete(pull: Array) -> tuple[Array, Array | None]:
            _, g, slack = in_double(point.polished(self, aim, offers.pop(), pull))
            if slack is not None and self.flats is not None and prior.reach is not None:
                slack = self.flats.absorb(y, pull, slack)
            if prior.reach is not None:
                restore_field(prior, pull, g, slack)
            return g, slack

        if (proof := prove(self.given, prior, x, aim.prior, y, complete)) is None:
            return 0.0, (0.0, 0.0)
        return self.misfit.bound(y, self.lam, *proof), self.misfit.ray(y, *proof)
