"""The decorators that mark code for Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.compiler import Flags
from numba.core.typing.templates import builtin_registry
from numba.extending import register_jitable

from arm_envs.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Names for the types of compiled code, for readers: Numba infers the real ones.
Real = Any  # a float, or one float for each SIMD lane
Integer = Any  # of any width, signed or not
Vector = Any  # a small array of Reals
Matrix = Any  # a two-dimensional one
Record = Any  # one element of a structured array
Array = np.ndarray[Any, Any]

# Fused multiply-add only rounds less. Any other fast-math flag would cost accuracy or hide NaN.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """Mark a small function that compiled code calls, to be merged into its callers."""
    return _register(function, forceinline=True)


def compiled(function: Function) -> Function:
    """Mark a larger function that compiled code calls."""
    return _register(function, forceinline=False)


def kernel(function: Function, allocates: bool = True) -> Function:
    """Mark an entry point that Python calls. It is cached on disk, and releases the GIL."""
    dispatcher = numba.njit(nogil=True, forceinline=False, _nrt=allocates, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no NumPy arrays, and so can skip counting references to them."""
    return kernel(function, allocates=False)


def _register(function: Function, forceinline: bool) -> Function:
    register_jitable(forceinline=forceinline, **_OPTIONS)(function)
    builtin_registry.functions[-1]._impl_cache = _SharedBetweenCallers()
    return function


class _SharedBetweenCallers(dict[Any, Any]):
    """Numba compiles a function anew for each set of caller's flags. Only one of them matters."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._essence(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(self._essence(key), value)

    @staticmethod
    def _essence(key: Any) -> Any:
        return tuple(part.nrt if isinstance(part, Flags) else part for part in key)


def entry_point(function: Any, *examples: Any) -> Any:
    """A kernel's machine code for arguments of just these types, to be called with no others.

    It skips Numba's dispatch, which for structured arrays takes longer than a step of physics.
    """
    return function.compile(tuple(map(numba.typeof, examples)))


def record(**fields: Any) -> Array:
    """Pack named values into a structured array of length 1, which is cheap to hand to a kernel.

    An array field's shape is part of the record's type, so compiled code sees it as a constant.
    """
    values = {name: np.asarray(value) for name, value in fields.items()}
    layout = [(name, value.dtype, value.shape) for name, value in values.items()]
    return np.array([tuple(values.values())], np.dtype(layout, align=True))
