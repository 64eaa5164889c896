"""How a surface is lit. Its shades lie on a line from shadow to white, so a GIF can hold them."""

import math

from arm_envs.compiled.jit import Real, Vector, inlined
from arm_envs.compiled.lanes import maximum, minimum, select
from arm_envs.compiled.small import join
from arm_envs.drawing.colours import SHADOW
from arm_envs.drawing.shapes import Colour, blend

_LAMP = -0.42, -0.62, -0.66  # the way to it, in the view's axes: over the viewer's left shoulder
_TO_HALFWAY = 1 / math.dist(_LAMP, (0, 0, 1))
_DARKEST, _GLOSS = 0.3, 0.35  # shares of the way from shadow to a colour, and from that to white
_UNDERGROUND = 0.55  # of the brightness is left below the floor


@inlined
def lit(colour: Vector, normal: Vector, glow: Real, is_underground: Real) -> Vector:
    """The light wraps around a surface, which also has a highlight (Blinn, 1977)."""
    facing = join(_LAMP[0], _LAMP[1], _LAMP[2]) @ normal
    shine, wrapped = maximum((facing - normal[2]) * _TO_HALFWAY, 0.0), 0.5 + 0.5 * facing
    for _ in range(5):
        shine = shine * shine
    level = _DARKEST + (1.0 - _DARKEST) * wrapped * wrapped * (2.0 - wrapped) + _GLOSS * shine
    level = (glow + (1.0 - glow) * level) * select(is_underground, _UNDERGROUND, 1.0)
    dark = join(SHADOW[0], SHADOW[1], SHADOW[2])
    shaded = dark + minimum(level, 1.0) * (colour - dark)
    return shaded + maximum(level - 1.0, 0.0) * (255.0 - colour)


def shades_of(colour: Colour, count: int) -> set[Colour]:
    """So many of the shades that `lit` makes of a colour."""
    bright = count // 6
    dark = {blend(colour, SHADOW, 0.8 * i / (count - bright)) for i in range(count - bright)}
    return dark | {blend(colour, (255, 255, 255), _GLOSS * (i + 1) / bright) for i in range(bright)}
