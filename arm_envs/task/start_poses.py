"""The state that an episode starts in: poses that are drawn, and checks of what users give."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import (
    Array,
    Floats,
    Integer,
    Record,
    Vector,
    compiled,
    has_field,
    inlined,
    overloaded,
    record,
)
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import assign, view, zeros_like
from arm_envs.mechanics import chain, collision
from arm_envs.mechanics.parameters import one_turn
from arm_envs.mechanics.scene import Scene
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.servo import range_fields
from arm_envs.mechanics.spatial_arm import SpatialArm
from arm_envs.task.observation import MAX_SPEED, MAX_TARGET, Shape

_WIDEST = math.tau - 0.3  # rad: less than a turn, by a margin for noise and overshoot
_HOME_RADIUS = 1.0  # rad
_HOME_TIME = 0.5  # s at the speed limit
_WIDEST_SPEEDS = 5.0  # a joint counts as at most so many times as quick as another
ROOM = 0.03  # arm lengths that a drawn pose keeps clear
_TRIES = 4096
_SEEDS = 32  # of the inverse kinematics
_ROOMY_ROUNDS = 32  # of eight tries
_MARGIN = 0.1  # rad beyond the working range that are still read rightly


def working_range(arm: SerialArm) -> tuple[Floats, Floats]:
    """Each joint's limits, narrowed to less than a turn, so that cos q and sin q tell q.

    What is left lies around zero, or as near to that as it can. A joint with no stop gets ±inf.
    A spatial arm's observation has q itself, so there they stay as they are.
    """
    if arm.is_spatial:
        return arm.min_angle, arm.max_angle
    lower = np.maximum(arm.min_angle, np.minimum(-_WIDEST / 2, arm.max_angle - _WIDEST))
    upper = np.minimum(arm.max_angle, lower + _WIDEST)
    turns = range_fields(arm)["endless"]
    return np.where(turns, -np.inf, lower), np.where(turns, np.inf, upper)


def stop_fields(arm: SerialArm) -> dict[str, Record]:
    """The working range as a record's field `stops`, for an arm whose poses are searched."""
    if not arm.searches_poses:
        return {}
    lower, upper = working_range(arm)
    middle = np.nan_to_num(lower, neginf=0) / 2 + np.nan_to_num(upper, posinf=0) / 2
    speeds = np.minimum(arm.speed_limit, min(_WIDEST_SPEEDS * arm.speed_limit.min(), 1e9))
    return {"stops": record(lower=lower, upper=upper, middle=middle, ease=speeds / speeds.max())[0]}


def warn_outside_working_range(arm: SerialArm, name: str, angles: Floats) -> None:
    lower, upper = working_range(arm)
    if (outside := (angles < lower - _MARGIN) | (angles > upper + _MARGIN)).any():
        joint = np.nonzero(outside)[-1][0]
        warnings.warn(
            f"{name} puts joint {joint} at {angles[outside][0]:.3g} rad, where controllers may "
            f"fail: its stops, drawn in to less than the turn that an observation can tell, leave "
            f"{lower[joint]:.3g} to {upper[joint]:.3g}. Keep within that, or remove the stops",
            stacklevel=3,
        )


def start_range(arm: SerialArm) -> Floats:
    """(2, n): the working range, or a whole turn; or a robot's range around its home."""
    if arm.works_near_home:
        spread = np.minimum(_HOME_RADIUS, _HOME_TIME * arm.speed_limit)
        home = np.clip(arm.home, *working_range(arm))
        return np.clip([home - spread, home + spread], *working_range(arm))
    return np.nan_to_num(np.array(working_range(arm)), posinf=np.pi, neginf=-np.pi)


def clear_solution(
    arm: SerialArm, scene: Scene | None, solve: Callable[[Floats], Floats]
) -> Floats:
    """What `solve` makes of the arm's home. Where that touches, it is given other poses."""
    q = solve(arm.home)
    if isinstance(arm, SpatialArm):
        lower, upper = one_turn(arm)
        for seed in np.random.default_rng(0).uniform(lower, upper, (_SEEDS, arm.n_links)):
            if not (touches := arm.clearance(q, scene) <= 0).any():
                break
            other = solve(seed)
            q = np.where((touches & (arm.clearance(other, scene) > 0))[..., None], other, q)
    return q


