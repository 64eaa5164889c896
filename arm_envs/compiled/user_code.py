"""A user's function in compiled code: frozen, compiled after its callers, and called by address.

Freezing cuts it off from later changes to what it reads. Numba copies most such values, but keeps
only the address of a large or strided array, and a pickled function reads them again on arrival.
"""

import copy
import math
from collections.abc import Callable
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from arm_envs.compiled.backend import units
from arm_envs.compiled.backend.fingerprint import is_known, names_in
from arm_envs.compiled.jit import PLAIN, Array, primitive

Function = Callable[[Array, Array], int]
_plain: list[Function] = []


class Frozen:
    """Calls as the function did when this was made.

    Attributes:
        function: a copy of it, with its own copies of the numbers and arrays that it reads.
        functions: that copy, and those of the user's functions that it calls.
    """

    def __init__(self, function: FunctionType) -> None:
        self._home = function.__module__
        self._copies = dict[int, Any]()
        self.function = self._copied(function, [])
        self.functions = [each for each in self._copies.values() if isinstance(each, FunctionType)]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return repr(self.function)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _thawed, (cloudpickle.dumps(self.function),)

    def _copied(self, value: Any, names: list[str]) -> Any:
        """`names` are all those in the code that reads the value."""
        if isinstance(value, np.ndarray):
            own = np.array(value, order="C", subok=True)
            own.flags.writeable = False
            return own
        if isinstance(value, tuple):
            members = [self._copied(each, names) for each in value]
            return getattr(value, "_make", tuple)(members)
        if isinstance(value, FunctionType) and self._is_users(value):
            return self._copies.get(id(value)) or self._function(value)
        if isinstance(value, ModuleType) and not is_known(value):
            module = ModuleType(f"a copy of {value.__name__}")  # so that it is pickled by value
            for name in filter(lambda name: hasattr(value, name), names):
                others = [each for each in names if each != name]  # modules may import each other
                setattr(module, name, self._copied(getattr(value, name), others))
            return module
        return copy.copy(value) if isinstance(value, np.void) else value

    def _is_users(self, function: FunctionType) -> bool:
        """Whether it is from the same module, or from another that is not an installed library."""
        is_installed = is_known(function) or "-packages" in function.__code__.co_filename
        return function.__module__ == self._home or not is_installed

    def _function(self, given: FunctionType) -> FunctionType:
        code = given.__code__
        cells = tuple(CellType() for _ in given.__closure__ or ())
        own = FunctionType(code, {"__name__": self._home}, given.__name__, None, cells)
        self._copies[id(given)] = own
        names = list(dict.fromkeys(names_in(code)))
        own.__defaults__ = self._copied(given.__defaults__, names)
        own.__kwdefaults__ = given.__kwdefaults__
        for name in filter(given.__globals__.__contains__, names):
            own.__globals__[name] = self._copied(given.__globals__[name], names)
        for name, cell, old in zip(code.co_freevars, cells, given.__closure__ or (), strict=True):
            if old == CellType():
                raise ValueError(f"{given.__name__} reads {name}, which has no value yet")
            cell.cell_contents = self._copied(old.cell_contents, names)
        return own


def _thawed(pickled: bytes) -> Frozen:
    import cloudpickle

    return Frozen(cloudpickle.loads(pickled))


def address_of(function: Function) -> int:
    """Compile it. The address is never 0, and holds in this process alone."""
    if PLAIN:
        _plain.append(function)
        return len(_plain)
    return units.address_of(function, "by address", (numba.float64[::1], numba.float64[::1]))


@primitive
def call_at(address: int, first: Array, second: Array) -> int:
    """The function's result, or -1 if it raised an error."""
    try:
        return _plain[address - 1](first, second)
    except Exception:
        return -1


@primitive
def borrowed(array: Array, start: int, shape: tuple[int, ...]) -> Array:
    """A read-only part of a contiguous 1-D array. It is not checked, nor keeps the array alive."""
    part = array[start : start + math.prod(shape)].reshape(shape)
    part.flags.writeable = False
    return part
