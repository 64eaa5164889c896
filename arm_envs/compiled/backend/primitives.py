"""Machine code for each function that is marked `primitive`, under the same name.

Each takes the types of the arguments, and gives the type of the result and a function that writes
the code; or None, if the types do not fit.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from arm_envs.compiled.backend import arithmetic, loops, transfers
from arm_envs.compiled.backend.arithmetic import call_routine, indices, new_array, write_elementwise
from arm_envs.compiled.backend.internals import cgutils
from arm_envs.compiled.backend.number_types import (
    DUAL,
    LANES,
    OPERATIONS,
    PART,
    WIDTH,
    common_type,
    pair,
)
from arm_envs.compiled.backend.small_type import INDEX, SmallType, element_of, elementwise_type
from arm_envs.compiled.backend.transfers import array_data

PRIMITIVES: dict[str, Callable[..., Any]] = {
    name: functools.partial(arithmetic.elementwise, name) for name in OPERATIONS
}
PRIMITIVES |= {
    name: getattr(transfers, name)
    for name in ("read_lanes", "write_lanes", "load_flat", "store_flat", "store_column")
}
loops.VIEWS.update({"view", "halves", "window", "by_lane"})


def _listed(definition: Callable[..., Any]) -> Callable[..., Any]:
    PRIMITIVES[definition.__name__] = definition
    return definition


def _is_small(*kinds: Any) -> bool:
    return all(isinstance(kind, SmallType) for kind in kinds)


def _with_element(kind: Any, element: Any) -> Any:
    return SmallType(element, kind.shape) if _is_small(kind) else element


def _converted(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The only argument as the result's type, in a new array if it is one."""
    result = signature.return_type
    (kind,) = signature.args
    if not _is_small(result):
        return context.cast(builder, values[0], kind, result)
    out = new_array(context, builder, result)
    return write_elementwise(context, builder, "copy", result, out, [kind], values)


