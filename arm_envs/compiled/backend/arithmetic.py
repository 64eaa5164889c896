"""Machine code for operators and elementwise functions, on numbers and on small arrays.

Each operation on arrays is a small function of its own, written once: that takes Numba and LLVM
far less time than a loop at every use.
"""

import dataclasses
import functools
import hashlib
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types

from arm_envs.compiled.backend.data_types import (
    FLOAT,
    PAIR,
    NumberType,
    SmallType,
    common_type,
    element_of,
    elementwise_type,
    is_small,
    new_array,
    pair,
    splat,
)
from arm_envs.compiled.backend.internals import INDEX, Writer, cgutils, declare

_FUSE = ("contract",)
_UNROLLED = 9  # elements: more get a loop
_OURS = (NumberType, SmallType)
_routines: dict[str, Any] = {}


@dataclasses.dataclass
class Value:
    """A float or a vector of them in the code being written, with operators for short formulas."""

    builder: Any
    llvm: Any

    def lift(self, other: Any) -> Any:
        return other.llvm if isinstance(other, Value) else self.llvm.type(other)

    def apply(self, instruction: str, *others: Any, **options: Any) -> "Value":
        emit = getattr(self.builder, instruction)
        return Value(self.builder, emit(self.llvm, *map(self.lift, others), **options))

    __add__ = functools.partialmethod(apply, "fadd", flags=_FUSE)
    __sub__ = functools.partialmethod(apply, "fsub", flags=_FUSE)
    __mul__ = functools.partialmethod(apply, "fmul", flags=_FUSE)
    __truediv__ = functools.partialmethod(apply, "fdiv", flags=_FUSE)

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


def _negate_if_odd(value: Value, whole: Value) -> Value:
    sign = whole.cast(INDEX).apply("shl", 63)  # its units are its lowest bit
    return value.cast(INDEX).apply("xor", sign).cast(FLOAT)


def _log(x: Value) -> Value:
    """With x = 2ᵉ·m and m near 1, log x = e·log 2 + 2·atanh((m - 1) / (m + 1))."""
    biased = (x * 2**0.5).cast(INDEX).apply("lshr", 52)
    exponent = biased.apply("or_", 1075 << 52).cast(FLOAT) - (2.0**52 + 1023)
    power = biased.apply("sub", 1023).apply("shl", 52)
    mantissa = x.cast(INDEX).apply("sub", power).cast(FLOAT)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = square * (2 / 21) + 2 / 19
    for k in range(17, 0, -2):
        series = series * square + 2 / k
    return exponent * 0.6931471805599453 + ratio * series


# Each one's value from its operands, and its slope from that value, the operands and their slopes.
OPERATIONS: dict[str, Any] = {
    "add": (lambda a, b: a + b, lambda _, a, b, da, db: da + db),
    "sub": (lambda a, b: a - b, lambda _, a, b, da, db: da - db),
    "mul": (lambda a, b: a * b, lambda _, a, b, da, db: da * b + a * db),
    "truediv": (lambda a, b: a / b, lambda y, a, b, da, db: (da - y * db) / b),
    "neg": (lambda a: a.apply("fneg"), lambda _, a, da: da.apply("fneg")),
    "abs": (lambda a: a.call("fabs"), lambda _, a, da: a.choose("<", 0, da * -1.0, da)),
    "copy": (lambda a: a, lambda _, a, da: da),
    "constant": (lambda a: a, lambda _, a, da: da * 0.0),
    "sqrt": (lambda a: a.call("sqrt"), lambda y, a, da: da / (y + y)),
    "log": (_log, lambda _, a, da: da / a),
    "rint": (lambda a: a.call("rint"), lambda _, a, da: da * 0.0),
    "fma": (
        lambda a, b, c: a.call("fma", b, c),
        lambda _, a, b, c, da, db, dc: da * b + a * db + dc,
    ),
    "minimum": (
        lambda a, b: a.choose("<", b, a, b),
        lambda _, a, b, da, db: a.choose("<", b, da, db),
    ),
    "maximum": (
        lambda a, b: a.choose(">", b, a, b),
        lambda _, a, b, da, db: a.choose(">", b, da, db),
    ),
    "less": (lambda a, b: a.choose("<", b, 1, 0), lambda y, *_: y * 0.0),
    "select": (
        lambda m, a, b: m.choose(">", 0, a, b),
        lambda _, m, a, b, dm, da, db: m.choose(">", 0, da, db),
    ),
    "negate_if_odd": (_negate_if_odd, lambda _, a, b, da, db: _negate_if_odd(da, b)),
}


