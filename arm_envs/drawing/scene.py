"""What one picture shows."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from arm_envs.mechanics.serial_arm import SerialArm


@dataclasses.dataclass(frozen=True)
class Scene:
    """One arm at one instant, in m, s, kg and N. A point has d = 2 or 3 coordinates."""

    arm: SerialArm
    q: NDArray[np.float64]  # (n,), in rad
    joints: NDArray[np.float64]  # (n + 1, d)
    tolerance: float
    trail: NDArray[np.float64]  # (steps, d), oldest first
    action: NDArray[np.float64]  # (n,), in [-1, 1]
    time: float
    success: bool
    payload: float
    force: NDArray[np.float64]
    friction: NDArray[np.float64]  # (n,), in N·m: the arm's own and the episode's
    latency: float
    motor_lag: float
    overspeed: bool = False  # in the episode
    label: str = ""
    target: NDArray[np.float64] | None = None
    orientation: NDArray[np.float64] | None = None  # the target's quaternion (w, x, y, z)
    angle: float | None = None  # rad from the hand to that
    goal: NDArray[np.float64] | None = None  # of a user's task, whose meaning only the user knows
    plan: NDArray[np.float64] | None = None  # (steps, d), the hand's planned path
    path: NDArray[np.float64] | None = None  # (steps, d), where the target is going
    circles: NDArray[np.float64] | None = None  # rows of a centre and a radius: circles or spheres
    touching: bool = False  # in the last step
    touched: bool = False  # in the episode
    since_touch: NDArray[np.float64] | None = None  # steps, for each circle; inf if untouched