def _zeros(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    small = signature.return_type
    zero = context.get_constant(types.float64, 0.0)
    out = new_array(context, builder, small)
    return write_elementwise(context, builder, "copy", small, out, [types.float64], [zero])


@_listed
def polynomial(coefficients: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = cgutils.unpack_tuple(builder, values[0])
        kinds = [x, *[types.float64] * len(numbers)]
        called = signature.return_type(*kinds)
        return arithmetic.elementwise("horner", *kinds)[1](
            context, builder, called, [values[1], *numbers]
        )

    return elementwise_type(x), lower


@_listed
def view(field: Any) -> Any:
    if _is_small(field):
        return field, lambda context, builder, _, values: values[0]
    if isinstance(field, types.NestedArray) and field.dtype == types.float64:
        return SmallType(types.float64, tuple(field.shape)), lambda c, b, _, v: array_data(
            c, b, field, *v
        )
    return None


@_listed
def optional(record: Any, name: Any) -> Any:
    if not isinstance(record, types.Record) or not isinstance(name, types.StringLiteral):
        return None
    if (field := name.literal_value) not in record.fields:
        return types.none, lambda context, *_: context.get_dummy_value()

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_getattr(record, field)(context, builder, record, values[0], field)

    return record.typeof(field), lower


@_listed
def copy_record(target: Any, source: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cgutils.raw_memcpy(builder, *values, INDEX(source.size), 1)
        return context.get_dummy_value()

    return (types.none, lower) if target == source else None


@_listed
def zeros_like(like: Any) -> Any:
    return (like, _zeros) if _is_small(like) else None


@_listed
def floats_like(like: Any) -> Any:
    return (SmallType(types.float64, like.shape), _zeros) if _is_small(like) else None


@_listed
def call_at(address: Any, first: Any, second: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = (first, second)
        convention = context.call_conv
        pointer = convention.get_function_type(types.intp, kinds).as_pointer()
        callee = builder.inttoptr(values[0], pointer)
        status, result = convention.call_function(builder, callee, types.intp, kinds, values[1:])
        return builder.select(status.is_error, INDEX(-1), result)

    return types.intp, lower


def _borrowed(dimensions: int, array: Any, start: Any, size: Any) -> Any:
    result = array.copy(ndim=dimensions, readonly=True)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, length = (
            context.cast(builder, value, kind, types.intp)
            for value, kind in zip(values[1:], signature.args[1:], strict=True)
        )
        whole = context.make_array(array)(context, builder, values[0])
        part = context.make_array(result)(context, builder)
        data = builder.gep(whole.data, [first])
        item = INDEX(array.dtype.bitwidth // 8)
        shape = [length] * dimensions
        strides = [builder.mul(item, length), item][-dimensions:]
        context.populate_array(
            part, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None
        )
        return part._getvalue()

    return result, lower


PRIMITIVES["borrowed"] = functools.partial(_borrowed, 1)
PRIMITIVES["borrowed_square"] = functools.partial(_borrowed, 2)


@_listed
def zero_matrix(rows: Any, columns: Any) -> Any:
    if not isinstance(rows, SmallType | types.IntegerLiteral) or not _is_small(columns):
        return None
    count = rows.shape[0] if _is_small(rows) else rows.literal_value
    return SmallType(columns.element, (count, *columns.shape)), _zeros


@_listed
def empty_matrix(rows: Any, columns: Any) -> Any:
    small = zero_matrix(rows, columns)[0]
    return small, lambda context, builder, *_: new_array(context, builder, small)


@_listed
def assign(target: Any, source: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        write_elementwise(context, builder, "copy", target, values[0], [source], values[1:])
        return context.get_dummy_value()

    fits = _is_small(target) and elementwise_type(target, source) == target
    return (types.none, lower) if fits else None


@_listed
def join(members: Any) -> Any:
    if (element := common_type(*map(element_of, members))) is None:
        return None
    pieces = [SmallType(element, each.shape if _is_small(each) else (1,)) for each in members]
    joined = SmallType(element, (sum(piece.size for piece in pieces),))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out = position = new_array(context, builder, joined)
        unpacked = cgutils.unpack_tuple(builder, values[0])
        for member, piece, value in zip(members, pieces, unpacked, strict=True):
            write_elementwise(context, builder, "copy", piece, position, [member], [value])
            position = builder.gep(position, [INDEX(piece.size)])
        return out

    return joined, lower


@_listed
def halves(whole: Any) -> Any:
    half = SmallType(whole.element, (whole.size // 2,))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        second = builder.gep(values[0], [INDEX(half.size)])
        return context.make_tuple(builder, signature.return_type, [values[0], second])

    return types.UniTuple(half, 2), lower


@_listed
def window(values: Any, start: Any, like: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data = given[0] if _is_small(values) else array_data(context, builder, values, given[0])
        return builder.gep(data, [context.cast(builder, given[1], start, types.intp)])

    if _is_small(values):
        return SmallType(values.element, like.shape), lower
    fits = (values.dtype, values.ndim, values.layout) == (types.float64, 1, "C")
    return (SmallType(types.float64, like.shape), lower) if fits else None


@_listed
def floats_at(address: Any, like: Any) -> Any:
    pointer = ir.DoubleType().as_pointer()
    return like, lambda context, builder, _, values: builder.inttoptr(values[0], pointer)


@_listed
def transposed(matrix: Any) -> Any:
    rows, columns = matrix.shape
    result = SmallType(matrix.element, (columns, rows))

    def body(builder: Any, out: Any, source: Any) -> None:
        for index in indices(builder, result.size):  # LLVM can vectorise nested loops wrongly
            column = builder.udiv(index, INDEX(rows))
            row = builder.urem(index, INDEX(rows))
            item = builder.gep(source, [builder.add(builder.mul(row, INDEX(columns)), column)])
            builder.store(builder.load(item), builder.gep(out, [index]))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out = new_array(context, builder, result)
        call_routine(context, builder, ("transposed", matrix), [out, *values], body)
        return out

    return result, lower


@_listed
def spread(value: Any) -> Any:
    element = common_type(element_of(value), LANES)
    return element and (_with_element(value, element), _converted)


@_listed
def by_lane(lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    fits = _is_small(lanes) and lanes.element == LANES
    return (SmallType(types.float64, (*lanes.shape, WIDTH)), lower) if fits else None


@_listed
def lane(lanes: Any, index: Any) -> Any:
    return types.float64, lambda context, builder, _, values: builder.extract_element(*values)


@_listed
def with_lane(lanes: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = context.cast(builder, values[2], value, types.float64)
        return builder.insert_element(values[0], number, values[1])

    return (LANES, lower) if lanes == LANES else None


@_listed
def first_lane(flags: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = (
            values[0] if flags in (DUAL, PART) else context.cast(builder, values[0], flags, LANES)
        )
        value = builder.extract_value(value, 0) if flags == DUAL else value
        raised = builder.fcmp_ordered(">", value, value.type(None))
        bits = builder.zext(builder.bitcast(raised, ir.IntType(value.type.count)), INDEX)
        return builder.cttz(builder.or_(bits, INDEX(1 << WIDTH)), ir.IntType(1)(1))

    return (types.intp, lower) if flags == common_type(flags) else None


@_listed
def dual(value: Any, slope: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = zip(values, signature.args, strict=True)
        return pair(builder, *(context.cast(builder, *each, LANES) for each in kinds))

    return DUAL, lower


@_listed
def slope_of(number: Any) -> Any:
    return LANES, lambda context, builder, _, values: builder.extract_value(values[0], 1)


@_listed
def unsigned(whole: Any) -> Any:
    return types.uint64, _converted


@_listed
def float_bits(number: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.IntType(32))

    return (types.int32, lower) if number == types.float32 else None


def _atomic(operation: str, counters: Any, index: Any, amount: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.gep(array_data(context, builder, counters, values[0]), [values[1]])
        return builder.atomic_rmw(operation, place, values[2], "seq_cst")

    return types.int64, lower


@_listed
def peek(counters: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if builder.module.triple.startswith("x86_64"):
            nothing = ir.FunctionType(ir.VoidType(), [])
            builder.call(
                cgutils.get_or_insert_function(builder.module, nothing, "llvm.x86.sse2.pause"), []
            )
        place = builder.gep(array_data(context, builder, counters, values[0]), [values[1]])
        return builder.load_atomic(place, "seq_cst", 8)

    return types.int64, lower


PRIMITIVES["fetch_add"] = functools.partial(_atomic, "add")
PRIMITIVES["fetch_max"] = functools.partial(_atomic, "max")


@_listed
def empty(shape: Any, like: Any) -> Any:
    """As np.empty, which would cost a compile of its own for each kind of array."""
    result = types.Array(
        like.dtype if isinstance(like, types.Array) else types.float64, len(shape), "C"
    )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, values[0])
        strides = list[Any]()
        data = context.get_data_type(result.dtype)
        size = item = INDEX(context.get_abi_sizeof(data))
        for length in reversed(sizes):
            strides.insert(0, size)
            size = builder.mul(size, length)
        owner = context.nrt.meminfo_alloc_aligned(builder, size, 64)
        start = builder.bitcast(context.nrt.meminfo_data(builder, owner), data.as_pointer())
        array = context.make_array(result)(context, builder)
        context.populate_array(
            array, data=start, shape=sizes, strides=strides, itemsize=item, meminfo=owner
        )
        return array._getvalue()

    return result, lower
