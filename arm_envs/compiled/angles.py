"""Sine, cosine and wrapping, with no branches or library calls, so that they run on lanes."""

import math

from numpy.polynomial import Chebyshev, Polynomial

from arm_envs.compiled.jit import Real, Vector, inlined
from arm_envs.compiled.lanes import fma, negate_if_odd, rint
from arm_envs.compiled.small import zeros_like

_PI_REMAINDER = 1.2246467991473532e-16  # π - float(π)


def _series(offset: int, terms: int) -> tuple[float, ...]:
    """Coefficients in x², highest first, of cos x (offset 0) or of sin x / x (offset 1).

    This is the Taylor series, shortened by Chebyshev economisation for |x| ≤ π/2: each top term
    is traded for the lower-degree polynomial that is nearest to it over the whole interval.
    """
    series = Polynomial([(-1) ** k / math.factorial(2 * k + offset) for k in range(12)])
    for degree in range(11, terms - 1, -1):
        ripple = Chebyshev.basis(degree, [0, (math.pi / 2) ** 2]).convert(kind=Polynomial)
        series = (series - ripple * (series.coef[degree] / ripple.coef[degree])).cutdeg(degree - 1)
    return tuple(series.coef[::-1].tolist())


_COSINE, _SINE = _series(0, terms=9), _series(1, terms=8)


@inlined
def cos_sin(angles: Vector) -> tuple[Vector, Vector]:
    """Cosines and sines, to within 1e-15 for angles of up to 1e12 rad."""
    cos, sin = zeros_like(angles), zeros_like(angles)
    for i in range(len(angles)):
        half_turns = rint(angles[i] * (1.0 / math.pi))
        rest = fma(half_turns, -_PI_REMAINDER, fma(half_turns, -math.pi, angles[i]))
        square = rest * rest
        cos[i] = negate_if_odd(_polynomial(_COSINE, square), half_turns)
        sin[i] = negate_if_odd(rest * _polynomial(_SINE, square), half_turns)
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
