"""The decorators that mark code for Numba. Under NUMBA_DISABLE_JIT=1 it stays plain Python."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from arm_envs.compiled.backend import internals, units
from arm_envs.compiled.backend.primitives import PRIMITIVES
from arm_envs.compiled.plain import with_attributes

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
    internals.declare(function, functools.partial(units.call_of, function, "inlined"))
    return function


def compiled(function: Function) -> Function:
    """Mark a larger function that compiled code calls. It is compiled once for all its callers."""
    internals.declare(function, functools.partial(units.call_of, function, "shared"))
    return function


class Kernel:
    """A function that Python calls, as compiled code may. It releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__doc__ = function, function.__doc__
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
            found = self._entries[key] = units.python_entry(self.function, kinds)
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
    internals.declare(function, PRIMITIVES[function.__name__])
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
