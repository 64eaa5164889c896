"""The decorators that mark code for Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from arm_envs.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Names for the types of compiled code, for readers: Numba infers the real ones.
Real = Any  # a float, or one float for each SIMD lane
Vector = Any  # a small array of Reals
Matrix = Any  # a two-dimensional one
Record = Any  # one element of a structured array
Array = np.ndarray[Any, Any]

# Fused multiply-add only rounds less. Any other fast-math flag would cost accuracy or hide NaN.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """Mark a small function that compiled code calls, to be merged into its callers."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def compiled(function: Function) -> Function:
    """Mark a larger function that compiled code calls."""
    return register_jitable(**_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Mark an entry point that Python calls. It is cached on disk, and releases the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def record(**fields: Any) -> Array:
    """Pack named values into a structured array of length 1, which is cheap to hand to a kernel.

    An array field's shape is part of the record's type, so compiled code sees it as a constant.
    """
    values = {name: np.asarray(value) for name, value in fields.items()}
    layout = [(name, value.dtype, value.shape) for name, value in values.items()]
    return np.array([tuple(values.values())], np.dtype(layout, align=True))
