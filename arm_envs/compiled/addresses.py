"""Calling a function of two float arrays that was compiled later than its caller."""

from collections.abc import Callable

import numba

from arm_envs.compiled.backend import units
from arm_envs.compiled.jit import PLAIN, Array, primitive

Function = Callable[[Array, Array], int]
_plain: list[Function] = []


def address_of(function: Function) -> int:
    """Compile it. The address is never 0, and holds in this process alone."""
    if PLAIN:
        _plain.append(function)
        return len(_plain)
    return units.address_of(function, (numba.float64[::1], numba.float64[::1]))


@primitive
def call_at(address: int, first: Array, second: Array) -> int:
    """The function's result, or -1 if it raised an error."""
    try:
        return _plain[address - 1](first, second)
    except Exception:
        return -1


@primitive
def borrowed(array: Array, start: int, size: int) -> Array:
    """A read-only slice of a contiguous 1-D array. It is not checked, nor keeps the array alive."""
    part = array[start : start + size]
    part.flags.writeable = False
    return part


@primitive
def borrowed_square(array: Array, start: int, size: int) -> Array:
    """Likewise, as a matrix with so many rows and columns."""
    return borrowed(array, start, size * size).reshape(size, size)
