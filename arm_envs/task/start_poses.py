"""The pose that an episode starts in."""

import math
import warnings

import numpy as np

from arm_envs.compiled.jit import Floats, Integer, Record, Vector, inlined, record
from arm_envs.compiled.random_streams import uniform
from arm_envs.compiled.small import view, zeros_like
from arm_envs.mechanics.arm import Arm

_WIDEST = math.tau - 0.3  # rad: less than a turn, by a margin for noise and overshoot
_MARGIN = 0.1  # rad beyond the working range that are still read rightly


def working_range(arm: Arm) -> tuple[Floats, Floats]:
    """Each joint's limits, narrowed to less than a turn, so that cos q and sin q tell q.

    What is left lies around zero, or as near to that as it can. A joint with no stop gets ±inf.
    """
    lower = np.maximum(arm.min_angle, np.minimum(-_WIDEST / 2, arm.max_angle - _WIDEST))
    upper = np.minimum(arm.max_angle, lower + _WIDEST)
    turns = np.isinf(arm.min_angle) & np.isinf(arm.max_angle)
    return np.where(turns, -np.inf, lower), np.where(turns, np.inf, upper)


def stop_fields(arm: Arm) -> dict[str, Record]:
    """The working range as a record's field `stops`, for an arm that has any."""
    lower, upper = working_range(arm)
    middle = np.nan_to_num(lower, neginf=0) / 2 + np.nan_to_num(upper, posinf=0) / 2
    return {"stops": record(lower=lower, upper=upper, middle=middle)[0]} if arm._has_stops else {}


def warn_outside_working_range(arm: Arm, name: str, angles: Floats) -> None:
    lower, upper = working_range(arm)
    if (outside := (angles < lower - _MARGIN) | (angles > upper + _MARGIN)).any():
        joint = np.nonzero(outside)[-1][0]
        warnings.warn(
            f"{name} puts joint {joint} at {angles[outside][0]:.3g} rad, where controllers may "
            f"fail: its stops, drawn in to less than the turn that an observation can tell, leave "
            f"{lower[joint]:.3g} to {upper[joint]:.3g}. Keep within that, or remove the stops",
            stacklevel=3,
        )


def start_range(arm: Arm) -> Floats:
    """(2, n): the working range, or a whole turn."""
    return np.nan_to_num(np.array(working_range(arm)), posinf=np.pi, neginf=-np.pi)


def bent_pose(arm: Arm, points: Floats) -> Floats:
    """With the hand on each point: evenly bent, so far from singular, or amid the joint limits."""
    pose = np.full((*points.shape[:-1], arm.n_links), 2.0 / (arm.n_links - 1))
    pose[..., 0] = np.arctan2(points[..., 1], points[..., 0]) - 1.0
    lower, upper = start_range(arm)
    if arm._has_stops:
        pose = np.clip(pose, 0.7 * lower + 0.3 * upper, 0.3 * lower + 0.7 * upper)
    return arm.inverse_kinematics(points, pose)


@inlined
def draw_pose(task: Record, key: Integer) -> Vector:
    ranges = view(task.start_range)
    q = zeros_like(ranges[0])
    for i in range(len(q)):
        q[i] = uniform(key, 2 + i, ranges[0, i], ranges[1, i])
    return q
