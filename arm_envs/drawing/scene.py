"""What one picture shows."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from arm_envs.mechanics.arm import Arm


@dataclasses.dataclass(frozen=True)
class Scene:
    """One arm at one instant, in metres, seconds, kilograms and newtons."""

    arm: Arm
    q: NDArray[np.float64]  # (n,), in rad
    joints: NDArray[np.float64]  # (n + 1, 2)
    tolerance: float
    trail: NDArray[np.float64]  # (steps, 2), oldest first
    action: NDArray[np.float64]  # (n,), in [-1, 1]
    time: float
    success: bool
    payload: float
    force: NDArray[np.float64]
    friction: NDArray[np.float64]  # (n,), in N·m: the arm's own and the episode's
    latency: float
    motor_lag: float
    label: str = ""
    target: NDArray[np.float64] | None = None
    orientation: NDArray[np.float64] | None = None  # the target's quaternion (w, x, y, z)
    angle: float | None = None  # rad from the hand to that
    goal: NDArray[np.float64] | None = None  # of a user's task, whose meaning only the user knows
    plan: NDArray[np.float64] | None = None  # (steps, 2), the hand's planned path
    path: NDArray[np.float64] | None = None  # (steps, 2), where the target is going
    circles: NDArray[np.float64] | None = None  # rows of x, y and radius
    touching: bool = False  # in the last step
    touched: bool = False  # in the episode
    since_touch: NDArray[np.float64] | None = None  # steps, for each circle; inf if untouched
