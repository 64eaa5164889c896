"""A Numba number type that holds eight floats, with one SIMD instruction for each operation.

Code written for floats runs unchanged on lanes, so one implementation of the physics serves a
planner's single arm and a batch of eight, and vectorises whatever the link count.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

WIDTH = 8
_LLVM_TYPE = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE_INDEX = ir.IntType(32)

ARITHMETIC = {
    (operator.add, operator.iadd): "fadd",
    (operator.sub, operator.isub): "fsub",
    (operator.mul, operator.imul): "fmul",
    (operator.truediv, operator.itruediv): "fdiv",
}


class LanesType(types.Type):
    """A plain number converts to it, by being copied to every lane."""

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


LANES = LanesType("Lanes")


def common_type(*operands: Any) -> Any:
    """The type of arithmetic on these, or None if one is no real number."""
    if all(isinstance(each, LanesType | types.Float | types.Integer) for each in operands):
        return LANES if LANES in operands else types.float64
    return None


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_TYPE)


@lower_cast(types.Number, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(_LLVM_TYPE(ir.Undefined), value, _LANE_INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE_INDEX, WIDTH)(None))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result(_: Any) -> Any:
        return lambda a, b: LANES(LANES, LANES) if common_type(a, b) == LANES else None

    @lower_builtin(function, LanesType, LanesType)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)


for _functions, _instruction in ARITHMETIC.items():
    for _function in _functions:
        _define_operator(_function, _instruction)


def _llvm_function(name: str, *operands: Any) -> Any:
    """Type and lower a call of one of LLVM's own functions, on floats or on lanes."""
    result = common_type(*operands)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        suffix = f"v{WIDTH}f64" if result == LANES else "f64"
        prototype = ir.FunctionType(values[0].type, [value.type for value in values])
        function = cgutils.get_or_insert_function(
            builder.module, prototype, f"llvm.{name}.{suffix}"
        )
        return builder.call(function, values)

    return result and (result(*[result] * len(operands)), lower)


sqrt = intrinsic(lambda _, x: _llvm_function("sqrt", x))
rint = intrinsic(lambda _, x: _llvm_function("rint", x))
fma = intrinsic(lambda _, a, b, c: _llvm_function("fma", a, b, c))  # a·b + c, rounded once
minimum = intrinsic(lambda _, a, b: _llvm_function("minnum", a, b))
maximum = intrinsic(lambda _, a, b: _llvm_function("maxnum", a, b))


@intrinsic
def negate_if_odd(_: Any, value: Any, whole: Any) -> Any:
    """value·(-1)^whole, for a whole number below 2⁵¹ held as a float."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = values[0].type
        bits = ir.VectorType(ir.IntType(64), WIDTH) if floats == _LLVM_TYPE else ir.IntType(64)
        # Adding 1.5·2⁵² leaves the units in the lowest bit, and a shift makes that the sign bit.
        units = builder.bitcast(builder.fadd(values[1], floats(1.5 * 2**52)), bits)
        flipped = builder.xor(builder.bitcast(values[0], bits), builder.shl(units, bits(63)))
        return builder.bitcast(flipped, floats)

    result = common_type(value, whole)
    return result(result, result), lower


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return LANES(LANES), lambda context, builder, signature, values: values[0]


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """One lane's float."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(LANES, types.intp), lower


@intrinsic
def with_lane(_: Any, lanes: Any, index: Any, value: Any) -> Any:
    """A copy with one lane replaced."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return LANES(LANES, types.intp, types.float64), lower
