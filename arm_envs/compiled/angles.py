"""Sine, cosine and wrapping, with no branches or library calls, so that they run on lanes."""

import math

from arm_envs.compiled.jit import Real, Vector, inlined
from arm_envs.compiled.lanes import constant, fma, negate_if_odd, polynomial, rint

_PI_REMAINDER = 1.2246467991473532e-16  # π - float(π)
_NO_FRACTIONS = 1.5 * 2**52  # adding this rounds to a whole number

# Coefficients in x², highest first, of cos x and of sin x / x. They are 12 terms of the Taylor
# series, shortened by Chebyshev economisation for |x| ≤ π/2.
_COSINE = (
    4.6089919434032606e-14, -1.1462903382528066e-11, 2.087656189947351e-09, -2.7557316392271403e-07,
    2.4801587277429356e-05, -0.0013888888888773081, 0.04166666666666388, -0.4999999999999997, 1.0,
)  # fmt: skip
_SINE = (
    -7.374417880177923e-13, 1.6048170941663296e-10, -2.5051882035729286e-08, 2.755731661057143e-06,
    -0.00019841269824874834, 0.00833333333328281, -0.16666666666666075, 0.9999999999999999,
)  # fmt: skip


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
