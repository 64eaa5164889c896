"""Numbers that hold eight floats, with one SIMD instruction for each operation.

Code with no branches on its numbers runs unchanged on floats, on lanes and on duals, which carry
derivatives along. So one implementation of the physics serves one arm, a batch and a linearisation.
The functions here take any of them, and small arrays of them. A flag is a number: 1 or 0.

As plain Python, lanes are one float, and a dual is a complex number with a tiny imaginary part.
"""

import functools
from typing import Any

import numpy as np

from arm_envs.compiled.backend import data_types
from arm_envs.compiled.jit import PLAIN, Array, Real, inlined, primitive

WIDTH = 1 if PLAIN else data_types.WIDTH
_TINY = 1e-100


@primitive
def sqrt(x: Real) -> Real:
    return np.sqrt(x)


@primitive
def log(x: Real) -> Real:
    """For x from 1e-300 to 1e300."""
    return np.log(x)


@primitive
def rint(x: Real) -> Real:
    return np.rint(np.real(x))


@primitive
def fma(a: Real, b: Real, c: Real) -> Real:
    """a·b + c, which machine code rounds once."""
    return a * b + c


@primitive
def polynomial(coefficients: tuple[float, ...], x: Real) -> Real:
    """With the highest power's coefficient first."""
    return functools.reduce(lambda value, coefficient: value * x + coefficient, coefficients)


@primitive
def less(a: Real, b: Real) -> Real:
    """A flag for a < b."""
    return (np.real(a) < np.real(b)) + _zero(a, b, 0.0)


@primitive
def select(flag: Real, a: Real, b: Real) -> Real:
    """a where the flag is raised, and b elsewhere."""
    chosen: Real = np.where(np.real(flag) > 0, a, b)
    return chosen + _zero(flag)


@primitive
def minimum(a: Real, b: Real) -> Real:
    """b, if either is NaN."""
    return select(less(a, b), a, b)


@primitive
def maximum(a: Real, b: Real) -> Real:
    """b, if either is NaN."""
    return select(less(b, a), a, b)


@primitive
def negate_if_odd(value: Real, whole: Real) -> Real:
    """value·(-1)^whole, for a whole number from 2⁵² to 2⁵³."""
    return value * (1 - 2 * (np.real(whole) % 2))


@primitive
def spread(value: Real) -> Real:
    """The same in every lane."""
    return value * np.float64(1)


@primitive
def lane(lanes: Real, index: int) -> float:
    """One lane's float."""
    return float(lanes)


@primitive
def with_lane(lanes: Real, index: int, value: float) -> Real:
    """A copy with one lane replaced."""
    return np.float64(value)


@primitive
def first_lane(flag: Real) -> int:
    """The first lane in which the flag is raised, or WIDTH if there is none."""
    return 0 if flag.real > 0 else WIDTH


@inlined
def any_lane(flag: Real) -> bool:
    return first_lane(flag) < WIDTH


@inlined
def counting(first: int) -> Real:
    """first, first + 1, and so on across the lanes."""
    numbers = spread(0.0)
    for k in range(WIDTH):
        numbers = with_lane(numbers, k, k)
    return numbers + first


@inlined
def least_lane(lanes: Real) -> float:
    least = lane(lanes, 0)
    for k in range(1, WIDTH):
        least = minimum(lane(lanes, k), least)
    return least


@inlined
def sum_lanes(lanes: Real) -> float:
    result = 0.0
    for k in range(WIDTH):
        result += lane(lanes, k)
    return result


@inlined
def lanes_for(rows: int) -> int:
    """How many of so many rows fit in the lanes."""
    return rows if rows < WIDTH else WIDTH


@primitive
def read_lanes(field: Array) -> Real:
    """A copy of a record's field, (..., WIDTH), with its last axis as the lanes."""
    return field[..., 0].copy()[()]


@primitive
def write_lanes(field: Array, lanes: Real) -> None:
    field[..., 0] = lanes


@primitive
def dual(value: Real, slope: Real) -> Real:
    """A number that carries its derivative."""
    return np.complex128(value, _TINY * slope)


@primitive
def constant(number: Real) -> Real:
    """The same number, with no derivative."""
    return np.real(number)


@primitive
def slope_of(number: Real) -> Real:
    return number.imag / _TINY


def holds_duals(vector: Any) -> bool:
    """A test for `overloaded`, of a small array."""
    return getattr(vector, "element", None) == data_types.DUAL or np.iscomplexobj(vector)


def _zero(*operands: Real) -> Real:
    """So that a result is a dual wherever an operand is, as in machine code."""
    return np.result_type(*operands).type(0)
