"""Numba's types for lanes, duals and small arrays. `lanes` and `small` say how to use them."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_cast, models, register_model

from arm_envs.compiled.backend.internals import (
    INDEX,
    Conversion,
    Writer,
    cgutils,
    has_wide_registers,
)

WIDTH = 8
FLOAT = ir.DoubleType()
VECTOR = ir.VectorType(FLOAT, WIDTH)
PAIR = ir.LiteralStructType([VECTOR, VECTOR])
_PLAIN = types.Float | types.Integer | types.Boolean


class NumberType(types.Type):
    """Lanes are eight floats. A dual is lanes of values, and lanes of their derivatives.

    A part is as many of the lanes as fit in one register: see `parts`.
    """

    def __init__(self, name: str, width: int = WIDTH) -> None:
        self.width = width
        super().__init__(name)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if common_type(self, other) == self else None


LANES = NumberType("Lanes")
DUAL = NumberType("Dual")
PART = LANES if has_wide_registers() else NumberType("Part", WIDTH // 2)


def common_type(*operands: Any) -> Any:
    """The type of arithmetic on these, or None if one is no real number."""
    if all(isinstance(each, NumberType | _PLAIN) for each in operands):
        return next((each for each in (DUAL, LANES, PART) if each in operands), types.float64)
    return None


@register_model(NumberType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, number: Any) -> None:
        kind = PAIR if number == DUAL else ir.VectorType(FLOAT, number.width)
        super().__init__(manager, number, kind)


def splat(builder: Any, value: Any, count: int) -> Any:
    first = ir.VectorType(value.type, count)(ir.Undefined)
    first = builder.insert_element(first, value, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, count)(None))


def pair(builder: Any, value: Any, slope: Any) -> Any:
    return builder.insert_value(builder.insert_value(PAIR(ir.Undefined), value, 0), slope, 1)


@lower_cast(types.Boolean, NumberType)
@lower_cast(types.Number, NumberType)
@lower_cast(NumberType, NumberType)
def _widen(context: Any, builder: Any, source: Any, wanted: Any, value: Any) -> Any:
    if not isinstance(source, NumberType):
        value = splat(builder, context.cast(builder, value, source, types.float64), wanted.width)
    return pair(builder, value, VECTOR(None)) if wanted == DUAL else value


class SmallType(types.Type):
    """A pointer to floats or lanes in row-major order. The shape is part of the type."""

    mutable = True  # so that += works in place

    def __init__(self, element: Any, shape: tuple[int, ...]) -> None:
        self.element = element
        self.shape = shape
        self.size = math.prod(shape)
        super().__init__(f"Small({element}, {shape})")


def is_small(kind: Any) -> bool:
    return isinstance(kind, SmallType)


def new_array(code: Writer, small: SmallType) -> Any:
    return _reserve(code, code.context.get_value_type(small.element), small.size)


def _reserve(builder: Any, element: Any, count: int) -> Any:
    """Room for `count` elements in the frame of the function being compiled."""
    with builder.goto_entry_block():
        return builder.alloca(element, count)


@register_model(SmallType)
class _SmallModel(models.PrimitiveModel):
    """Passed as a pointer, but returned as a copy, since the callee's frame ends."""

    def __init__(self, manager: Any, small: SmallType) -> None:
        self._element = manager.lookup(small.element).get_value_type()
        super().__init__(manager, small, self._element.as_pointer())

    def get_data_type(self) -> Any:
        return ir.ArrayType(self._element, self.fe_type.size)

    def as_data(self, builder: Any, pointer: Any) -> Any:
        return builder.load(builder.bitcast(pointer, self.get_data_type().as_pointer()))

    def from_data(self, builder: Any, data: Any) -> Any:
        pointer = _reserve(builder, self._element, self.fe_type.size)
        builder.store(data, builder.bitcast(pointer, data.type.as_pointer()))
        return pointer

    get_return_type = get_data_type
    as_return = as_data
    from_return = from_data


class _CopiedTupleModel(models.UniTupleModel):
    get_return_type = models.UniTupleModel.get_data_type
    as_return = models.UniTupleModel.as_data
    from_return = models.UniTupleModel.from_data


@register_model(types.UniTuple)
@register_model(types.NamedUniTuple)
def _tuple_model(manager: Any, tuple_type: Any) -> Any:
    """Numba returns a uniform tuple's members as they are, so small arrays would dangle."""
    copied = is_small(tuple_type.dtype)
    return (_CopiedTupleModel if copied else models.UniTupleModel)(manager, tuple_type)


def element_of(operand: Any) -> Any:
    return operand.element if is_small(operand) else operand


def elementwise_type(*operands: Any) -> Any:
    """Of an operation on arrays of one shape and on numbers, or None if these are neither."""
    shapes = {each.shape for each in operands if is_small(each)}
    element = common_type(*map(element_of, operands))
    if element is None or len(shapes) > 1:
        return None
    return SmallType(element, *shapes) if shapes else element
