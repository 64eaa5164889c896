"""A whole motion that touches nothing: free goal poses, a path to one of them, and its timing.

`options.motion` is what `motion_fields` gives. Each function writes the control points of `timing`,
and returns their count, or else why there is no motion.
"""

import math

from agents.model_based.free_poses import KEPT, OUT_OF_REACH, free_poses, search_range
from agents.model_based.goal import LONG_CHAIN
from agents.model_based.model import Model
from agents.planning import timing
from agents.planning.objective import Objective
from agents.planning.paths import find_path, free_space
from arm_envs.compiled.jit import Array, Integer, Matrix, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import least_lane, maximum, minimum, spread
from arm_envs.compiled.random_streams import direction, seeded
from arm_envs.compiled.small import assign, clip, copy, largest, load, view, window, zero_matrix
from arm_envs.mechanics import chain, collision
from arm_envs.mechanics.collision import Obstacles
from arm_envs.mechanics.inverse_kinematics import least_turning

NO_FREE_POSE = -2
NO_PATH = -3
CANNOT_STOP = -4

ENDS = KEPT + 1
_LAST_LOOK = 3  # the round after which a target with no pose is given up
_SLIGHT = 1e-4  # rad
_HAIR = 0.003  # arm lengths
_NUDGES = 16  # of the target by that, in random directions
_OTHER_PATHS = 3  # that may be shorter than the first
_QUICK_TRIES = 60  # for each of those


def motion_fields(limits: Record, margin: float, tries: int, rounds: int, shortcuts: int) -> Record:
    """Each round has more `tries` than the last, and half its margin in m."""
    return record(limits=limits, margin=margin, tries=tries, rounds=rounds, shortcuts=shortcuts)[0]


@compiled
def to_target(
    model: Model,
    obstacles: Obstacles | None,
    motion: Record,
    q: Vector,
    dq: Vector,
    target: Vector,
    key: Integer,
    points: Array,
) -> int:
    """To any pose that meets the target. If none is free, one may miss it by a hair."""
    failure = OUT_OF_REACH
    rest = timing.point(points, timing.brake(model.chain, motion.limits, q, dq, points) - 1, q)
    if len(q) > LONG_CHAIN:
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
            failure = _to_any(model, obstacles, motion, q, dq, poses, count, level, draws, points)
            if failure != NO_PATH:
                break
        elif not count:
            failure = min(failure, NO_FREE_POSE)
        if level == _LAST_LOOK and failure != NO_PATH:
            break
    return failure


@compiled
def to_pose(
    model: Model,
    obstacles: Obstacles | None,
    motion: Record,
    q: Vector,
    dq: Vector,
    pose: Vector,
    rounds: int,
    key: Integer,
    points: Array,
) -> int:
    if not collision.is_clear(model.chain, obstacles, spread(pose), 0.0):
        return NO_FREE_POSE
    poses = zero_matrix(KEPT, q)
    poses[0] = pose
    count = NO_PATH
    for level in range(rounds):
        if count == NO_PATH:
            count = _to_any(
                model, obstacles, motion, q, dq, poses, 1, level, seeded(key, level), points
            )
    return count


@inlined
def detour(objective: Objective, pose: Vector, key: Integer, points: Array) -> int:
    """A planner's initial guess: to `pose` if there is a way, and else to another on the target.

    Planners improve a motion bit by bit, so by themselves they stay behind the first obstacle.
    """
    model = objective.model
    motion = objective.options.motion
    now = objective.now
    count = to_pose(model, now.obstacles, motion, now.q, now.dq, pose, 1, key, points)
    if count <= 0 and now.progress is None:
        count = to_target(model, now.obstacles, motion, now.q, now.dq, objective.goal, key, points)
    return count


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
    model: Model,
    obstacles: Obstacles | None,
    motion: Record,
    q: Vector,
    dq: Vector,
    poses: Matrix,
    goals: int,
    level: int,
    key: Integer,
    points: Array,
) -> int:
    count = timing.brake(model.chain, motion.limits, q, dq, points)
    ends = zero_matrix(ENDS, q)
    ends[0] = timing.point(points, count - 1, q)
    for i in range(goals):
        ends[i + 1] = poses[i]
    space = free_space(model, obstacles, ends, goals + 1, motion.margin / 2**level, 1.0 + level)
    if largest(dq) and _is_worse(model, obstacles, ends[0], q):
        return CANNOT_STOP
    path = find_path(space, motion.tries * (1 + level), key)
    for attempt in range(_OTHER_PATHS if len(path) > 2 else 0):
        other = find_path(space, _QUICK_TRIES, seeded(key, attempt))
        if len(other) and _travel_time(motion.limits, other) < _travel_time(motion.limits, path):
            path = other
    if not len(path):
        return NO_PATH
    return (
        timing.follow(space, motion.limits, path, motion.shortcuts, key, points, count) or NO_PATH
    )
