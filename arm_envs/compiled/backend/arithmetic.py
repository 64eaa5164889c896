"""Machine code for operators and elementwise functions, on numbers and on small arrays.

Each operation on arrays is a small function of its own, written once: that takes Numba and LLVM
far less time than a loop at every use.
"""

import functools
import hashlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from arm_envs.compiled.backend.internals import cgutils
from arm_envs.compiled.backend.number_types import NumberType, common_type, operate, splat
from arm_envs.compiled.backend.small_type import (
    INDEX,
    SmallType,
    element_of,
    elementwise_type,
    item_address,
    item_type,
    reserve,
)

_UNROLLED = 9  # elements: more get a loop
_routines: dict[str, Any] = {}


def call_routine(
    context: Any, builder: Any, key: Any, values: Sequence[Any], body: Callable[..., None]
) -> None:
    """Call the function that `body(builder, *values)` writes. Equal keys mean equal functions."""
    name = "small." + hashlib.sha256(repr(key).encode()).hexdigest()[:20]
    prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    if name not in _routines:
        function = ir.Function(context.create_module(name), prototype, name)
        function.linkage = "linkonce_odr"
        function.attributes.add("alwaysinline")
        body(inner := ir.IRBuilder(function.append_basic_block()), *function.args)
        inner.ret_void()
        _routines[name] = function.module
    if name not in builder.module.globals:
        ir.Function(builder.module, prototype, name)
        context.active_code_library.add_ir_module(_routines[name])
    builder.call(builder.module.globals[name], values)


def indices(builder: Any, count: int) -> Iterator[Any]:
    """What is written for each of these runs for every index below `count`."""
    if count <= _UNROLLED:
        yield from map(INDEX, range(count))
    else:
        with cgutils.for_range(builder, INDEX(count)) as loop:
            yield loop.index


def new_array(context: Any, builder: Any, small: SmallType) -> Any:
    return reserve(builder, context.get_value_type(small.element), small.size)


def write_elementwise(
    context: Any, builder: Any, name: str, small: Any, into: Any, kinds: Any, values: Any
) -> Any:
    """Set each element of `into` to the operation `name` on the operands'."""
    kinds = [types.unliteral(kind) for kind in kinds]

    def body(inner: Any, out: Any, *operands: Any) -> None:
        for index in indices(inner, small.size):
            items = [
                context.cast(
                    inner,
                    inner.load(inner.gep(value, [index])) if isinstance(kind, SmallType) else value,
                    element_of(kind),
                    small.element,
                )
                for kind, value in zip(kinds, operands, strict=True)
            ]
            inner.store(operate(inner, name, *items), inner.gep(out, [index]))

    call_routine(context, builder, (name, small, kinds), [into, *values], body)
    return into


def _lower(name: str, in_place: bool, context: Any, builder: Any, called: Any, values: Any) -> Any:
    result = called.return_type
    kinds = called.args
    if not isinstance(result, SmallType):
        pairs = zip(values, kinds, strict=True)
        return operate(builder, name, *(context.cast(builder, *pair, result) for pair in pairs))
    into = values[0] if in_place and kinds[0] == result else new_array(context, builder, result)
    return write_elementwise(context, builder, name, result, into, kinds, values)


def elementwise(name: str, *operands: Any) -> Any:
    result = elementwise_type(*operands)
    return result and (result, functools.partial(_lower, name, False))


def _define(function: Callable[..., Any], name: str, count: int, in_place: bool = False) -> None:
    def result(*operands: Any) -> Any:
        ours = any(isinstance(each, NumberType | SmallType) for each in operands)
        return elementwise_type(*operands) if ours else None

    typer = (lambda a: result(a)) if count == 1 else (lambda a, b: result(a, b))
    type_callable(function)(lambda _: typer)
    lower = lambda *arguments: _lower(name, in_place, *arguments)  # noqa: E731
    for own in (NumberType, SmallType):
        others = (NumberType, SmallType, types.Number, types.Boolean)
        pairs = {(own, other) for other in others} | {(other, own) for other in others[2:]}
        for operands in [(own,)] if count == 1 else pairs:
            lower_builtin(function, *operands)(lower)


for _name in ("add", "sub", "mul", "truediv"):
    _define(getattr(operator, _name), _name, 2)
    _define(getattr(operator, f"i{_name}"), _name, 2, in_place=True)
_define(operator.neg, "neg", 1)
_define(abs, "abs", 1)


@type_callable(operator.matmul)
def _product_type(_: Any) -> Any:
    def result(a: Any, b: Any) -> Any:
        if isinstance(a, SmallType) and isinstance(b, SmallType) and a.shape[-1] == b.shape[0]:
            element = common_type(a.element, b.element)
            shape = a.shape[:-1] + b.shape[1:]
            return SmallType(element, shape) if shape else element
        return None

    return result


@lower_builtin(operator.matmul, SmallType, SmallType)
def _product(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    a, b = signature.args
    element = element_of(signature.return_type)
    inner = b.shape[0]
    rows = a.size // inner
    columns = b.size // inner
    # Floats go a whole row at a time.
    run = columns if element == types.float64 and columns > 3 else 1
    piece = ir.VectorType(ir.DoubleType(), run) if run > 1 else context.get_value_type(element)

    def body(code: Any, out: Any, left: Any, right: Any) -> None:
        def at(array: Any, row: Any, width: int, column: Any) -> Any:
            return code.gep(array, [code.add(code.mul(row, INDEX(width)), column)])

        total = code.alloca(piece)
        with cgutils.loop_nest(code, [INDEX(rows), INDEX(columns // run)], INDEX) as (i, j):
            code.store(piece(None), total)
            for k in indices(code, inner):
                x = context.cast(code, code.load(at(left, i, inner, k)), a.element, element)
                y = at(right, k, columns, j)
                if run > 1:
                    x = splat(code, x, run)
                    y = code.load(_pointer(code, y, piece), align=8)
                else:
                    y = context.cast(code, code.load(y), b.element, element)
                code.store(
                    operate(code, "add", code.load(total), operate(code, "mul", x, y)), total
                )
            code.store(code.load(total), _pointer(code, at(out, i, columns, j), piece), align=8)

    out = new_array(context, builder, SmallType(element, (rows, columns)))
    call_routine(context, builder, ("@", a, b), [out, *values], body)
    return out if isinstance(signature.return_type, SmallType) else builder.load(out)


def _pointer(builder: Any, address: Any, kind: Any) -> Any:
    return builder.bitcast(address, kind.as_pointer())


@type_callable(operator.setitem)
def _setitem_type(_: Any) -> Any:
    def result(small: Any, index: Any, value: Any) -> Any:
        item = item_type(small, index)
        return types.none if item and elementwise_type(item, value) == item else None

    return result


@lower_builtin(operator.setitem, SmallType, types.Integer, types.Any)
@lower_builtin(operator.setitem, SmallType, types.BaseTuple, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    small, index, source = signature.args
    item = item_type(small, index)
    address = item_address(context, builder, signature, values)
    if isinstance(item, SmallType):
        write_elementwise(context, builder, "copy", item, address, [source], values[2:])
    else:
        builder.store(context.cast(builder, values[2], source, item), address)
    return context.get_dummy_value()
