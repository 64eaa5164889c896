"""The goal pose: the joint angles with which a controller means to meet its target.

Only a new target, which is an episode's first or one that has jumped, may call for another posture.
While a target moves continuously, so does the pose, and a joint that meets its stop waits there.

An arm with joints to spare would drift along its self-motions, as it does under any pseudo-inverse
(Klein and Huang, 1983). So as the target travels, the pose is drawn back toward the rest pose,
which is the one that met the first target.

A new target's pose touches nothing, if there is such a pose.
"""

import math
from typing import NamedTuple

from agents.model_based.free_poses import free_poses
from agents.model_based.model import Fields, Model, Situation
from agents.model_based.scales import LONG_CHAIN
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import less, select, spread
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    join,
    largest,
    load,
    store,
    window,
    zeros_like,
)
from arm_envs.mechanics import collision, goals
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics.chain import most_travel
from arm_envs.mechanics.collision import Obstacles
from arm_envs.mechanics.inverse_kinematics import Stops
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import DT
from arm_envs.task.definition import TaskDefinition

_SLACK = 0.1  # a first target's pose is found anew at every step, so from afar a rough one will do
_FREE_TIME = 5.0  # s for which that goes on. For longer, an unknown load would sink the posture
_JUMP = 0.05  # arm lengths in one step, and more in a step that is longer than DT
_SLIGHT = 0.005  # arm lengths: a miss that is worth no other posture
_RETURN = 10.0  # the share of the way to the rest pose, for each arm length that the target travels
_LONGEST_PULL = 1.0  # rad
_TOWARD_ARM = 0.1  # rad in a step: where the law chooses the posture, the pose follows the arm
_SAME_POSTURE = 0.5  # rad
_ROOM = 0.025  # arm lengths from any obstacle
_LEVERAGE = 3.0  # rad that other joints may turn, for each rad that a stop denies to one

# The memory is the seconds since the first target, which a later one sets to _FREE_TIME, and the m
# that the pose has travelled since it was found to have room. Then come the last target, the last
# pose, which may lie beyond the stops, and the rest pose.
_AGE, _UNCHECKED, _TARGET = range(3)
_POSES = _TARGET + goals.POSE


class Posture(NamedTuple):
    memory: Array
    is_kept: bool  # if not, the joints to spare are left to the law
    patience: float  # m that a pose with room may travel before it is checked again


def settings(arm: SerialArm, keeps: bool, task: TaskDefinition, start: int) -> tuple[Fields, int]:
    """The part of a controller's settings that this needs, and where its memory ends."""
    if not (arm.searches_poses or task.can_touch or (keeps and arm.n_links > 2)):
        return {}, start
    end = start + _POSES + 2 * arm.n_links
    patience = 0.0 if task.has_obstacles else 0.5 * _ROOM * arm.reach
    return {"posture": record(start=start, end=end, is_kept=keeps, patience=patience)[0]}, end


@inlined
def read(part: Record | None, memory: Array) -> Posture | None:
    return (
        None
        if part is None
        else Posture(memory[part.start : part.end], part.is_kept, part.patience)
    )


@inlined
def goal_pose(model: Model, now: Situation) -> Vector:
    """A pose on the target or near it, with no stop on the way. Call it once in each step."""
    return next_pose(now.posture, model, now.obstacles, now.target, now.q)


@inlined
def next_pose(
    posture: Posture | None, model: Model, obstacles: Obstacles | None, target: Vector, q: Vector
) -> Vector:
    if posture is None:
        return _nearest_pose(model, target, q)
    return _remembered_pose(posture, model, obstacles, target, q)


@inlined
def has_jumped(model: Model, travel: float) -> bool:
    """Whether a target that has moved so many arm lengths in a step is a new one."""
    return travel > _JUMP * max(model.dt / DT, 1.0)


@inlined
def settle(posture: Posture | None, target: Vector, pose: Vector) -> None:
    """Note the pose that a law has chosen for a new target by itself."""
    if posture is not None:
        posture.memory[_AGE] = _FREE_TIME
        store(posture.memory, _TARGET, target)
        store(posture.memory, _POSES, join(pose, pose))


@inlined
def _freed(
    obstacles: Obstacles | None,
    model: Model,
    posture: Posture,
    target: Vector,
    pose: Vector,
    q: Vector,
    is_new: bool,
) -> Vector:
    """`pose`, if it has room. Else a new target gets the best that is free, and then keeps it."""
    if obstacles is None:
        return copy(pose)
    memory = posture.memory
    last = window(memory, _POSES, q)
    room = _ROOM * model.reach
    memory[_UNCHECKED] += room if is_new else most_travel(model.chain, pose - last)
    if memory[_UNCHECKED] < posture.patience:
        return copy(pose)
    if collision.is_clear(model.chain, obstacles, spread(pose), room):
        memory[_UNCHECKED] = 0.0
        return copy(pose)
    if not is_new and collision.is_clear(model.chain, obstacles, spread(last), 0.0):
        return q + _turn(model.stops, last - q)
    poses, count = free_poses(model, obstacles, target, q, room, 0, 0)
    return copy(poses[0] if count > 0 else pose)


@inlined
def _nearest_pose(model: Model, target: Vector, q: Vector) -> Vector:
    """In any posture."""
    start = q
    if len(q) > LONG_CHAIN:
        start = _within(model.stops, inverse.least_turning(model.chain, target, q))
    return inverse.inverse_kinematics(model.chain, target, start, model.stops, _SLACK)


