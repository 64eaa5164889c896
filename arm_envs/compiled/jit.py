"""The decorators that mark code for Numba. Under NUMBA_DISABLE_JIT=1 it stays plain Python."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from arm_envs.compiled.backend import internals, parts, primitives, units

Function = TypeVar("Function", bound=Callable[..., Any])

PLAIN = bool(numba.config.DISABLE_JIT)
ALL_WELL = -1  # what a kernel returns in place of the row that failed

# Names for the types of compiled code, for readers: Numba infers the real ones.
Real = Any  # a float, or one float for each SIMD lane
Integer = Any  # of any width, signed or not
Vector = Any  # a small array of Reals
Matrix = Any  # a two-dimensional one
Record = Any  # one element of a structured array
Array = np.ndarray[Any, Any]
Floats = np.ndarray[Any, np.dtype[np.float64]]


def inlined(function: Function) -> Function:
    """Mark a small function that compiled code calls, to be merged into its callers."""
    return _declared(function, functools.partial(units.call_of, function, "inlined"))


def compiled(function: Function) -> Function:
    """Mark a larger function that compiled code calls. It is compiled once for all its callers."""
    return _declared(function, functools.partial(units.call_of, function, "shared"))


def _declared(function: Any, write_call: Callable[..., Any]) -> Any:
    function.write_call = write_call
    internals.declare(function, write_call)
    return function


def overloaded(test: Callable[[Any], bool], then: Function, otherwise: Any) -> Function:
    """One name for two marked functions. `test` chooses, by the first argument's type alone.

    It is given the argument in plain Python, and otherwise its type: see `has_field`, `has_length`.
    """

    @functools.wraps(then)
    def chosen(*arguments: Any) -> Any:
        return (then if test(arguments[0]) else otherwise)(*arguments)

    def write_call(*kinds: Any) -> Any:
        return (then if test(kinds[0]) else otherwise).write_call(*kinds)  # type: ignore[union-attr]

    return _declared(chosen, write_call)


def by_parts(function: Function, written: tuple[int, ...] = ()) -> Function:
    """The same marked function, but quicker if it is long: see `backend.parts`.

    Its lanes must not affect each other. It may write on the arguments at the places `written`.
    """

    @functools.wraps(function)
    def call(*arguments: Any, _: Any = written) -> Any:  # so that the cache's key covers `written`
        return function(*arguments)

    write_call = functools.partial(parts.call_by_parts, function.write_call, written)  # type: ignore[attr-defined]
    return _declared(call, write_call)


def has_field(name: str) -> Callable[[Any], bool]:
    """A test for `overloaded`, of a record or a named tuple."""
    return lambda value: name in getattr(value, "fields", ()) or hasattr(value, name)


def has_length(length: int) -> Callable[[Any], bool]:
    """A test for `overloaded`, of a small array."""
    return lambda value: bool(value.shape[0] == length)


class Kernel:
    """A function that Python calls, as compiled code may. It releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__
        self._entries: dict[Any, Callable[..., Any]] = {}
        internals.declare(self, functools.partial(units.call_of, function, "shared"))

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)(*arguments)

    def entry(self, *examples: Any) -> Callable[..., Any]:
        """The machine code for arguments of just these types, to be called with no others.

        Working out the types at each call takes longer than a step of physics.
        """
        if PLAIN:
            return self._run_plain
        key = tuple(map(_type_key, examples))
        if (found := self._entries.get(key)) is None:
            kinds = tuple(map(numba.typeof, examples))
            address = units.address_of(self.function, "for python", kinds)
            found = self._entries[key] = internals.python_function(address, self.function.__name__)
        return found

    def _run_plain(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # as in machine code, NaN and overflow pass in silence
            return self.function(*map(with_attributes, arguments))

    def __reduce__(self) -> Any:
        return Kernel, (self.function,)


def kernel(function: Function) -> Any:
    """Mark an entry point that Python calls. It returns numbers, and writes arrays in place."""
    return Kernel(function)


def primitive(function: Function) -> Function:
    """Mark the plain twin of the machine code that `backend.primitives` has under the same name."""
    internals.declare(function, primitives.definition_of(function.__name__))
    return function


def _type_key(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_type_key, value)) if type(value) is tuple else numba.typeof(value)


def record(**fields: Any) -> Array:
    """Pack named values into a structured array of length 1, which is cheap to hand to a kernel.

    An array field's shape is part of the record's type, so compiled code sees it as a constant.
    """
    values = {name: np.asarray(value) for name, value in fields.items()}
    layout = [(name, value.dtype, value.shape) for name, value in values.items()]
    return np.array([tuple(values.values())], np.dtype(layout, align=True))


def with_attributes(value: Any) -> Any:
    """Records as plain Python sees them: each field is an attribute, as in compiled code.

    NumPy's own record arrays would hide a field called `mean` or `size` behind a method.
    """
    if type(value) is tuple:
        return tuple(map(with_attributes, value))
    if isinstance(value, np.void):
        return Fields(value)
    is_structured = isinstance(value, np.ndarray) and value.dtype.names
    return value.view(_Records) if is_structured else value


class _Records(np.ndarray[Any, Any]):
    def __getitem__(self, index: Any) -> Any:
        return with_attributes(super().__getitem__(index))


class Fields:
    def __init__(self, record: Any) -> None:
        vars(self)["_record"] = record

    def __getattr__(self, name: str) -> Any:
        if name not in self._record.dtype.names:
            raise AttributeError(f"No field {name!r} among {self._record.dtype.names}")
        return with_attributes(self._record[name])

    def __setattr__(self, name: str, value: Any) -> None:
        self._record[name] = value

    def __repr__(self) -> str:
        return repr({name: getattr(self, name) for name in self._record.dtype.names})
