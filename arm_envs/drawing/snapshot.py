"""What one picture shows, and the symbols that both kinds of arm share.

Their sizes are in pixels of a full panel.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from arm_envs.compiled.jit import Floats, Real
from arm_envs.drawing.colours import PLAN, REACHED, TARGET, TEXT, TRAIL, Colour
from arm_envs.mechanics.scene import Scene
from arm_envs.mechanics.serial_arm import SerialArm

Size = int | tuple[int, ...]  # pixels: the side of a square, or a width and a height

AT_A_STOP = 2e-3  # rad from it
_FADING = 12  # steps over which the glow fades, so that a skipped frame cannot hide a touch


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """One arm at one instant, in m, s, kg and N. A point has d = 2 or 3 coordinates."""

    arm: SerialArm
    q: Floats  # (n,), in rad
    joints: Floats  # (n + 1, d)
    tolerance: float
    trail: Floats  # (steps, d), oldest first
    action: Floats  # (n,), in [-1, 1]
    time: float
    success: bool
    payload: float
    force: Floats
    friction: Floats  # (n,), in N·m: the arm's own and the episode's
    latency: float
    motor_lag: float
    overspeed: bool = False  # in the episode
    label: str = ""
    scene: Scene | None = None  # a spatial arm has one, and a planar arm has none
    target: Floats | None = None
    orientation: Floats | None = None  # the target's quaternion (w, x, y, z)
    angle: float | None = None  # rad from the hand to that
    goal: Floats | None = None  # of a user's task, whose meaning only the user knows
    marks: Floats | None = None  # (k, d), the points that it draws in place of that
    plan: Floats | None = None  # (steps, d), the hand's planned path
    path: Floats | None = None  # (steps, d), where the target is going
    circles: Floats | None = None  # rows of a centre and a radius: circles or spheres
    touching: bool = False  # in the last step
    touched: bool = False  # in the episode
    since_touch: Sequence[float] = ()  # steps or inf, for each circle and then each obstacle

    @property
    def target_ink(self) -> Colour:
        return REACHED if self.success else TARGET

    def curves(self) -> Iterator[tuple[Floats, Colour, Floats]]:
        """The target's path and the hand's trail: the points, the ink, and its strength at each.

        Each runs from its faint end to the present.
        """
        if self.path is not None:
            strengths = 0.2 + 0.65 * np.exp(np.linspace(-4, 0, len(self.path)))
            yield self.path[::-1], self.target_ink, strengths
        if len(self.trail):
            yield self.trail, TRAIL, np.linspace(0.4, 1, len(self.trail))

    @property
    def payload_radius(self) -> float:
        return min(6 + 14 * math.cbrt(self.payload), 30)

    def dots(self, unit: float) -> Iterator[tuple[Floats, Real, Colour]]:
        """What is drawn over the arm: points (k, d), radii and ink. `unit` is a pixel in m.

        They are the plan, the marks of a user's task, the hand, and an arrow of the force on that.
        """
        hand = self.joints[-1:]
        if self.plan is not None:
            yield self.plan, 2.3, PLAN
        if self.marks is not None:
            yield self.marks, 7, self.target_ink
        yield hand, 4.5, TEXT
        if strength := math.hypot(*self.force):
            to_tip = np.arange(28 * math.log1p(strength) + 12, 0, -1)
            points = hand + np.outer(to_tip[::-1], unit * self.force / strength)
            yield points, np.where(to_tip > 12, 2.2, 0.45 * to_tip), TRAIL


def glow(since_touch: float) -> float:
    """Of an obstacle, from 0 to 1."""
    return max(1 - since_touch / _FADING, 0)
