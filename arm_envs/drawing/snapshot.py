"""What one picture shows."""

import dataclasses
from collections.abc import Sequence

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.scene import Scene
from arm_envs.mechanics.serial_arm import SerialArm

Size = int | tuple[int, ...]  # pixels: the side of a square, or a width and a height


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
