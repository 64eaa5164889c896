"""Small arrays for compiled code: vectors and matrices that live on the stack.

Their shapes are compile-time constants, so loops over them unroll and they end up in registers.
They have `len`, indexing, `+ - * /` with each other and with numbers, and `@`. Shapes come from
other small arrays, and at the root from the array fields of a record (`view`).

Two things differ from NumPy. Indices are neither checked nor counted from the end. And each
expression owns one buffer, which its next pass through a loop overwrites: to keep a value from
an earlier pass, `assign` it to an array made outside the loop.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from arm_envs.compiled.jit import Array, Real, Vector, inlined
from arm_envs.compiled.lanes import LANES, WIDTH, common_type, maximum, minimum
from arm_envs.compiled.small_type import INDEX, SmallType, elementwise_type, fill, read, reserve


@intrinsic
def view(_: Any, field: Any) -> Any:
    """A record's float64 array field as a small array, sharing its memory."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(field)(context, builder, values[0]).data

    if isinstance(field, types.NestedArray) and field.dtype == types.float64:
        return SmallType(types.float64, tuple(field.shape))(field), lower
    return None


def _lower_zeros(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    zero = context.get_value_type(signature.return_type.element)(None)
    return fill(context, builder, signature.return_type, lambda _: zero)


@intrinsic
def zeros_like(_: Any, like: Any) -> Any:
    return like(like), _lower_zeros


@intrinsic(prefer_literal=True)
def zero_matrix(_: Any, rows: Any, columns: Any) -> Any:
    """Zeros with a row for each of `rows`, a vector or a constant, and columns like `columns`."""
    if not isinstance(rows, SmallType | types.IntegerLiteral):
        return None
    count = rows.shape[0] if isinstance(rows, SmallType) else rows.literal_value
    return SmallType(columns.element, (count, *columns.shape))(rows, columns), _lower_zeros


@intrinsic
def assign(_: Any, target: Any, source: Any) -> Any:
    """Overwrite `target` with an array of its shape, or with a number."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def item(index: Any) -> Any:
            return read(context, builder, source, values[1], index, target.element)

        fill(context, builder, target, item, values[0])
        return context.get_dummy_value()

    return (
        (types.none(target, source), lower) if elementwise_type(target, source) == target else None
    )


@intrinsic
def join(_: Any, *parts: Any) -> Any:
    """One vector from several vectors or numbers."""
    members = types.StarArgTuple.from_types(parts)
    pieces = [each if isinstance(each, SmallType) else SmallType(each, (1,)) for each in members]
    element = common_type(*(piece.element for piece in pieces))
    joined = SmallType(element, (sum(piece.size for piece in pieces),))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out = position = reserve(builder, context.get_value_type(element), joined.size)
        unpacked = cgutils.unpack_tuple(builder, values[0])
        for member, piece, value in zip(members, pieces, unpacked, strict=True):

            def item(index: Any, member: Any = member, value: Any = value) -> Any:
                return read(context, builder, member, value, index, element)

            fill(context, builder, piece, item, position)
            position = builder.gep(position, [INDEX(piece.size)])
        return out

    return joined(members), lower


@intrinsic
def halves(_: Any, whole: Any) -> Any:
    """Views of a vector's two halves: q and q̇ of a state."""
    half = SmallType(whole.element, (whole.size // 2,))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        second = builder.gep(values[0], [INDEX(half.size)])
        return context.make_tuple(builder, signature.return_type, [values[0], second])

    return types.UniTuple(half, 2)(whole), lower


@intrinsic
def by_lane(_: Any, lanes: Any) -> Any:
    """A view of an array of lanes as floats, with the lane as one more index."""
    floats = SmallType(types.float64, (*lanes.shape, WIDTH))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(floats))

    return (floats(lanes), lower) if lanes.element == LANES else None


@intrinsic
def transposed(_: Any, matrix: Any) -> Any:
    """A transposed copy. Use it, not nested loops: LLVM can vectorise those into invalid code."""
    rows, columns = matrix.shape
    result = SmallType(matrix.element, (columns, rows))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def item(index: Any) -> Any:
            column, row = builder.udiv(index, INDEX(rows)), builder.urem(index, INDEX(rows))
            source = builder.add(builder.mul(row, INDEX(columns)), column)
            return builder.load(builder.gep(values[0], [source]))

        return fill(context, builder, result, item)

    return result(matrix), lower


@inlined
def copy(vector: Vector) -> Vector:
    return 1.0 * vector


@inlined
def load(array: Array, start: int, like: Vector) -> Vector:
    """A vector of `like`'s length, read from a 1-D NumPy array."""
    vector = zeros_like(like)
    for i in range(len(vector)):
        vector[i] = array[start + i]
    return vector


@inlined
def store(array: Array, start: int, vector: Vector) -> None:
    for i in range(len(vector)):
        array[start + i] = vector[i]


@inlined
def get_lane(vectors: Vector, index: int, into: Vector) -> None:
    """Copy one lane of a vector of lanes into a vector of floats."""
    for i in range(len(into)):
        into[i] = by_lane(vectors)[i, index]


@inlined
def set_lane(vectors: Vector, index: int, vector: Vector) -> None:
    for i in range(len(vector)):
        by_lane(vectors)[i, index] = vector[i]


@inlined
def clip(vector: Vector, lower: Vector, upper: Vector) -> Vector:
    clipped = zeros_like(vector)
    for i in range(len(vector)):
        clipped[i] = minimum(maximum(vector[i], lower[i]), upper[i])
    return clipped


@inlined
def total(vector: Vector) -> Real:
    result = vector[0]
    for i in range(1, len(vector)):
        result += vector[i]
    return result


@inlined
def largest(vector: Vector) -> float:
    """The largest magnitude among floats."""
    result = 0.0
    for i in range(len(vector)):
        result = maximum(result, abs(vector[i]))
    return result
