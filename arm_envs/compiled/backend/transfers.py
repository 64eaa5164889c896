"""The primitives that move lanes to and from NumPy's memory, which is not aligned for them."""

from typing import Any

from llvmlite import ir
from numba import types

from arm_envs.compiled.backend.arithmetic import call_routine, indices, new_array
from arm_envs.compiled.backend.internals import cgutils
from arm_envs.compiled.backend.number_types import LANES, VECTOR, WIDTH
from arm_envs.compiled.backend.small_type import INDEX, SmallType


def array_data(context: Any, builder: Any, array: Any, value: Any) -> Any:
    return context.make_array(array)(context, builder, value).data


def _unaligned(context: Any, builder: Any, field: Any, value: Any) -> Any:
    return builder.bitcast(array_data(context, builder, field, value), VECTOR.as_pointer())


def _lanes_in(field: Any) -> Any:
    fits = isinstance(field, types.NestedArray) and field.dtype == types.float64
    if not fits or field.shape[-1] != WIDTH:
        return None
    return SmallType(LANES, tuple(field.shape[:-1])) if field.ndim > 1 else LANES


def _move(context: Any, builder: Any, count: int, target: Any, source: Any) -> None:
    def body(inner: Any, out: Any, given: Any) -> None:
        for i in indices(inner, count):
            inner.store(inner.load(inner.gep(given, [i]), align=8), inner.gep(out, [i]), align=8)

    call_routine(context, builder, ("move", count), [target, source], body)


