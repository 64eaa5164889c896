"""What compiled code needs of whole numbers: their bits, and counters that threads share."""

import numpy as np

from arm_envs.compiled.jit import Array, Integer, primitive


@primitive
def unsigned(whole: Integer) -> Integer:
    """Modulo 2⁶⁴. As an index, it spares NumPy's check for negative ones."""
    return np.uint64(int(whole) % 2**64)


@primitive
def float_bits(number: np.float32) -> Integer:
    return number.view(np.int32)


@primitive
def fetch_add(counters: Array, index: int, amount: int) -> int:
    """Add in one indivisible step, and return what was there. Plain Python has one thread."""
    counters[index] += amount
    return int(counters[index] - amount)


@primitive
def fetch_max(counters: Array, index: int, value: int) -> int:
    before = int(counters[index])
    counters[index] = max(before, value)
    return before


@primitive
def peek(counters: Array, index: int) -> int:
    """Read a counter in a loop that waits for it, which the processor is told."""
    return int(counters[index])
