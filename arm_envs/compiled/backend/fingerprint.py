"""A name for compiled code that changes whenever the code would.

It covers a function's bytecode and, however indirectly, the value of everything that it reads from
outside, since Numba freezes those values. So it holds through an edit in another file, a notebook
cell that is run again, and a constant that is read from the command line.
"""

import functools
import hashlib
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

from arm_envs.compiled.backend import internals

_LIBRARIES = {"numpy", "numba", *sys.stdlib_module_names}  # known by their versions
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, np.generic, np.dtype)
UNIQUE = "once"  # starts the name of code that reads something we cannot describe


class Fingerprints:
    """Remembers the functions that it has seen, so keep one only while nothing else can run."""

    def __init__(self) -> None:
        self._seen: dict[Any, str] = {}
        self._names: dict[tuple[Any, ...], str] = {}

    def name(self, *parts: Any) -> str:
        if parts not in self._names:
            self._names[parts] = _combined([_toolchain(), *map(self._describe, parts)])
        return self._names[parts]

    def _describe(self, value: Any) -> str:
        value = getattr(value, "function", value) if callable(value) else value  # a kernel's
        if isinstance(value, _PLAIN):
            return _digest(type(value), value)
        if isinstance(value, tuple | list):
            members = map(self._describe, value)
            return _combined([type(value).__name__, *getattr(value, "_fields", ()), *members])
        if isinstance(value, frozenset):
            return _combined(sorted(map(self._describe, value)))
        if isinstance(value, np.ndarray):
            return _digest(value.dtype, value.shape, value.tobytes())
        if isinstance(value, types.Type):
            return self._numba_type(value)
        if isinstance(value, type) and hasattr(value, "_fields"):
            return self._describe((value.__name__, value._fields, value.__new__.__defaults__))
        if is_known(value):
            return _digest(_home(value), value.__name__)
        if isinstance(value, FunctionType | CodeType):
            if value not in self._seen:
                self._seen[value] = "itself"
                self._seen[value] = _combined([*self._parts(value)])
            return self._seen[value]
        return self._seen.setdefault(id(value), UNIQUE + secrets.token_hex(12))

    def _numba_type(self, kind: Any) -> str:
        if isinstance(kind, types.Function):
            return self._describe(kind.typing_key)
        if isinstance(kind, types.BaseTuple):
            return self._describe((getattr(kind, "instance_class", None), *kind))
        return _digest(str(kind))

    def _parts(self, function: FunctionType | CodeType) -> Iterator[str]:
        if isinstance(function, CodeType):
            arguments = function.co_varnames[: function.co_argcount + function.co_kwonlyargcount]
            yield _digest(function.co_code, function.co_names, arguments, function.co_flags)
            yield from map(self._describe, function.co_consts)
            return
        yield self._describe((function.__qualname__, function.__code__, function.__defaults__))
        yield self._describe(sorted((function.__kwdefaults__ or {}).items()))
        names = list(dict.fromkeys(names_in(function.__code__)))
        read = [cell.cell_contents for cell in function.__closure__ or ()]
        read += [function.__globals__[name] for name in names if name in function.__globals__]
        modules = set()
        for value in read:
            if not isinstance(value, ModuleType) or is_known(value):
                yield self._describe(value)
            elif value not in modules:
                modules.add(value)
                read += [vars(value)[name] for name in names if name in vars(value)]


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def _home(value: Any) -> str:
    return str(getattr(value, "__name__" if isinstance(value, ModuleType) else "__module__", ""))


def is_known(value: Any) -> bool:
    """Whether `_toolchain` vouches for it: it is part of a library."""
    if isinstance(value, np.ufunc):
        return getattr(np, value.__name__, None) is value
    if not isinstance(value, ModuleType | FunctionType | BuiltinFunctionType | type):
        return _home(value).partition(".")[0] == "numpy" and hasattr(value, "__name__")
    return _home(value).partition(".")[0] in _LIBRARIES


@functools.cache
def _toolchain() -> str:
    return _digest(sys.version, np.__version__, internals.target(), _OWN_TEXT)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _combined(parts: list[str]) -> str:
    return UNIQUE * any(part.startswith(UNIQUE) for part in parts) + _digest(*parts)


# Read on import, so that a later edit cannot file this code under the new text.
_OWN_TEXT = _digest(*(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