def read_lanes(field: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = _unaligned(context, builder, field, values[0])
        if result == LANES:
            return builder.load(source, align=8)
        _move(context, builder, result.size, out := new_array(context, builder, result), source)
        return out

    return (result := _lanes_in(field)) and (result, lower)


def write_lanes(field: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = _unaligned(context, builder, field, values[0])
        if lanes == LANES:
            builder.store(values[1], target, align=8)
        else:
            _move(context, builder, lanes.size, target, values[1])
        return context.get_dummy_value()

    return (types.none, lower) if _lanes_in(field) == lanes else None


def _is_contiguous(array: Any, axes: int) -> bool:
    return isinstance(array, types.Array) and (array.ndim, array.layout) == (axes, "C")


def _converted(builder: Any, value: Any, element: Any) -> Any:
    """Floats, or a vector of them, as other floats or as flags."""
    is_vector = isinstance(value.type, ir.VectorType)
    wanted = ir.VectorType(element, value.type.count) if is_vector else element
    if isinstance(element, ir.IntType):
        return builder.fptoui(value, wanted)
    if wanted == value.type:
        return value
    return (builder.fpext if element == ir.DoubleType() else builder.fptrunc)(value, wanted)


def _each_element(builder: Any, count: Any, length: int, lanes: Any, rows: Any) -> Any:
    """The addresses, on lanes and in the rows, of each element of the first `count` rows."""
    floats = builder.bitcast(lanes, ir.DoubleType().as_pointer())
    with cgutils.for_range(builder, count) as row:
        for i in indices(builder, length):
            yield (
                builder.gep(floats, [builder.add(builder.mul(i, INDEX(WIDTH)), row.index)]),
                builder.gep(rows, [builder.add(builder.mul(row.index, INDEX(length)), i)]),
            )


def _picked(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _as_vector(builder: Any, address: Any, kind: Any) -> Any:
    return builder.bitcast(address, kind.as_pointer())


def _flat_transfer(array: Any, small: SmallType, body: Any, loads: bool) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.mul(values[1], INDEX(small.size))
        rows = builder.gep(array_data(context, builder, array, values[0]), [start])
        lanes = new_array(context, builder, small) if loads else values[3]
        call_routine(context, builder, (loads, array.dtype, small), [rows, values[2], lanes], body)
        return lanes if loads else context.get_dummy_value()

    return (small if loads else types.none, lower) if _is_contiguous(array, 1) else None


def load_flat(array: Any, first: Any, count: Any, like: Any) -> Any:
    length = like.size

    def body(builder: Any, rows: Any, count: Any, lanes: Any) -> None:
        with builder.if_else(builder.icmp_signed("==", count, INDEX(WIDTH))) as (whole, part):
            with whole:
                for i in indices(builder, length):
                    vector = VECTOR(None)
                    for k in range(WIDTH):
                        item = builder.load(builder.gep(rows, [builder.add(i, INDEX(k * length))]))
                        item = _converted(builder, item, ir.DoubleType())
                        vector = builder.insert_element(vector, item, INDEX(k))
                    builder.store(vector, builder.gep(lanes, [i]))
            with part:
                for i in indices(builder, length):
                    builder.store(VECTOR(None), builder.gep(lanes, [i]))
                for on_lanes, in_rows in _each_element(builder, count, length, lanes, rows):
                    item = _converted(builder, builder.load(in_rows), ir.DoubleType())
                    builder.store(item, on_lanes)

    return _flat_transfer(array, SmallType(LANES, like.shape), body, loads=True)


def store_flat(array: Any, first: Any, count: Any, vectors: Any) -> Any:
    length = vectors.size

    def transpose(builder: Any, rows: Any, lanes: Any, start: int, run: int) -> None:
        """`run` vectors, as that many elements of each row. Each round interleaves two halves."""
        element = rows.type.pointee
        parts = [builder.load(builder.gep(lanes, [INDEX(start + i)])) for i in range(run)]
        parts = [_converted(builder, part, element) for part in parts]
        low = [k // 2 + WIDTH * (k % 2) for k in range(WIDTH)]
        for _ in range(run.bit_length() - 1):
            pairs = zip(parts[: run // 2], parts[run // 2 :], strict=True)
            orders = low, [k + WIDTH // 2 for k in low]
            parts = [_picked(builder, *pair, order) for pair in pairs for order in orders]
        for k in range(WIDTH):
            part, offset = divmod(k * run, WIDTH)
            piece = _picked(builder, parts[part], parts[part], list(range(offset, offset + run)))
            address = builder.gep(rows, [INDEX(k * length + start)])
            builder.store(piece, _as_vector(builder, address, piece.type), align=1)

    def body(builder: Any, rows: Any, count: Any, lanes: Any) -> None:
        with builder.if_else(builder.icmp_signed("==", count, INDEX(WIDTH))) as (whole, part):
            with whole:
                start = 0
                while start < length:
                    run = min(WIDTH, 1 << ((length - start).bit_length() - 1))
                    transpose(builder, rows, lanes, start, run)
                    start += run
            with part:
                for on_lanes, in_rows in _each_element(builder, count, length, lanes, rows):
                    item = _converted(builder, builder.load(on_lanes), rows.type.pointee)
                    builder.store(item, in_rows)

    return _flat_transfer(array, vectors, body, loads=False)


def store_column(array: Any, first: Any, count: Any, vectors: Any) -> Any:
    def body(builder: Any, start: Any, width: Any, count: Any, lanes: Any) -> None:
        for i in indices(builder, vectors.size):
            vector = _converted(builder, builder.load(builder.gep(lanes, [i])), start.type.pointee)
            row = builder.gep(start, [builder.mul(i, width)])
            with builder.if_else(builder.icmp_signed("==", count, INDEX(WIDTH))) as (whole, part):
                with whole:
                    builder.store(vector, _as_vector(builder, row, vector.type), align=1)
                with part, cgutils.for_range(builder, count) as loop:
                    item = builder.extract_element(vector, loop.index)
                    builder.store(item, builder.gep(row, [loop.index]))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = context.make_array(array)(context, builder, values[0])
        start = builder.gep(fields.data, [values[1]])
        width = builder.extract_value(fields.shape, 1)
        key = "column", array.dtype, vectors
        call_routine(context, builder, key, [start, width, *values[2:]], body)
        return context.get_dummy_value()

    return (types.none, lower) if _is_contiguous(array, 2) and vectors.element == LANES else None