@compiled
def _remembered_pose(
    posture: Posture, model: Model, obstacles: Obstacles | None, target: Vector, q: Vector
) -> Vector:
    memory = posture.memory
    before = load(memory, _TARGET, target)
    last = window(memory, _POSES, q)
    rest = window(memory, _POSES + len(q), q)
    travel = goals.distance(before, target, model.reach) if memory[_AGE] else 0.0
    jumped = has_jumped(model, travel)
    is_new = jumped or not memory[_AGE]
    if travel:
        memory[_AGE] = 0.0 if jumped and not posture.is_kept else _FREE_TIME
    memory[_AGE] += model.dt
    store(memory, _TARGET, target)

    is_free = memory[_AGE] < _FREE_TIME
    if is_free or jumped:
        start = q + _pull(model, q, rest, 0.0 if is_free else travel)
        nearest = _nearest_pose(model, target, start)
        assign(last, _freed(obstacles, model, posture, target, nearest, q, is_new))
        is_far = largest(last - q) > _SAME_POSTURE
        if is_new and is_far and inverse.miss(model.chain, target, q) < _SLIGHT:
            assign(last, q)
            memory[_AGE] = _FREE_TIME
        if is_free:
            assign(rest, last)
        return copy(_within(model.stops, last))

    assign(last, q + _turn(model.stops, last - q))
    seed = copy(last)
    if not posture.is_kept:
        seed += clip(q - last, -_TOWARD_ARM, _TOWARD_ARM)
    # With no joint to spare, the pull only decides how an arm at full stretch bends again.
    elif len(q) > min(len(target), 6) or inverse.miss(model.chain, before, last) > 0:
        seed += _pull(model, last, rest, travel)
    no_stops = _lifted(model.stops, zeros_like(q) + 1.0)
    assign(last, inverse.any_solution(model.chain, target, seed, no_stops))
    return _stopped(model.stops, model, target, last)


@inlined
def _pull(model: Model, pose: Vector, rest: Vector, travel: float) -> Vector:
    way = clip(_turn(model.stops, rest - pose), -_LONGEST_PULL, _LONGEST_PULL)
    return min(_RETURN * travel, 1.0) * way


@inlined
def _stopped(stops: Stops | None, model: Model, target: Vector, last: Vector) -> Vector:
    """What the stops leave of `last`."""
    if stops is None:
        return copy(last)
    excess = abs(last - _within(stops, last))
    if largest(excess):
        leeway = min(_LEVERAGE * largest(excess), _SAME_POSTURE)
        nearest = _make_up(stops, model, target, last, leeway)
        if len(target) < goals.POSE:
            return nearest
        # One joint gives way, so that a tool which can turn no farther still keeps its place.
        others = _lifted(stops, 1.0 - less(excess, largest(excess)))
        _make_up(others, model, target, last, leeway)  # type: ignore[arg-type]
    return _within(stops, last)


@compiled
def _make_up(stops: Stops, model: Model, target: Vector, last: Vector, leeway: float) -> Vector:
    """The best pose between the stops and near `last`, which it replaces if it meets the target."""
    pose = _within(stops, last)
    inverse.solve_within_limits(model.chain, target, pose, inverse.narrowed(stops, pose, leeway))
    if inverse.miss(model.chain, target, pose) <= 0:
        assign(last, pose)
    return pose


@inlined
def overrun(posture: Posture | None, model: Model, q: Vector) -> float:
    """The rad by which the last target called for a joint to pass its stop."""
    if posture is None:
        return 0.0
    last = window(posture.memory, _POSES, q)
    return largest(last - _within(model.stops, last)) if posture.memory[_AGE] else 0.0


@inlined
def is_held(model: Model, now: Situation, pose: Vector) -> bool:
    """Whether a planner has to head for the goal pose, and not just bring the hand to the target.

    That is so once the posture is kept, and where a stop makes the two lead to different places.
    """
    return is_kept(now.posture) or _misleads(model.stops, model, now, pose)


@inlined
def is_kept(posture: Posture | None) -> bool:
    return False if posture is None else posture.is_kept and posture.memory[_AGE] >= _FREE_TIME


@inlined
def _misleads(stops: Stops | None, model: Model, now: Situation, pose: Vector) -> bool:
    if stops is None:
        return False
    downhill = copy(now.q)
    inverse.solve_within_limits(model.chain, now.target, downhill, stops)
    missed = inverse.miss(model.chain, now.target, downhill)
    return abs(missed - inverse.miss(model.chain, now.target, pose)) > _SLIGHT


@inlined
def _turn(stops: Stops | None, difference: Vector) -> Vector:
    """The short way round for a joint without limits, whose observed angle may have wrapped."""
    if stops is None:
        return wrap(difference)
    return select(less(stops.upper - stops.lower, math.inf), difference, wrap(difference))


@inlined
def _within(stops: Stops | None, q: Vector) -> Vector:
    return q if stops is None else clip(q, stops.lower, stops.upper)


@inlined
def _lifted(stops: Stops | None, joints: Vector) -> Stops | None:
    """Without those of the joints that are marked by a 1."""
    if stops is None:
        return None
    room = select(joints, math.inf, 0.0)
    return Stops(stops.lower - room, stops.upper + room, stops.ease)
