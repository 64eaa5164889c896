"""The Numba type of small arrays, with its indexing and operators. `small` says how to use it."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel.models import UniTupleModel
from numba.extending import lower_builtin, models, register_model, type_callable

from arm_envs.compiled.lanes import ARITHMETIC, common_type

INDEX = ir.IntType(64)


class SmallType(types.Type):
    """A pointer to floats or lanes in row-major order. The shape is part of the type."""

    mutable = True  # so that += works in place

    def __init__(self, element: Any, shape: tuple[int, ...]) -> None:
        self.element, self.shape, self.size = element, shape, math.prod(shape)
        super().__init__(f"Small({element}, {shape})")


def reserve(builder: Any, element: Any, count: int) -> Any:
    """Room for `count` elements in the frame of the function being compiled."""
    with builder.goto_entry_block():
        block = builder.alloca(ir.ArrayType(element, count))
        return builder.gep(block, [INDEX(0), INDEX(0)])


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

    get_return_type, as_return, from_return = get_data_type, as_data, from_data


class _CopiedTupleModel(UniTupleModel):
    get_return_type = UniTupleModel.get_data_type
    as_return = UniTupleModel.as_data
    from_return = UniTupleModel.from_data


@register_model(types.UniTuple)
@register_model(types.NamedUniTuple)
def _tuple_model(manager: Any, tuple_type: Any) -> Any:
    """Numba returns a uniform tuple's members as they are, so small arrays would dangle."""
    copied = isinstance(tuple_type.dtype, SmallType)
    return (_CopiedTupleModel if copied else UniTupleModel)(manager, tuple_type)


def element_of(operand: Any) -> Any:
    return operand.element if isinstance(operand, SmallType) else operand


def read(context: Any, builder: Any, operand: Any, value: Any, index: Any, wanted: Any) -> Any:
    """An element, as the `wanted` type. A number stands for every element."""
    if isinstance(operand, SmallType):
        value = builder.load(builder.gep(value, [index]))
    return context.cast(builder, value, element_of(operand), wanted)


def fill(context: Any, builder: Any, small: Any, item: Callable[..., Any], into: Any = None) -> Any:
    """Set each element of `into`, or of a new array, to `item(flat index)`."""
    if into is None:
        into = reserve(builder, context.get_value_type(small.element), small.size)
    with cgutils.for_range(builder, INDEX(small.size)) as loop:
        builder.store(item(loop.index), builder.gep(into, [loop.index]))
    return into


def elementwise_type(*operands: Any) -> SmallType | None:
    shapes = {each.shape for each in operands if isinstance(each, SmallType)}
    element = common_type(*map(element_of, operands))
    return SmallType(element, *shapes) if element and len(shapes) == 1 else None


def _define_operator(function: Callable[..., Any], instruction: str, in_place: bool) -> None:
    @type_callable(function)
    def result(_: Any) -> Any:
        return lambda a, b: elementwise_type(a, b)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        small = signature.return_type

        def item(index: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            operands = [read(context, builder, *pair, index, small.element) for pair in pairs]
            return getattr(builder, instruction)(*operands)

        into = values[0] if in_place and signature.args[0] == small else None
        return fill(context, builder, small, item, into)

    for operands in (SmallType, SmallType), (SmallType, types.Any), (types.Any, SmallType):
        lower_builtin(function, *operands)(lower)


for (_plain, _in_place), _instruction in ARITHMETIC.items():
    _define_operator(_plain, _instruction, in_place=False)
    _define_operator(_in_place, _instruction, in_place=True)


@type_callable(operator.matmul)
def _product_type(_: Any) -> Any:
    def result(a: Any, b: Any) -> Any:
        if isinstance(a, SmallType) and isinstance(b, SmallType) and a.shape[-1] == b.shape[0]:
            element, shape = common_type(a.element, b.element), a.shape[:-1] + b.shape[1:]
            return SmallType(element, shape) if shape else element
        return None

    return result


@lower_builtin(operator.matmul, SmallType, SmallType)
def _product(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    a, b = signature.args
    element, inner = element_of(signature.return_type), b.shape[0]
    rows, columns = a.size // inner, b.size // inner
    zero = context.get_value_type(element)(None)
    out = fill(context, builder, SmallType(element, (rows, columns)), lambda _: zero)

    def flat(row: Any, width: int, column: Any) -> Any:
        return builder.add(builder.mul(row, INDEX(width)), column)

    with cgutils.loop_nest(builder, [INDEX(rows), INDEX(inner), INDEX(columns)], INDEX) as indices:
        i, k, j = indices
        left = read(context, builder, a, values[0], flat(i, inner, k), element)
        right = read(context, builder, b, values[1], flat(k, columns, j), element)
        total = builder.gep(out, [flat(i, columns, j)])
        builder.store(builder.fadd(builder.load(total), builder.fmul(left, right)), total)
    return out if isinstance(signature.return_type, SmallType) else builder.load(out)


def _item_type(small: Any, index: Any) -> Any:
    """What `small[index]` is: an element, or a view of a row."""
    indices = list(index) if isinstance(index, types.BaseTuple) else [index]
    if not isinstance(small, SmallType) or not all(isinstance(i, types.Integer) for i in indices):
        return None
    rest = small.shape[len(indices) :]
    return SmallType(small.element, rest) if rest else small.element


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (small, index_type), (pointer, index) = signature.args[:2], values[:2]
    pairs = [(index, index_type)]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, index), index_type, strict=True))
    for axis, pair in enumerate(pairs):
        stride = INDEX(math.prod(small.shape[axis + 1 :]))
        offset = builder.mul(context.cast(builder, *pair, types.int64), stride)
        pointer = builder.gep(pointer, [offset], inbounds=True)
    return pointer


@type_callable(operator.getitem)
def _getitem_type(_: Any) -> Any:
    return lambda small, index: _item_type(small, index)


@lower_builtin(operator.getitem, SmallType, types.Integer)
@lower_builtin(operator.getitem, SmallType, types.BaseTuple)
def _getitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature, values)
    return address if isinstance(signature.return_type, SmallType) else builder.load(address)


@type_callable(operator.setitem)
def _setitem_type(_: Any) -> Any:
    def result(small: Any, index: Any, value: Any) -> Any:
        item = _item_type(small, index)
        fits = item and item in (elementwise_type(item, value), common_type(item, value))
        return types.none if fits else None

    return result


@lower_builtin(operator.setitem, SmallType, types.Integer, types.Any)
@lower_builtin(operator.setitem, SmallType, types.BaseTuple, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    small, index, source = signature.args
    item, address = _item_type(small, index), _address(context, builder, signature, values)

    def value(position: Any) -> Any:
        return read(context, builder, source, values[2], position, small.element)

    if isinstance(item, SmallType):
        fill(context, builder, item, value, address)
    else:
        builder.store(value(None), address)
    return context.get_dummy_value()


@type_callable(len)
def _len_type(_: Any) -> Any:
    return lambda small: types.intp if isinstance(small, SmallType) else None


@lower_builtin(len, SmallType)
def _len(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].shape[0])