def bent_pose(arm: SerialArm, points: Floats, scene: Scene | None = None) -> Floats:
    """With the hand on each point: evenly bent, so far from singular, or amid the joint limits."""
    if arm.works_near_home:
        return clear_solution(arm, scene, functools.partial(arm.inverse_kinematics, points))
    pose = np.full((*points.shape[:-1], arm.n_links), 2.0 / (arm.n_links - 1))
    pose[..., 0] = np.arctan2(points[..., 1], points[..., 0]) - 1.0
    lower, upper = start_range(arm)
    if arm.has_stops:
        pose = np.clip(pose, 0.7 * lower + 0.3 * upper, 0.3 * lower + 0.7 * upper)
    return arm.inverse_kinematics(points, pose)


@inlined
def _any_pose(task: Record, key: Integer) -> Vector:
    ranges = view(task.start_bounds)
    q = zeros_like(ranges[0])
    for i in range(len(q)):
        q[i] = uniform(key, 2 + i, ranges[0, i], ranges[1, i])
    return q


@compiled
def _clear_pose(task: Record, key: Integer) -> Vector:
    """Where there is little room, later tries ask for less."""
    q = _any_pose(task, key)
    for attempt in range(1, _TRIES):
        room = ROOM * chain.reach(task.arm) * max(1.0 - attempt // 8 / _ROOMY_ROUNDS, 0.0)
        if collision.is_clear(task.arm, collision.Obstacles(task.tables, None), spread(q), room):
            break
        assign(q, _any_pose(task, subkey(key, _TRIES + attempt)))
    return q


# (task, key): a pose in the start range, and clear of the scene and of the arm itself.
draw_pose = overloaded(has_field("tables"), _clear_pose, _any_pose)


def require_room(arm: SpatialArm, scene: Scene) -> None:
    """So that `draw_pose` is all but sure to find a pose."""
    lower, upper = start_range(arm)
    poses = np.random.default_rng(0).uniform(lower, upper, (_TRIES // 4, arm.n_links))
    if np.count_nonzero(arm.clearance(poses, scene) > 0) < 8:
        raise ValueError(
            "Nearly every pose near the arm's home touches the scene or the arm itself. Give "
            "the arm another home, or give reset both q and target"
        )


def checked(arm: SerialArm, name: str, value: Any, shape: Shape, rows: int) -> Array:
    """A new array in `shape`, where -1 is any length but 0; or with one such for each row."""
    limits = {"q": 1e12, "dq": MAX_SPEED, "force": 1e12, "goal": 1e38}
    limit = limits.get(name, MAX_TARGET * arm.reach + np.abs(arm.geometry.base).max())
    array = checks.vectors(name, value, shape[-1], limit)
    wanted = (rows, *shape) if array.ndim > len(shape) else shape
    if array.ndim != len(wanted) or not all(
        size == asked or (asked < 0 < size) for size, asked in zip(array.shape, wanted, strict=True)
    ):
        shapes = f"{shape}" + (f" or {rows, *shape}" if rows > 1 else "")
        raise ValueError(
            f"{name} must have the shape {shapes.replace('-1', 'k')}; got {array.shape}"
        )
    if name == "q" and arm.has_stops:
        _check_stops(arm, array)
    return array


def _check_stops(arm: SerialArm, q: Array) -> None:
    if (past := (q < arm.min_angle) | (q > arm.max_angle)).any():
        joint = np.nonzero(past)[-1][0]
        raise ValueError(
            f"q must lie between the stops (the joint limits): joint {joint} has them at "
            f"{arm.min_angle[joint]:g} and {arm.max_angle[joint]:g}; got {q[past][0]:g}"
        )
    warn_outside_working_range(arm, "q", q)
