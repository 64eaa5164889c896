"""The pose that an episode starts in."""

import math

import numpy as np

from arm_envs.compiled.draws import uniform
from arm_envs.compiled.jit import Floats, Integer, Record, Vector, inlined
from arm_envs.compiled.small import view, zeros_like
from arm_envs.mechanics.arm import Arm

_WIDEST = math.tau - 0.3  # rad: less than a turn, by a margin for noise and overshoot


def working_range(arm: Arm) -> tuple[Floats, Floats]:
    """Each joint's stops, drawn in to less than a turn, so that cos q and sin q tell q.

    What is left lies around zero, or as near to that as it can. A joint with no stop gets ±inf.
    """
    lower = np.maximum(arm.min_angle, np.minimum(-_WIDEST / 2, arm.max_angle - _WIDEST))
    upper = np.minimum(arm.max_angle, lower + _WIDEST)
    turns = np.isinf(arm.min_angle) & np.isinf(arm.max_angle)
    return np.where(turns, -np.inf, lower), np.where(turns, np.inf, upper)


def start_range(arm: Arm) -> Floats:
    """(2, n): the working range, or a whole turn."""
    return np.nan_to_num(np.array(working_range(arm)), posinf=np.pi, neginf=-np.pi)


@inlined
def draw_pose(task: Record, key: Integer) -> Vector:
    ranges = view(task.start_range)
    q = zeros_like(ranges[0])
    for i in range(len(q)):
        q[i] = uniform(key, 2 + i, ranges[0, i], ranges[1, i])
    return q
