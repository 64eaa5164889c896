"""The Numba type of small arrays, and its indexing. `small` says how to use it."""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from arm_envs.compiled.backend.internals import cgutils
from arm_envs.compiled.backend.number_types import common_type

INDEX = ir.IntType(64)


class SmallType(types.Type):
    """A pointer to floats or lanes in row-major order. The shape is part of the type."""

    mutable = True  # so that += works in place

    def __init__(self, element: Any, shape: tuple[int, ...]) -> None:
        self.element = element
        self.shape = shape
        self.size = math.prod(shape)
        super().__init__(f"Small({element}, {shape})")


def reserve(builder: Any, element: Any, count: int) -> Any:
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
        pointer = reserve(builder, self._element, self.fe_type.size)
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
    copied = isinstance(tuple_type.dtype, SmallType)
    return (_CopiedTupleModel if copied else models.UniTupleModel)(manager, tuple_type)


def element_of(operand: Any) -> Any:
    return operand.element if isinstance(operand, SmallType) else operand


def elementwise_type(*operands: Any) -> Any:
    """Of an operation on arrays of one shape and on numbers, or None if these are neither."""
    shapes = {each.shape for each in operands if isinstance(each, SmallType)}
    element = common_type(*map(element_of, operands))
    if element is None or len(shapes) > 1:
        return None
    return SmallType(element, *shapes) if shapes else element


def item_type(small: Any, index: Any) -> Any:
    """What `small[index]` is: an element, or a view of a row."""
    indices = list(index) if isinstance(index, types.BaseTuple) else [index]
    if not isinstance(small, SmallType) or not all(isinstance(i, types.Integer) for i in indices):
        return None
    rest = small.shape[len(indices) :]
    return SmallType(small.element, rest) if rest else small.element


def item_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    small, index_type = signature.args[:2]
    pointer, index = values[:2]
    pairs = [(index, index_type)]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, index), index_type, strict=True))
    for axis, pair in enumerate(pairs):
        offset = context.cast(builder, *pair, types.int64)
        if (stride := math.prod(small.shape[axis + 1 :])) > 1:
            offset = builder.mul(offset, INDEX(stride))
        pointer = builder.gep(pointer, [offset], inbounds=True)
    return pointer


@type_callable(operator.getitem)
def _getitem_type(_: Any) -> Any:
    return lambda small, index: item_type(small, index)


@lower_builtin(operator.getitem, SmallType, types.Integer)
@lower_builtin(operator.getitem, SmallType, types.BaseTuple)
def _getitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = item_address(context, builder, signature, values)
    return address if isinstance(signature.return_type, SmallType) else builder.load(address)


@type_callable(len)
def _len_type(_: Any) -> Any:
    return lambda small: types.intp if isinstance(small, SmallType) else None


@lower_builtin(len, SmallType)
def _len(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].shape[0])
