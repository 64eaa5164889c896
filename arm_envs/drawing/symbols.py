"""How the parts of a task look, on both kinds of arm. Sizes are in pixels of a full panel."""

import math
from collections.abc import Iterator

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.drawing.colours import REACHED, TARGET, TRAIL, Colour
from arm_envs.drawing.snapshot import Snapshot

AT_A_STOP = 2e-3  # rad from it
_FADING = 12  # steps over which the glow fades, so that a skipped frame cannot hide a touch


def target_ink(snapshot: Snapshot) -> Colour:
    return REACHED if snapshot.success else TARGET


def curves(snapshot: Snapshot) -> Iterator[tuple[Floats, Colour, Floats]]:
    """The target's path and the hand's trail: the points, the ink, and its strength at each.

    Each runs from its faint end to the present.
    """
    if snapshot.path is not None:
        strengths = 0.2 + 0.65 * np.exp(np.linspace(-4, 0, len(snapshot.path)))
        yield snapshot.path[::-1], target_ink(snapshot), strengths
    if len(snapshot.trail):
        yield snapshot.trail, TRAIL, np.linspace(0.4, 1, len(snapshot.trail))


def payload_radius(mass: float) -> float:
    return min(6 + 14 * math.cbrt(mass), 30)


def push_length(force: float) -> float:
    return 28 * math.log1p(force)


def glow(since_touch: float) -> float:
    """Of an obstacle, from 0 to 1."""
    return max(1 - since_touch / _FADING, 0)
