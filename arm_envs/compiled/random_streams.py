"""Random numbers without state: draw number `index` of the stream `key` is always the same.

So a result depends on neither the order of draws nor the thread that makes them.
"""

import math

import numpy as np

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Integer, Vector, has_length, inlined, overloaded, primitive
from arm_envs.compiled.small import join, unsigned

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@primitive
def float_bits(number: np.float32) -> Integer:
    return number.view(np.int32)


@inlined
def subkey(key: Integer, index: Integer) -> np.uint64:
    """64 random bits, fit to be the key of another stream."""
    bits = unsigned(key) + _GOLDEN * unsigned(index) + _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inlined
def seeded(key: Integer, seed: int) -> Integer:
    """A key for one seed, as a plain non-negative number."""
    return np.int64(subkey(key, seed) >> np.uint64(1))


@inlined
def uniform(key: Integer, index: Integer, low: float, high: float) -> float:
    return low + (high - low) * (np.int64(subkey(key, index) >> np.uint64(11)) * 2.0**-53)


@inlined
def _on_circle(like: Vector, key: Integer, index: int) -> Vector:
    cos, sin = cos_sin(uniform(key, index, -math.pi, math.pi))
    return join(cos, sin)


@inlined
def _on_sphere(like: Vector, key: Integer, index: int) -> Vector:
    height = uniform(subkey(key, -1), index, -1.0, 1.0)
    return join(math.sqrt(1.0 - height * height) * _on_circle(like, key, index), height)


# (like, key, index): a uniformly random unit vector of `like`'s length, 2 or 3.
direction = overloaded(has_length(2), _on_circle, _on_sphere)


@inlined
def normal_pair(key: Integer, index: Integer) -> tuple[float, float]:
    """Two independent standard normal numbers, by the Box-Muller transform."""
    radius = math.sqrt(-2.0 * math.log(uniform(key, 2 * index, 1.0, 0.0)))
    angle = uniform(key, 2 * index + 1, -math.pi, math.pi)
    return radius * math.cos(angle), radius * math.sin(angle)
