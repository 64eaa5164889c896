"""Sine, cosine and wrapping, with no branches or library calls, so that they run on lanes."""

import math

from arm_envs.compiled.jit import Real, Vector, inlined
from arm_envs.compiled.lanes import fma, rint
from arm_envs.compiled.small import zeros_like

_PI_REMAINDER = 1.2246467991473532e-16  # π - float(π)

# Taylor coefficients, highest first. On [-π/2, π/2] the terms left out are below 2e-17.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@inlined
def cos_sin(angles: Vector) -> tuple[Vector, Vector]:
    """Cosines and sines, to within 5e-16 for angles of up to 1e12 rad."""
    cos, sin = zeros_like(angles), zeros_like(angles)
    for i in range(len(angles)):
        half_turns = rint(angles[i] * (1.0 / math.pi))
        rest = fma(half_turns, -_PI_REMAINDER, fma(half_turns, -math.pi, angles[i]))
        odd = half_turns - 2.0 * rint(0.5 * half_turns)
        sign = 1.0 - 2.0 * odd * odd
        square = rest * rest
        cos[i] = sign * _polynomial(_COSINE, square)
        sin[i] = sign * rest * _polynomial(_SINE, square)
    return cos, sin


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Real) -> Real:
    value = fma(coefficients[0], x, coefficients[1])
    for k in range(2, len(coefficients)):
        value = fma(value, x, coefficients[k])
    return value


@inlined
def wrap_angle(angle: Real) -> Real:
    """The same direction, in [-π, π]."""
    return angle - math.tau * rint(angle * (1.0 / math.tau))


@inlined
def wrap(angles: Vector) -> Vector:
    wrapped = zeros_like(angles)
    for i in range(len(angles)):
        wrapped[i] = wrap_angle(angles[i])
    return wrapped
