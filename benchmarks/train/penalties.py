"""What training adds to a robot's cost, for every algorithm. It takes arrays and tensors alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs.mechanics.serial_arm import SerialArm

_FREE = 0.9  # of the limit: the penalty begins here, well before an episode is lost
_ROUNDED = 0.1  # of the limit: it is quadratic over about this much, and then linear
# A joint that strikes its joint limit throws the others past their speed limits.
_BRAKING_TIME, _MARGIN = 0.1, 0.01  # s, and rad from the joint limit
_UNLIMITED = 1e9


def overspeed_penalty(arm: SerialArm, q: Any, dq: Any, like: Callable[..., Any] = np.array) -> Any:
    """For angles and speeds of shape (..., n). `like` makes arrays or tensors of their kind."""
    top, lower, upper = (
        like(each.clip(-_UNLIMITED, _UNLIMITED))
        for each in (arm.speed_limit, arm.min_angle, arm.max_angle)
    )
    penalty = 0.0
    for speed, room in (dq, upper - q), (-dq, q - lower):
        allowed = ((room - _MARGIN) / (_BRAKING_TIME * top)).clip(max=_FREE)
        excess = (speed / top - allowed).clip(0)
        penalty = penalty + (excess * excess / (excess + _ROUNDED)).sum(-1)
    return penalty


def pose_solutions(env: Any, rows: Any = slice(None)) -> Any:
    """The inverse kinematics from `home`, for these rows of a vector environment of poses."""
    return env.arm.inverse_kinematics(env.target[rows], env.arm.home, env.orientation[rows])


def solution_penalty(q: Any, solution: Any) -> Any:
    """Without it, a policy turns the hand the shorter way, which may end at a joint limit."""
    return (((q - solution) ** 2).sum(-1) + 1) ** 0.5
