"""The number types besides float, and the machine code of each operation on them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import lower_cast, models, register_model

from arm_envs.compiled.backend.internals import Conversion, cgutils, has_wide_registers

WIDTH = 8
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([VECTOR, VECTOR])
_FUSE = ("contract",)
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
        super().__init__(
            manager,
            number,
            _PAIR if number == DUAL else ir.VectorType(ir.DoubleType(), number.width),
        )


def splat(builder: Any, value: Any, count: int) -> Any:
    first = ir.VectorType(value.type, count)(ir.Undefined)
    first = builder.insert_element(first, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


def pair(builder: Any, value: Any, slope: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), value, 0), slope, 1)


@lower_cast(types.Boolean, NumberType)
@lower_cast(types.Number, NumberType)
@lower_cast(NumberType, NumberType)
def _widen(context: Any, builder: Any, source: Any, wanted: Any, value: Any) -> Any:
    if not isinstance(source, NumberType):
        value = splat(builder, context.cast(builder, value, source, types.float64), wanted.width)
    return pair(builder, value, VECTOR(None)) if wanted == DUAL else value


class Value(NamedTuple):
    """A float or a vector of them in the code being written, with operators for short formulas."""

    builder: Any
    llvm: Any

    def lift(self, other: Any) -> Any:
        return other.llvm if isinstance(other, Value) else self.llvm.type(other)

    def apply(self, instruction: str, *others: Any, **options: Any) -> "Value":
        emit = getattr(self.builder, instruction)
        return Value(self.builder, emit(self.llvm, *map(self.lift, others), **options))

    def __add__(self, other: Any) -> Any:
        return self.apply("fadd", other, flags=_FUSE)

    def __sub__(self, other: Any) -> Any:
        return self.apply("fsub", other, flags=_FUSE)

    def __mul__(self, other: Any) -> Any:
        return self.apply("fmul", other, flags=_FUSE)

    def __truediv__(self, other: Any) -> Any:
        return self.apply("fdiv", other, flags=_FUSE)

    def call(self, name: str, *others: Any) -> "Value":
        """One of LLVM's own functions."""
        kind = self.llvm.type
        arguments = [self.llvm, *map(self.lift, others)]
        suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
        prototype = ir.FunctionType(kind, [kind] * len(arguments))
        module = self.builder.module
        function = cgutils.get_or_insert_function(module, prototype, f"llvm.{name}.{suffix}")
        return Value(self.builder, self.builder.call(function, arguments))

    def choose(self, comparison: str, other: Any, then: Any, otherwise: Any) -> "Value":
        holds = self.builder.fcmp_ordered(comparison, self.llvm, self.lift(other))
        return Value(self.builder, self.builder.select(holds, *map(self.lift, (then, otherwise))))

    def cast(self, element: Any) -> "Value":
        """The same bits as another type."""
        kind = self.llvm.type
        wanted = ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element
        return Value(self.builder, self.builder.bitcast(self.llvm, wanted))


_BITS = ir.IntType(64)
_FLOAT = ir.DoubleType()


def _negate_if_odd(value: Value, whole: Value) -> Value:
    sign = whole.cast(_BITS).apply("shl", 63)  # its units are its lowest bit
    return value.cast(_BITS).apply("xor", sign).cast(_FLOAT)


def _log(x: Value) -> Value:
    """With x = 2ᵉ·m and m near 1, log x = e·log 2 + 2·atanh((m - 1) / (m + 1))."""
    biased = (x * 2**0.5).cast(_BITS).apply("lshr", 52)
    exponent = biased.apply("or_", 1075 << 52).cast(_FLOAT) - (2.0**52 + 1023)
    power = biased.apply("sub", 1023).apply("shl", 52)
    mantissa = x.cast(_BITS).apply("sub", power).cast(_FLOAT)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = square * (2 / 21) + 2 / 19
    for k in range(17, 0, -2):
        series = series * square + 2 / k
    return exponent * 0.6931471805599453 + ratio * series


def _horner(x: Value, *coefficients: Value) -> Value:
    return functools.reduce(lambda value, each: value.call("fma", x, each), coefficients)


def _horner_slope(_: Value, x: Value, *rest: Value) -> Any:
    """For constant coefficients."""
    coefficients = rest[: len(rest) // 2]
    change = rest[len(rest) // 2]
    powers = range(len(coefficients) - 1, 0, -1)
    return change * _horner(x, *(each * k for each, k in zip(coefficients, powers, strict=False)))


class Operation(NamedTuple):
    value: Callable[..., Value]
    slope: Callable[..., Value]  # from the result, the operands, and the operands' slopes


OPERATIONS = {
    "add": Operation(lambda a, b: a + b, lambda _, a, b, da, db: da + db),
    "sub": Operation(lambda a, b: a - b, lambda _, a, b, da, db: da - db),
    "mul": Operation(lambda a, b: a * b, lambda _, a, b, da, db: da * b + a * db),
    "truediv": Operation(lambda a, b: a / b, lambda y, a, b, da, db: (da - y * db) / b),
    "neg": Operation(lambda a: a.apply("fneg"), lambda _, a, da: da.apply("fneg")),
    "abs": Operation(lambda a: a.call("fabs"), lambda _, a, da: a.choose("<", 0, da * -1.0, da)),
    "copy": Operation(lambda a: a, lambda _, a, da: da),
    "constant": Operation(lambda a: a, lambda _, a, da: da * 0.0),
    "sqrt": Operation(lambda a: a.call("sqrt"), lambda y, a, da: da / (y + y)),
    "log": Operation(_log, lambda _, a, da: da / a),
    "rint": Operation(lambda a: a.call("rint"), lambda _, a, da: da * 0.0),
    "fma": Operation(
        lambda a, b, c: a.call("fma", b, c), lambda _, a, b, c, da, db, dc: da * b + a * db + dc
    ),
    "horner": Operation(_horner, _horner_slope),
    "minimum": Operation(
        lambda a, b: a.choose("<", b, a, b), lambda _, a, b, da, db: a.choose("<", b, da, db)
    ),
    "maximum": Operation(
        lambda a, b: a.choose(">", b, a, b), lambda _, a, b, da, db: a.choose(">", b, da, db)
    ),
    "less": Operation(lambda a, b: a.choose("<", b, 1, 0), lambda y, *_: y * 0.0),
    "select": Operation(
        lambda m, a, b: m.choose(">", 0, a, b),
        lambda _, m, a, b, dm, da, db: m.choose(">", 0, da, db),
    ),
    "negate_if_odd": Operation(_negate_if_odd, lambda _, a, b, da, db: _negate_if_odd(da, b)),
}


def operate(builder: Any, name: str, *operands: Any) -> Any:
    """Write one operation on LLVM values that are all of one type."""
    operation = OPERATIONS[name]
    if operands[0].type != _PAIR:
        return operation.value(*(Value(builder, each) for each in operands)).llvm
    values, slopes = (
        [Value(builder, builder.extract_value(each, part)) for each in operands] for part in (0, 1)
    )
    result = operation.value(*values)
    return pair(builder, result.llvm, operation.slope(result, *values, *slopes).llvm)
