"""Multi-coil MRI with several sets of maps, as an object needs where it folds over."""

from collections.abc import Sequence
from typing import Any

from gpucs.backend import Array, Constant, cast, complex_type, device_of, namespace
from gpucs.operators.algebra import join
from gpucs.operators.base import Operator
from gpucs.operators.reduction import Reduced
from gpucs.operators.sense import Sense
from gpucs.primitives.sampling import from_coils, to_coils

WHOLE = 0.95  # the share of the samples that must lie on whole lines, for a smaller copy


class SenseOfSets(Operator):
    """Σₛ Sense(maps[s], mask or coords) @ x[s], whose coil images share one transform.

    The mask is on the host, and has the shape of one image.
    """

    is_complex = reentrant = True

    def __init__(self, maps: Sequence[Array], mask: Array = None, coords: Array = None) -> None:
        self.sets, self.mask = [Sense(each, mask, coords=coords) for each in maps], mask
        first = self.sets[0]
        self.ishape, self.oshape = (len(maps), *first.ishape), first.oshape
        self.rounding, self._samples = first.rounding, first._samples
        self.is_white = first.is_white
        if first.norm is not None:
            self.norm = _norm(maps)

    def forward(self, x: Array) -> Array:
        x, parts = cast(x, complex_type(x.dtype)), []
        for batch in zip(*(each._batches(x) for each in self.sets), strict=True):
            images, *others = (to_coils(maps, x[k]) for k, (_, maps) in enumerate(batch))
            for more in others:
                images += more
            parts.append(self._samples.forward(images))
        return (parts[0] if len(parts) == 1 else join(parts)).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        y = cast(y, complex_type(y.dtype)).reshape(len(y), -1)
        x = namespace(y).zeros(self.ishape, dtype=y.dtype)
        for batch in zip(*(each._batches(y) for each in self.sets), strict=True):
            images = self._samples.adjoint(y[batch[0][0]])
            for k, (_, maps) in enumerate(batch):
                x[k] += from_coils(maps, images)
        return x

    def areas(self, like: Array) -> Array | None:
        return self.sets[0].areas(like)

    def reduced(self) -> Reduced | None:
        """That of `Sense`, from the lines that are whole. A calibration block may add parts."""
        if self.mask is None or self.mask.ndim != self.sets[0]._maps.array.ndim - 1:
            return None
        whole = self.mask & self.mask.all(axis=0)
        if whole.sum() < WHOLE * self.mask.sum():
            return None
        copies: list[Any] = [Sense(each._maps.array, whole).reduced() for each in self.sets]
        if (first := copies[0]) is None:
            return None
        A = SenseOfSets([copy.A._maps.array for copy in copies], whole[: first.A.ishape[0]])
        kept = Constant(whole[self.mask].nonzero()[0])

        def on_whole_lines(values: Array) -> Array:
            return namespace(values).take(values, kept.like(values), axis=1)

        return first._replace(A=A).after(lambda b, w: (on_whole_lines(b), on_whole_lines(w)))

    def direct(self, b: Array) -> Array:
        """ESPIRiT's sets are orthogonal at each pixel."""
        return namespace(b).stack([each.direct(b) for each in self.sets])


def _norm(sets: Sequence[Array]) -> float:
    """Gershgorin's bound on the sets' Gram matrix at each pixel."""
    with (device := device_of(sets[0])).active():
        xp = device.xp
        sums = (sum(abs(xp.sum(own.conj() * other, axis=0)) for other in sets) for own in sets)
        return max(float(xp.max(each)) for each in sums) ** 0.5 * (1 + 1e-6)
