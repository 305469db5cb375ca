"""Multi-coil MRI with several sets of maps, as an object needs where it folds over."""

import math
from collections.abc import Sequence

from gpucs.backend import Array, cast, complex_type, namespace
from gpucs.operators.algebra import join
from gpucs.operators.base import Operator
from gpucs.operators.sense import Sense
from gpucs.primitives.sampling import from_coils, to_coils


class SenseOfSets(Operator):
    """Σₛ sets[s] @ x[s]. They sample k-space alike, so their coil images share one transform."""

    is_complex = reentrant = True

    def __init__(self, sets: Sequence[Sense]) -> None:
        self.sets, first = sets, sets[0]
        self.ishape, self.oshape = (len(sets), *first.ishape), first.oshape
        self.rounding, self._samples = first.rounding, first._samples
        if first.norm is not None:
            self.norm = math.hypot(*(each.norm or 0.0 for each in sets))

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

    def direct(self, b: Array) -> Array:
        """ESPIRiT's sets are orthogonal at each pixel."""
        return namespace(b).stack([each.direct(b) for each in self.sets])
