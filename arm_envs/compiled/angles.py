"""Sine, cosine and wrapping, with no branches or library calls, so that they run on lanes."""

import math

from numpy.polynomial import Chebyshev, Polynomial

from arm_envs.compiled.jit import Real, Vector, inlined
from arm_envs.compiled.lanes import constant, fma, negate_if_odd, polynomial, rint

_PI_REMAINDER = 1.2246467991473532e-16  # π - float(π)
_NO_FRACTIONS = 1.5 * 2**52  # adding this rounds to a whole number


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


_COSINE = _series(0, terms=9)
_SINE = _series(1, terms=8)


@inlined
def cos_sin(angles: Vector | Real) -> tuple[Vector | Real, Vector | Real]:
    """Cosines and sines, to within 1e-15 for angles of up to 1e12 rad."""
    rounded = constant(fma(angles, 1.0 / math.pi, _NO_FRACTIONS))
    half_turns = rounded - _NO_FRACTIONS
    rest = fma(half_turns, -_PI_REMAINDER, fma(half_turns, -math.pi, angles))
    square = rest * rest
    cos = negate_if_odd(polynomial(_COSINE, square), rounded)
    sin = negate_if_odd(rest * polynomial(_SINE, square), rounded)
    return cos, sin


@inlined
def wrap(angles: Vector | Real) -> Vector | Real:
    """The same directions, in [-π, π]."""
    return angles - math.tau * rint(angles * (1.0 / math.tau))
