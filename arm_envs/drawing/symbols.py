"""How the parts of a task look, on both kinds of arm. Sizes are in pixels of a full panel."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from arm_envs.compiled.jit import Floats
from arm_envs.drawing.colours import PLAN, REACHED, TARGET, TEXT, TRAIL, Colour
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


def dots(snapshot: Snapshot, unit: float) -> Iterator[tuple[Floats, ArrayLike, Colour]]:
    """What is drawn over the arm: points (k, d), their radii and their ink. `unit` is a pixel in m.

    They are the plan, the marks of a user's task, the hand, and an arrow of the force on that.
    """
    hand = snapshot.joints[-1:]
    if snapshot.plan is not None:
        yield snapshot.plan, 2.3, PLAN
    if snapshot.marks is not None:
        yield snapshot.marks, 7, target_ink(snapshot)
    yield hand, 4.5, TEXT
    if strength := math.hypot(*snapshot.force):
        to_tip = np.arange(28 * math.log1p(strength) + 12, 0, -1)
        points = hand + np.outer(to_tip[::-1], unit * snapshot.force / strength)
        yield points, np.where(to_tip > 12, 2.2, 0.45 * to_tip), TRAIL


def glow(since_touch: float) -> float:
    """Of an obstacle, from 0 to 1."""
    return max(1 - since_touch / _FADING, 0)
