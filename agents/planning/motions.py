"""A whole motion that touches nothing: free goal poses, a path to one of them, and its timing.

The record `options.motion` has the `limits` of `timing`, a `margin` in m, and the numbers of
`rounds`, `tries` and `shortcuts`. Each round has more tries than the last, and half its margin.

`to_target` and `to_pose` write the control points of `timing` into the start's `points`, and return
their count, or else why there is no motion.
"""

import math
from typing import NamedTuple

from agents.model_based.free_poses import KEPT, OUT_OF_REACH, free_poses, search_range
from agents.model_based.model import Model
from agents.model_based.scales import LONG_CHAIN
from agents.planning import timing
from agents.planning.objective import Objective
from agents.planning.paths import find_path, free_space, is_free_between
from arm_envs.compiled.jit import Array, Integer, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import least_lane, maximum, minimum, spread
from arm_envs.compiled.random_streams import direction, seeded
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty,
    largest,
    load,
    store,
    view,
    window,
    zero_matrix,
)
from arm_envs.mechanics import chain, collision
from arm_envs.mechanics.collision import Obstacles
from arm_envs.mechanics.inverse_kinematics import least_turning

NO_FREE_POSE = -2
NO_PATH = -3
CANNOT_STOP = -4

_ENDS = KEPT + 1
_LAST_LOOK = 3  # the round after which a target with no pose is given up
_SLIGHT = 1e-4  # rad
_HAIR = 0.003  # arm lengths
_NUDGES = 16  # of the target by that, in random directions
_OTHER_PATHS = 3  # that may be shorter than the first
_QUICK_TRIES = 60  # for each of those


class Start(NamedTuple):
    """Every motion begins by braking, and goes on from where that ends."""

    model: Model
    obstacles: Obstacles | None
    points: Array
    braking: int  # the count of the points that do so
    rest: Vector
    can_stop: bool


@compiled
def start_at(
    model: Model, obstacles: Obstacles | None, motion: Record, q: Vector, dq: Vector, points: Array
) -> Start:
    count = timing.brake(model.chain, motion.limits, q, dq, points)
    rest = timing.point(points, count - 1, q)
    can_stop = not (largest(dq) and _is_worse(model, obstacles, rest, q))
    return Start(model, obstacles, points, count, rest, can_stop)


@compiled
def to_target(motion: Record, start: Start, target: Vector, key: Integer) -> int:
    """To any pose that meets the target. If none is free, one may miss it by a hair."""
    model, obstacles = start[:2]
    failure = OUT_OF_REACH
    rest = start.rest
    if len(rest) > LONG_CHAIN:
        rest = least_turning(model.chain, target, rest)
    aim = copy(target)
    for level in range(motion.rounds):
        draws = seeded(key, level)
        poses, count = free_poses(model, obstacles, aim, rest, motion.margin, level, draws)
        for nudge in range(_NUDGES if level == 1 and failure == NO_FREE_POSE else 0):
            if count > 0:
                break
            assign(aim, target)
            point = window(aim, 0, chain.origin(model.chain))
            point += _HAIR * model.reach * direction(point, draws, nudge)
            poses, count = free_poses(model, obstacles, aim, rest, motion.margin, 0, draws)
        if count > 0:
            failure = _to_any(motion, start, poses, count, level, draws)
            if failure != NO_PATH:
                break
        elif not count:
            failure = min(failure, NO_FREE_POSE)
        if level == _LAST_LOOK and failure != NO_PATH:
            break
    return failure


@compiled
def to_pose(motion: Record, start: Start, pose: Vector, rounds: int, key: Integer) -> int:
    if not collision.is_clear(start.model.chain, start.obstacles, spread(pose), 0.0):
        return NO_FREE_POSE
    poses = zero_matrix(KEPT, pose)
    poses[0] = pose
    for level in range(rounds):
        count = _to_any(motion, start, poses, 1, level, seeded(key, level))
        if count != NO_PATH:
            return count
    return NO_PATH


@inlined
def detour(objective: Objective, pose: Vector, key: Integer) -> tuple[Array, int]:
    """A planner's initial guess: to `pose` if there is a way, and else to another on the target.

    Planners improve a motion bit by bit, so by themselves they stay behind the first obstacle.

    Returns the control points and their count, which is not above 0 if there is no way.
    """
    model, options, now = objective[:3]
    points = empty((timing.MOST_POINTS * len(pose),))
    start = start_at(model, now.obstacles, options.motion, now.q, now.dq, points)
    count = to_pose(options.motion, start, pose, 1, key)
    if count <= 0 and now.progress.has_target:
        count = to_target(options.motion, start, objective.goal, key)
    return points, count


@inlined
def set_points(objective: Objective, points: Array, count: int, step: float, rate: float) -> Array:
    """Each step's r for q̈ = rate²·(r - q) - 2·rate·q̇, along control points `step` s apart."""
    _, options, now = objective[:3]
    plan = empty((options.horizon * len(now.q),))
    for t in range(options.horizon):
        q, dq, ddq = timing.state_at(points, count, step, t * options.stride, now.q)
        store(plan, t * len(q), q + (2.0 * dq + ddq / rate) / rate)
    return plan


@inlined
def is_straight(objective: Objective, pose: Vector) -> bool:
    """Whether nothing is in the way to the pose."""
    model, options, now = objective[:3]
    ends = zero_matrix(_ENDS, pose)
    ends[0] = now.q
    ends[1] = pose
    space = free_space(model, now.obstacles, ends, 2, options.motion.margin, 1.0)
    return is_free_between(space, now.q, pose)


@inlined
def _is_worse(model: Model, obstacles: Obstacles | None, pose: Vector, q: Vector) -> bool:
    """Whether the pose is deeper in a touch than q, or farther beyond a joint limit."""
    stops = search_range(model.stops, q)
    if largest(pose - clip(pose, minimum(stops.lower, q), maximum(stops.upper, q))) > _SLIGHT:
        return True
    depth = least_lane(collision.clearance(model.chain, obstacles, spread(q), 0.0, 0.0))
    return not collision.is_clear(model.chain, obstacles, spread(pose), 1.1 * depth)


@compiled
def _travel_time(limits: Record, path: Array) -> float:
    """A rough measure, by which to compare paths."""
    top = view(limits.top_speed)
    time = 0.0
    for i in range(1, len(path)):
        turns = (load(path[i], 0, top) - load(path[i - 1], 0, top)) / top
        time += largest(turns) + 0.3 * math.sqrt(turns @ turns)
    return time


@compiled
def _to_any(
    motion: Record, start: Start, poses: Matrix, goals: int, level: int, key: Integer
) -> int:
    model, obstacles, points, count, rest, can_stop = start
    if not can_stop:
        return CANNOT_STOP
    ends = zero_matrix(_ENDS, rest)
    ends[0] = rest
    for i in range(goals):
        ends[i + 1] = poses[i]
    space = free_space(model, obstacles, ends, goals + 1, motion.margin / 2**level, 1.0 + level)
    limits = motion.limits
    path = find_path(space, motion.tries * (1 + level), key)
    for attempt in range(_OTHER_PATHS if len(path) > 2 else 0):
        other = find_path(space, _QUICK_TRIES, seeded(key, attempt))
        if len(other) and _travel_time(limits, other) < _travel_time(limits, path):
            path = other
    if not len(path):
        return NO_PATH
    return timing.follow(space, limits, path, motion.shortcuts, key, points, count) or NO_PATH
