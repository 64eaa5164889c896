"""Machine code for each function that is marked `primitive`, under the same name.

Each takes the types of the arguments, and answers as `internals.declare` asks.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types

from arm_envs.compiled.backend import loops  # noqa: F401 (small arrays need its rewrite)
from arm_envs.compiled.backend.arithmetic import (
    OPERATIONS,
    apply,
    call_routine,
    copy_of,
    elementwise,
    indices,
)
from arm_envs.compiled.backend.data_types import (
    DUAL,
    FLOAT,
    LANES,
    PART,
    VECTOR,
    WIDTH,
    SmallType,
    common_type,
    element_of,
    elementwise_type,
    is_small,
    new_array,
    pair,
)
from arm_envs.compiled.backend.internals import INDEX, Writer, cgutils


def definition_of(name: str) -> Callable[..., Any]:
    return functools.partial(elementwise, name) if name in OPERATIONS else globals()[name]


def _floats(shape: tuple[int, ...]) -> SmallType:
    return SmallType(types.float64, shape)


def _zeros(small: SmallType) -> Any:
    return small, lambda code, *_: copy_of(code, FLOAT(0), types.float64, small)


def _is_float_field(field: Any) -> bool:
    return isinstance(field, types.NestedArray) and field.dtype == types.float64


def _is_contiguous(array: Any, axes: int) -> bool:
    return isinstance(array, types.Array) and (array.ndim, array.layout) == (axes, "C")


# Numbers and lanes


def polynomial(coefficients: Any, x: Any) -> Any:
    def write(code: Writer, numbers: Any, value: Any) -> Any:
        members = cgutils.unpack_tuple(code, numbers)
        return apply("horner", result, [x, *coefficients], code, value, *members)

    result = elementwise_type(x)
    return result, write


def spread(value: Any) -> Any:
    result = elementwise_type(value, LANES)
    return result and (result, lambda code, given: copy_of(code, given, value, result))


def lane(lanes: Any, index: Any) -> Any:
    return types.float64, lambda code, *values: code.extract_element(*values)


def with_lane(lanes: Any, index: Any, value: Any) -> Any:
    def write(code: Writer, vector: Any, place: Any, number: Any) -> Any:
        return code.insert_element(vector, code.cast(number, value, types.float64), place)

    return (LANES, write) if lanes == LANES else None


def first_lane(flags: Any) -> Any:
    def write(code: Writer, value: Any) -> Any:
        if flags == DUAL:
            value = code.extract_value(value, 0)
        elif flags != PART:
            value = code.cast(value, flags, LANES)
        raised = code.fcmp_ordered(">", value, value.type(None))
        bits = code.zext(code.bitcast(raised, ir.IntType(value.type.count)), INDEX)
        return code.cttz(code.or_(bits, INDEX(1 << WIDTH)), cgutils.true_bit)

    return (types.intp, write) if flags == common_type(flags) else None


def dual(*kinds: Any) -> Any:
    return DUAL, lambda code, *values: pair(code, *map(code.cast, values, kinds, [LANES] * 2))


def slope_of(number: Any) -> Any:
    return LANES, lambda code, value: code.extract_value(value, 1)


def unsigned(whole: Any) -> Any:
    return types.uint64, lambda code, value: code.cast(value, whole, types.uint64)


def float_bits(number: Any) -> Any:
    if number != types.float32:
        return None
    return types.int32, lambda code, value: code.bitcast(value, cgutils.int32_t)


# Records


def view(field: Any) -> Any:
    if is_small(field):
        return field, lambda code, value: value
    if _is_float_field(field):
        return _floats(field.shape), lambda code, value: code.data_of(field, value)
    return None


def optional(record: Any, name: Any) -> Any:
    if not isinstance(record, types.Record) or not isinstance(name, types.StringLiteral):
        return None
    if (field := name.literal_value) not in record.fields:
        return types.none, lambda *_: None

    def write(code: Writer, value: Any, _: Any) -> Any:
        return code.context.get_getattr(record, field)(code.context, code, record, value, field)

    return record.typeof(field), write


def copy_record(target: Any, source: Any) -> Any:
    def write(code: Writer, *values: Any) -> None:
        cgutils.raw_memcpy(code, *values, INDEX(source.size), 1)

    return (types.none, write) if target == source else None


def _lanes_in(field: Any) -> Any:
    if not _is_float_field(field) or field.shape[-1] != WIDTH:
        return None
    return SmallType(LANES, field.shape[:-1]) if field.ndim > 1 else LANES


def read_lanes(field: Any) -> Any:
    def write(code: Writer, array: Any) -> Any:
        source = code.pointer(code.data_of(field, array), VECTOR)
        return copy_of(code, source, kind, kind) if is_small(kind) else code.load(source, align=8)

    kind = _lanes_in(field)
    return kind and (kind, write)


def write_lanes(field: Any, lanes: Any) -> Any:
    def write(code: Writer, array: Any, value: Any) -> None:
        copy_of(code, value, lanes, lanes, code.pointer(code.data_of(field, array), VECTOR))

    return (types.none, write) if _lanes_in(field) == lanes else None


# Small arrays


def zeros_like(like: Any) -> Any:
    return _zeros(like) if is_small(like) else None


def floats_like(like: Any) -> Any:
    return _zeros(_floats(like.shape)) if is_small(like) else None


def zero_matrix(rows: Any, columns: Any) -> Any:
    if not isinstance(rows, SmallType | types.IntegerLiteral) or not is_small(columns):
        return None
    count = rows.shape[0] if is_small(rows) else rows.literal_value
    return _zeros(SmallType(columns.element, (count, *columns.shape)))


def empty_matrix(rows: Any, columns: Any) -> Any:
    small = zero_matrix(rows, columns)[0]
    return small, lambda code, *_: new_array(code, small)


def assign(target: Any, source: Any) -> Any:
    if not is_small(target) or elementwise_type(target, source) != target:
        return None
    return types.none, lambda code, into, value: copy_of(code, value, source, target, into)


def join(members: Any) -> Any:
    if (element := common_type(*map(element_of, members))) is None:
        return None
    *starts, size = itertools.accumulate((getattr(each, "size", 1) for each in members), initial=0)
    joined = SmallType(element, (size,))

    def write(code: Writer, values: Any) -> Any:
        out = new_array(code, joined)
        parts = cgutils.unpack_tuple(code, values)
        for kind, value, start in zip(members, parts, starts, strict=True):
            place = code.gep(out, [INDEX(start)])
            copy_of(code, value, kind, elementwise_type(kind, element), place)
        return out

    return joined, write


def halves(whole: Any) -> Any:
    half = SmallType(whole.element, (whole.size // 2,))

    def write(code: Writer, first: Any) -> Any:
        return cgutils.pack_array(code, [first, code.gep(first, [INDEX(half.size)])])

    return types.UniTuple(half, 2), write


def window(values: Any, start: Any, like: Any) -> Any:
    def write(code: Writer, array: Any, first: Any, _: Any) -> Any:
        data = array if is_small(values) else code.data_of(values, array)
        return code.gep(data, [code.cast(first, start, types.intp)])

    if is_small(values):
        return SmallType(values.element, like.shape), write
    fits = _is_contiguous(values, 1) and values.dtype == types.float64
    return (_floats(like.shape), write) if fits else None


def floats_at(address: Any, like: Any) -> Any:
    return like, lambda code, value, _: code.inttoptr(value, FLOAT.as_pointer())


def transposed(matrix: Any) -> Any:
    rows, columns = matrix.shape
    result = SmallType(matrix.element, (columns, rows))

    def body(code: Writer, out: Any, source: Any) -> None:
        for i in indices(code, result.size):  # LLVM can vectorise nested loops wrongly
            item = code.at(source, code.urem(i, INDEX(rows)), columns, code.udiv(i, INDEX(rows)))
            code.store(code.load(item), code.gep(out, [i]))

    def write(code: Writer, source: Any) -> Any:
        return call_routine(code, ("transposed", matrix), body, new_array(code, result), source)

    return result, write


def by_lane(lanes: Any) -> Any:
    if not is_small(lanes) or lanes.element != LANES:
        return None
    return _floats((*lanes.shape, WIDTH)), lambda code, value: code.pointer(value, FLOAT)


# Between lanes and the rows of NumPy arrays. All eight lanes at once take a quicker way than fewer.


def _converted(code: Writer, value: Any, element: Any) -> Any:
    """Floats, or a vector of them, as other floats or as flags."""
    is_vector = isinstance(value.type, ir.VectorType)
    wanted = ir.VectorType(element, value.type.count) if is_vector else element
    if isinstance(element, ir.IntType):
        return code.fptoui(value, wanted)
    return (code.fpext if element == FLOAT else code.fptrunc)(value, wanted)


def _if_all_lanes(code: Writer, count: Any) -> Any:
    return code.if_else(code.icmp_signed("==", count, INDEX(WIDTH)))


def _each_element(code: Writer, lanes: Any, rows: Any, count: Any, length: int) -> Iterator[Any]:
    """The addresses, on lanes and in the rows, of each element of the first `count` rows."""
    floats = code.pointer(lanes, FLOAT)
    with cgutils.for_range(code, count) as row:
        for i in indices(code, length):
            yield code.at(floats, i, WIDTH, row.index), code.at(rows, row.index, length, i)


def _picked(code: Writer, first: Any, second: Any, order: list[int]) -> Any:
    return code.shuffle_vector(first, second, ir.VectorType(cgutils.int32_t, len(order))(order))


def _store_vector(code: Writer, vector: Any, address: Any) -> None:
    code.store(vector, code.pointer(address, vector.type), align=1)


def load_flat(array: Any, first: Any, count: Any, like: Any) -> Any:
    small = SmallType(LANES, like.shape)

    def body(code: Writer, lanes: Any, rows: Any, count: Any) -> None:
        with _if_all_lanes(code, count) as (whole, part):
            with whole:
                for i in indices(code, like.size):
                    vector = VECTOR(None)
                    for k in map(INDEX, range(WIDTH)):
                        item = code.load(code.at(rows, k, like.size, i))
                        vector = code.insert_element(vector, _converted(code, item, FLOAT), k)
                    code.store(vector, code.gep(lanes, [i]))
            with part:
                for i in indices(code, like.size):
                    code.store(VECTOR(None), code.gep(lanes, [i]))
                for on_lanes, in_rows in _each_element(code, lanes, rows, count, like.size):
                    code.store(_converted(code, code.load(in_rows), FLOAT), on_lanes)

    def write(code: Writer, flat: Any, row: Any, count: Any, _: Any) -> Any:
        rows = code.at(code.data_of(array, flat), row, like.size)
        key = "load", array.dtype, small
        return call_routine(code, key, body, new_array(code, small), rows, count)

    return (small, write) if _is_contiguous(array, 1) else None


def store_flat(array: Any, first: Any, count: Any, vectors: Any) -> Any:
    length = vectors.size

    def transpose(code: Writer, lanes: Any, rows: Any, start: int, run: int) -> None:
        """`run` vectors, as that many elements of each row. Each round interleaves two halves."""
        parts = [code.load(code.gep(lanes, [INDEX(start + i)])) for i in range(run)]
        parts = [_converted(code, part, rows.type.pointee) for part in parts]
        low = [k // 2 + WIDTH * (k % 2) for k in range(WIDTH)]
        for _ in range(run.bit_length() - 1):
            pairs = zip(parts[: run // 2], parts[run // 2 :], strict=True)
            orders = low, [k + WIDTH // 2 for k in low]
            parts = [_picked(code, *both, order) for both in pairs for order in orders]
        for k in range(WIDTH):
            part, offset = divmod(k * run, WIDTH)
            piece = _picked(code, parts[part], parts[part], list(range(offset, offset + run)))
            _store_vector(code, piece, code.gep(rows, [INDEX(k * length + start)]))

    def body(code: Writer, lanes: Any, rows: Any, count: Any) -> None:
        with _if_all_lanes(code, count) as (whole, part):
            with whole:
                start = 0
                while start < length:
                    run = min(WIDTH, 1 << ((length - start).bit_length() - 1))
                    transpose(code, lanes, rows, start, run)
                    start += run
            with part:
                for on_lanes, in_rows in _each_element(code, lanes, rows, count, length):
                    code.store(_converted(code, code.load(on_lanes), rows.type.pointee), in_rows)

    def write(code: Writer, flat: Any, row: Any, count: Any, lanes: Any) -> None:
        rows = code.at(code.data_of(array, flat), row, length)
        call_routine(code, ("store", array.dtype, vectors), body, lanes, rows, count)

    return (types.none, write) if _is_contiguous(array, 1) else None


def store_column(array: Any, first: Any, count: Any, vectors: Any) -> Any:
    def body(code: Writer, start: Any, width: Any, count: Any, lanes: Any) -> None:
        for i in indices(code, vectors.size):
            vector = _converted(code, code.load(code.gep(lanes, [i])), start.type.pointee)
            row = code.gep(start, [code.mul(i, width)])
            with _if_all_lanes(code, count) as (whole, part):
                with whole:
                    _store_vector(code, vector, row)
                with part, cgutils.for_range(code, count) as k:
                    code.store(code.extract_element(vector, k.index), code.gep(row, [k.index]))

    def write(code: Writer, table: Any, column: Any, *rest: Any) -> None:
        start = code.gep(code.data_of(array, table), [column])
        width = code.extract_value(code.data_of(array, table, "shape"), 1)
        call_routine(code, ("column", array.dtype, vectors), body, start, width, *rest)

    return (types.none, write) if _is_contiguous(array, 2) and vectors.element == LANES else None


# NumPy arrays


def _numpy_array(code: Writer, kind: Any, shape: Any, data: Any = None) -> Any:
    """A contiguous one that borrows `data`, or else has new memory of its own."""
    context = code.context
    sizes = cgutils.unpack_tuple(code, shape)
    element = context.get_data_type(kind.dtype)
    item = INDEX(context.get_abi_sizeof(element))
    *strides, size = itertools.accumulate(sizes[::-1], code.mul, initial=item)
    owner = None
    if data is None:
        owner = context.nrt.meminfo_alloc_aligned(code, size, 64)
        data = code.pointer(context.nrt.meminfo_data(code, owner), element)
    array = context.make_array(kind)(context, code)
    context.populate_array(
        array, data=data, shape=sizes, strides=strides[::-1], itemsize=item, meminfo=owner
    )
    return array._getvalue()


def empty(shape: Any, like: Any) -> Any:
    """As np.empty, which would cost a compile of its own for each kind of array."""
    result = types.Array(getattr(like, "dtype", types.float64), len(shape), "C")
    return result, lambda code, sizes, _: _numpy_array(code, result, sizes)


def borrowed(array: Any, start: Any, shape: Any) -> Any:
    def write(code: Writer, whole: Any, first: Any, sizes: Any) -> Any:
        return _numpy_array(code, result, sizes, code.gep(code.data_of(array, whole), [first]))

    result = array.copy(ndim=len(shape), readonly=True)
    return result, write


def call_at(address: Any, *kinds: Any) -> Any:
    def write(code: Writer, number: Any, *values: Any) -> Any:
        convention = code.context.call_conv
        callee = code.inttoptr(number, convention.get_function_type(types.intp, kinds).as_pointer())
        status, result = convention.call_function(code, callee, types.intp, kinds, values)
        return code.select(status.is_error, INDEX(-1), result)

    return types.intp, write


# Counters that threads share


def _atomic(operation: str, counters: Any, *_: Any) -> Any:
    def write(code: Writer, array: Any, index: Any, amount: Any) -> Any:
        place = code.gep(code.data_of(counters, array), [index])
        return code.atomic_rmw(operation, place, amount, "seq_cst")

    return types.int64, write


fetch_add = functools.partial(_atomic, "add")
fetch_max = functools.partial(_atomic, "max")


def peek(counters: Any, _: Any) -> Any:
    def write(code: Writer, array: Any, index: Any) -> Any:
        if code.module.triple.startswith("x86_64"):
            nothing = ir.FunctionType(ir.VoidType(), [])
            code.call(code.module.declare_intrinsic("llvm.x86.sse2.pause", fnty=nothing), [])
        return code.load_atomic(code.gep(code.data_of(counters, array), [index]), "seq_cst", 8)

    return types.int64, write