def _operate(builder: Any, name: str, *operands: Any) -> Any:
    """Write one operation on LLVM values that are all of one type."""
    if name == "horner":  # x, and then a polynomial's coefficients
        x, *coefficients = operands
        return functools.reduce(lambda y, each: _operate(builder, "fma", y, x, each), coefficients)
    value_of, slope_of = OPERATIONS[name]
    if operands[0].type != PAIR:
        return value_of(*(Value(builder, each) for each in operands)).llvm
    values, slopes = (
        [Value(builder, builder.extract_value(each, part)) for each in operands] for part in (0, 1)
    )
    result = value_of(*values)
    return pair(builder, result.llvm, slope_of(result, *values, *slopes).llvm)


def call_routine(code: Writer, key: Any, body: Callable[..., None], *values: Any) -> Any:
    """Call the function that `body(code, *values)` writes, and return the first of the values.

    Equal keys mean equal functions.
    """
    name = "small." + hashlib.sha256(repr(key).encode()).hexdigest()[:20]
    prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    if name not in _routines:
        function = ir.Function(code.context.create_module(name), prototype, name)
        function.linkage = "linkonce_odr"
        function.attributes.add("alwaysinline")
        inner = Writer(code.context, ir.IRBuilder(function.append_basic_block()))
        body(inner, *function.args)
        inner.ret_void()
        _routines[name] = function.module
    if name not in code.module.globals:
        ir.Function(code.module, prototype, name)
        code.context.active_code_library.add_ir_module(_routines[name])
    code.call(code.module.globals[name], values)
    return values[0]


def indices(code: Writer, count: int) -> Iterator[Any]:
    """What is written for each of these runs for every index below `count`."""
    if count <= _UNROLLED:
        yield from map(INDEX, range(count))
    else:
        with cgutils.for_range(code, INDEX(count)) as loop:
            yield loop.index


def apply(name: str, result: Any, kinds: Any, code: Writer, *values: Any, into: Any = None) -> Any:
    """Write the operation `name` on values of these kinds, element by element.

    The result goes to the address `into`, if there is one. No address need be aligned for lanes.
    """
    kinds = list(map(types.unliteral, kinds))

    def body(code: Writer, out: Any, *operands: Any) -> None:
        for i in indices(code, result.size):
            items = [
                code.load(code.gep(each, [i]), align=8) if is_small(kind) else each
                for kind, each in zip(kinds, operands, strict=True)
            ]
            place = code.gep(out, [i])
            apply(name, result.element, map(element_of, kinds), code, *items, into=place)

    if is_small(result):
        out = into or new_array(code, result)
        return call_routine(code, (name, result, kinds), body, out, *values)
    number = _operate(code, name, *map(code.cast, values, kinds, itertools.repeat(result)))
    if into:
        code.store(number, into, align=8)
    return number


def copy_of(code: Writer, value: Any, kind: Any, wanted: Any, into: Any = None) -> Any:
    """The value as the `wanted` type. A number fills a whole array."""
    return apply("copy", wanted, [kind], code, value, into=into)


def elementwise(name: str, *kinds: Any, in_place: bool = False) -> Any:
    def write(code: Writer, *values: Any) -> Any:
        overwrites = in_place and is_small(result) and kinds[0] == result
        return apply(name, result, kinds, code, *values, into=values[0] if overwrites else None)

    result = elementwise_type(*kinds)
    return result and (result, write)


