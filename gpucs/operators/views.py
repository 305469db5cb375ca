"""The ways in which a problem looks at the operator that it was given."""

from gpucs.backend import Array, Constant, Shape, complex_type, copied, is_complex, namespace
from gpucs.checks import without_ones
from gpucs.operators.base import Normal, Operator, Wrapper
from gpucs.operators.reduction import Reduced


class Reshaped(Wrapper):
    """The same map between arrays of other shapes."""

    def __init__(self, inner: Operator, ishape: Shape, oshape: Shape | None = None) -> None:
        super().__init__(inner)
        self.ishape, self.oshape, self.stencil = ishape, oshape or inner.oshape, None
        if without_ones(ishape) != without_ones(inner.ishape):
            self.basis = None

    def forward(self, x: Array) -> Array:
        return self.inner.forward(x.reshape(self.inner.ishape)).reshape(self.oshape)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(y.reshape(self.inner.oshape)).reshape(self.ishape)

    def eigenvalues(self, like: Array) -> Array:
        return self.inner.eigenvalues(like).reshape(self.ishape)

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        normal = self.inner.quick_normal(weights, like)
        return normal and (lambda x: normal(x.reshape(self.inner.ishape)).reshape(self.ishape))

    def reduced(self) -> Reduced | None:
        inner = self.inner
        if without_ones(inner.ishape) != self.ishape or (half := inner.reduced()) is None:
            return None
        half = half._replace(A=reshaped(half.A, without_ones(half.A.ishape)))
        return half.after(lambda b, w: (b.reshape(inner.oshape), w.reshape(inner.oshape)))

    def rows(self, keep: Array) -> Operator:
        return Reshaped(self.inner.rows(keep), self.ishape)

    def weighted(self, roots: Array) -> Operator:
        inner = self.inner.weighted(roots.reshape(self.inner.oshape))
        return Reshaped(inner, self.ishape, self.oshape)


def reshaped(operator: Operator, ishape: Shape) -> Operator:
    return operator if operator.ishape == ishape else Reshaped(operator, ishape)


class Moved(Wrapper):
    """The same map, from images whose axis `source` has been moved to `destination`."""

    def __init__(self, inner: Operator, source: int, destination: int) -> None:
        super().__init__(inner)
        self.move, self.ishape = (
            (source, destination),
            moved_shape(inner.ishape, source, destination),
        )
        self.stencil = self.matrix = None

    def forward(self, x: Array) -> Array:
        return self.inner.forward(moved(x, *self.move[::-1]))

    def adjoint(self, y: Array) -> Array:
        return moved(self.inner.adjoint(y), *self.move)

    def eigenvalues(self, like: Array) -> Array:
        return moved(self.inner.eigenvalues(like), *self.move)  # each basis goes axis by axis

    def direct(self, b: Array) -> Array | None:
        x = self.inner.direct(b)
        return None if x is None else moved(x, *self.move)

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        normal = self.inner.quick_normal(weights, like)
        return normal and (lambda x: moved(normal(moved(x, *self.move[::-1])), *self.move))

    def rows(self, keep: Array) -> Operator:
        return Moved(self.inner.rows(keep), *self.move)


def moved_shape(shape: Shape, source: int, destination: int) -> Shape:
    sizes = list(shape)
    sizes.insert(destination, sizes.pop(source))
    return tuple(sizes)


def moved(x: Array, source: int, destination: int) -> Array:
    return copied(namespace(x).moveaxis(x, source, destination))


class OnReals(Wrapper):
    """A map from real images to complex data, whose adjoint is the real part of the usual one."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner)
        self.is_complex = self.real_domain = True

    def forward(self, x: Array) -> Array:
        y = self.inner.forward(x)
        return y if is_complex(y) else copied(y, complex_type(y.dtype))

    def adjoint(self, y: Array) -> Array:
        return copied(self.inner.adjoint(y).real)

    def normal(self, x: Array) -> Array:
        return copied(self.inner.normal(x).real)

    def direct(self, b: Array) -> Array | None:
        x = self.inner.direct(b)
        return None if x is None else copied(x.real)

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        normal = self.inner.quick_normal(weights, like)
        return normal and (lambda x: copied(normal(x).real))

    def reduced(self) -> Reduced | None:
        half = self.inner.reduced()
        return half and half._replace(A=OnReals(half.A))

    def rows(self, keep: Array) -> Operator:
        return OnReals(self.inner.rows(keep))


class Counted(Wrapper):
    """Counts the calls of A and Aᴴ, in a tally that it shares with its subsets of rows."""

    def __init__(self, inner: Operator, tally: list[int] | None = None) -> None:
        super().__init__(inner)
        self.tally = [0] if tally is None else tally

    def forward(self, x: Array) -> Array:
        self.tally[0] += 1
        return self.inner.forward(x)

    def adjoint(self, y: Array) -> Array:
        self.tally[0] += 1
        return self.inner.adjoint(y)

    def normal(self, x: Array) -> Array:
        self.tally[0] += 2 * (self.tight is None)
        return self.inner.normal(x)

    def quick_normal(self, weights: Array | None, like: Array) -> Normal | None:
        if (normal := self.inner.quick_normal(weights, like)) is None:
            return None

        def counted(x: Array) -> Array:
            self.tally[0] += 2
            return normal(x)

        return counted

    def reduced(self) -> Reduced | None:
        return self.inner.reduced()

    def rows(self, keep: Array) -> Operator:
        return Counted(self.inner.rows(keep), self.tally)


class ColumnScaled(Operator):
    """A·diag(scales), for real scales on the device."""

    def __init__(self, inner: Operator, scales: Array) -> None:
        self.inner, self.scales = inner, Constant(scales)
        self.ishape, self.oshape, self.rounding = inner.ishape, inner.oshape, inner.rounding

    def forward(self, x: Array) -> Array:
        return self.inner.forward(x * self.scales.like(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(y) * self.scales.like(y)
