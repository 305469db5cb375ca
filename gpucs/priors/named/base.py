"""What the public priors share: their sums and multiples, and the image that they are put on."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Device, Shape
from gpucs.operators import Operator
from gpucs.primitives.stencil import Stencil
from gpucs.priors.term import Term


class Site(Protocol):
    """The image of one call. A problem has its channels first, and may lack axes of length one."""

    @property
    def given(self) -> Shape: ...

    @property
    def working(self) -> Shape: ...

    @property
    def channel_axis(self) -> int: ...

    def stencil(self, isotropic: bool, spacing: Any, channel_axis: Any) -> Stencil: ...

    def inwards(self, x: Array) -> Array: ...

    def seen_by(self, A: Operator) -> Operator: ...


class Image(NamedTuple):
    site: Site
    dtype: np.dtype
    device: Device


class Part(NamedTuple):
    factor: float
    prior: "Regulariser"


class Regulariser:
    """A prior as a user writes it. A subclass is a frozen dataclass of its arguments."""

    # Terms are sorted by this. The first takes up the dual's residual and sets ADMM's threshold.
    order: ClassVar[int] = 1

    def term(self, image: Image) -> Term:
        raise NotImplementedError

    @property
    def parts(self) -> tuple[Part, ...]:
        return (Part(1.0, self),)

    def changed(self) -> dict[str, Any]:
        """The arguments that differ from their defaults."""
        found = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            is_plain = value is None or isinstance(value, int | float | str)
            if not (is_plain and value == field.default):
                found[field.name] = value
        return found

    def settings(self) -> dict[str, Any]:
        """What tells it from any other prior, under names that a store can record."""
        found: dict[str, Any] = {"prior": " + ".join(type(p).__name__ for _, p in self.parts)}
        for place, (factor, prior) in enumerate(self.parts, start=1):
            own = {"factor": factor, **prior.changed()}
            found |= {f"prior-{place}-{name}": value for name, value in own.items()}
        return found

    def with_defaults(self, **values: Any) -> "Regulariser":
        """A copy in which each part that takes such an argument, and was given none, has these."""

        def filled(prior: Any) -> Any:
            missing = {name: v for name, v in values.items() if getattr(prior, name, 0) is None}
            return dataclasses.replace(prior, **missing)

        return Sum(tuple(Part(factor, filled(prior)) for factor, prior in self.parts))

    def _keep(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __add__(self, other: "Regulariser") -> "Regulariser":
        if not isinstance(other, Regulariser):
            raise TypeError(f"A prior adds only to another from gpucs.priors, not to {other!r}.")
        return Sum(self.parts + other.parts)

    def __mul__(self, factor: float) -> "Regulariser":
        factor = checks.number("A prior's factor", factor, cure="Leave out a term of weight zero.")
        return Sum(tuple(Part(factor * own, prior) for own, prior in self.parts))

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy leaves `number * prior` to us

    def __truediv__(self, divisor: float) -> "Regulariser":
        return self * (1 / checks.number("A prior's divisor", divisor))

    def __repr__(self) -> str:
        given = (f"{name}={_brief(value)}" for name, value in self.changed().items())
        return f"{type(self).__name__}({', '.join(given)})"


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Regulariser):
    summands: tuple[Part, ...]

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.summands

    def __repr__(self) -> str:
        return " + ".join(repr(p) if f == 1 else f"{f:g} * {p!r}" for f, p in self.summands)


def _brief(value: Any) -> str:
    is_array = getattr(value, "ndim", 0) and not isinstance(value, numbers.Number)
    return f"<array of shape {tuple(value.shape)}>" if is_array else repr(value)