def _declare_operator(function: Any, name: str, count: int, in_place: bool = False) -> None:
    def define(*kinds: Any) -> Any:
        is_ours = any(isinstance(kind, _OURS) for kind in kinds)
        return elementwise(name, *kinds, in_place=in_place) if is_ours else None

    operands = itertools.product([*_OURS, types.Number, types.Boolean], repeat=count)
    declare(function, define, *filter(set(_OURS).intersection, operands))


def _product(a: Any, b: Any) -> Any:
    if not (is_small(a) and is_small(b) and a.shape[-1] == b.shape[0]):
        return None
    element = common_type(a.element, b.element)
    result = SmallType(element, a.shape[:-1] + b.shape[1:])
    inner = b.shape[0]
    columns = b.size // inner
    # Floats go a whole row at a time.
    run = columns if element == types.float64 and columns > 3 else 1

    def body(code: Writer, out: Any, left: Any, right: Any) -> None:
        piece = ir.VectorType(FLOAT, run) if run > 1 else out.type.pointee
        total = code.alloca(piece)
        counts = INDEX(a.size // inner), INDEX(columns // run)
        with cgutils.loop_nest(code, counts, INDEX) as (i, j):
            code.store(piece(None), total)
            for k in indices(code, inner):
                x = code.cast(code.load(code.at(left, i, inner, k)), a.element, element)
                y = code.at(right, k, columns, j)
                if run > 1:
                    x = splat(code, x, run)
                    y = code.load(code.pointer(y, piece), align=8)
                else:
                    y = code.cast(code.load(y), b.element, element)
                term = _operate(code, "mul", x, y)
                code.store(_operate(code, "add", code.load(total), term), total)
            code.store(code.load(total), code.pointer(code.at(out, i, columns, j), piece), align=8)

    def write(code: Writer, *values: Any) -> Any:
        out = call_routine(code, ("@", a, b), body, new_array(code, result), *values)
        return out if result.shape else code.load(out)

    return result if result.shape else element, write


def _item(small: Any, index: Any, source: Any = None) -> Any:
    """`small[index]`, an element or a view of a row. With a `source`, an assignment to it."""
    is_tuple = isinstance(index, types.BaseTuple)
    axes = list(index) if is_tuple else [index]
    if not (is_small(small) and all(isinstance(axis, types.Integer) for axis in axes)):
        return None
    rest = small.shape[len(axes) :]
    item = SmallType(small.element, rest) if rest else small.element

    def write(code: Writer, address: Any, place: Any, value: Any = None) -> Any:
        for axis, each in enumerate(cgutils.unpack_tuple(code, place) if is_tuple else [place]):
            offset = code.cast(each, axes[axis], types.int64)
            if (stride := math.prod(small.shape[axis + 1 :])) > 1:
                offset = code.mul(offset, INDEX(stride))
            address = code.gep(address, [offset], inbounds=True)
        if source:
            return copy_of(code, value, source, item, address)
        return address if rest else code.load(address)

    if source:
        return (types.none, write) if elementwise_type(item, source) == item else None
    return item, write


def _len(small: Any) -> Any:
    return (types.intp, lambda *_: INDEX(small.shape[0])) if is_small(small) else None


for _name in ("add", "sub", "mul", "truediv"):
    _declare_operator(getattr(operator, _name), _name, 2)
    _declare_operator(getattr(operator, f"i{_name}"), _name, 2, in_place=True)
_declare_operator(operator.neg, "neg", 1)
_declare_operator(abs, "abs", 1)
declare(operator.matmul, _product, (SmallType, SmallType))
declare(operator.getitem, _item, (SmallType, types.Any))
declare(operator.setitem, _item, (SmallType, types.Any, types.Any))
declare(len, _len, (SmallType,))
