"""A SIMD value for Numba: the complex numbers of several lines, one in each lane.

It is 64 bytes: the real parts of 8 single or 4 double numbers, then their imaginary parts. LLVM
maps it onto whatever registers the processor has. Numba's own vectoriser cannot be used for a
butterfly, since it gives up on that many pointers that might overlap. No index is checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

HALF_BYTES = 32
_FUSABLE = ("contract",)


class Lanes(types.Type):
    def __init__(self, real: Any) -> None:
        self.real, self.width = real, HALF_BYTES * 8 // real.bitwidth
        super().__init__(f"Lanes({real})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.real).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, 2 * kind.width))


def _pick(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    """These elements of a followed by b."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(a, b, mask)


def _halves(builder: Any, v: Any) -> tuple[Any, Any]:
    count = v.type.count
    return _pick(builder, v, v, range(count // 2)), _pick(builder, v, v, range(count // 2, count))


def _joined(builder: Any, real: Any, imaginary: Any) -> Any:
    return _pick(builder, real, imaginary, range(2 * real.type.count))


def _spread(builder: Any, scalar: Any, count: int) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, ir.IntType(32)(0))
    return _pick(builder, one, one, [0] * count)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, count: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """The 64 bytes from array[at] on."""
    kind = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments[0], arguments[1], 2 * kind.width)
        return builder.load(address, align=4)

    return kind(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[0], arguments[1], 2 * value.width)
        builder.store(arguments[2], address, align=4)

    return types.none(array, types.intp, value), generate


def _elementwise(function: Any, instruction: str) -> None:
    @type_callable(function)
    def declare(typing: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and a == b else None

    @lower_builtin(function, Lanes, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=_FUSABLE)


_elementwise(operator.add, "fadd")
_elementwise(operator.sub, "fsub")


@intrinsic
def scale(typing: Any, value: Any, factor: Any) -> Any:
    """Every lane times a real or complex number of the same precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def product(v: Any, scalar: Any) -> Any:
            return builder.fmul(v, _spread(builder, scalar, v.type.count), flags=_FUSABLE)

        if not isinstance(factor, types.Complex):
            return product(*arguments)
        a, b = _halves(builder, arguments[0])
        w = context.make_complex(builder, factor, arguments[1])
        real = builder.fsub(product(a, w.real), product(b, w.imag), flags=_FUSABLE)
        imaginary = builder.fadd(product(a, w.imag), product(b, w.real), flags=_FUSABLE)
        return _joined(builder, real, imaginary)

    return value(value, factor), generate


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    def declare(typing: Any, value: Any) -> Any:
        return value(value), lambda _, builder, __, arguments: build(builder, arguments[0])

    declare.__name__ = build.__name__
    return intrinsic(declare)


@_unary
def times_minus_i(builder: Any, v: Any) -> Any:
    real, imaginary = _halves(builder, v)
    return _joined(builder, imaginary, builder.fneg(real))


@_unary
def unzipped(builder: Any, v: Any) -> Any:
    """From NumPy's layout of complex numbers, in which the two parts alternate."""
    return _pick(builder, v, v, [*range(0, v.type.count, 2), *range(1, v.type.count, 2)])


@_unary
def zipped(builder: Any, v: Any) -> Any:
    half = v.type.count // 2
    return _pick(builder, v, v, [k // 2 + k % 2 * half for k in range(2 * half)])


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Each round swaps the off-diagonal blocks of one size."""
    width, rows = len(rows), list(rows)
    for size in (1, 2, 4)[: width.bit_length() - 1]:
        upper = [width + k - size if k & size else k for k in range(width)]
        for top in (k for k in range(width) if not k & size):
            a, b = rows[top], rows[top + size]
            rows[top] = _pick(builder, a, b, upper)
            rows[top + size] = _pick(builder, a, b, [k + size for k in upper])
    return rows


def _tile_mover(inward: bool) -> Any:
    def declare(
        typing: Any, data: Any, at: Any, stride: Any, work: Any, base: Any, slots: Any
    ) -> Any:
        width = Lanes(data.dtype).width

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            table = context.make_array(slots)(context, builder, arguments[5]).data
            rows, columns = [], []
            for k in (context.get_constant(types.intp, k) for k in range(width)):
                row = builder.add(arguments[1], builder.mul(arguments[2], k))
                column = builder.add(arguments[4], builder.load(builder.gep(table, [k])))
                rows.append(_address(context, builder, data, arguments[0], row, width))
                columns.append(_address(context, builder, work, arguments[3], column, width))
            sources, targets = (rows, columns) if inward else (columns, rows)
            values = _transposed(builder, [builder.load(a, align=4) for a in sources])
            for value, address in zip(values, targets, strict=True):
                builder.store(value, address, align=4)

        return types.none(data, types.intp, types.intp, work, types.intp, slots), generate

    return intrinsic(declare)


# Column k of the square tile at data[at], whose rows are `stride` apart, is work[base + slots[k]:].
tile_in, tile_out = _tile_mover(True), _tile_mover(False)
