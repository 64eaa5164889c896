"""One call's planning problem, and steep penalties on passing a limit or nearing an obstacle."""

import math
from typing import Any, NamedTuple

from agents.model_based import feedforward
from agents.model_based.model import Model, Situation, SpeedLimit
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, inlined
from arm_envs.compiled.lanes import minimum, spread
from arm_envs.compiled.small import clip, join, view
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import circles
from arm_envs.task.start_poses import working_range

_LIMIT_WEIGHT = 100.0  # 1/rad²
_SPEED_WEIGHT = 5.0  # for shares of the speed limit beyond the next
_FULL_SPEED = 0.98
_OBSTACLE_WEIGHT = 1e4  # for each step, and each squared arm length within the margin
_CHECK_TIME = 0.01  # s between collision checks, or a link could jump across a circle


class Objective(NamedTuple):
    model: Model
    options: Record
    now: Situation
    goal: Vector  # the target, or as near to it as the hand can get
    goals: feedforward.Path | None  # likewise, of a target that moves
    pose: Vector  # one that meets the goal, if the planner needs one, and else q
    is_held: bool  # the distance is measured to `pose` in the joints, and not at the hand


@inlined
def target_after(objective: Objective, t: int) -> Vector:
    """Where the target is after step t of the plan, counted from 0."""
    now = objective.now
    return feedforward.target_at(now.path, now.target, (t + 1) * objective.options.pace)


@inlined
def goal_after(objective: Objective, t: int) -> Vector:
    return feedforward.target_at(objective.goals, objective.goal, (t + 1) * objective.options.pace)


def penalty_fields(arm: SerialArm, stride: float) -> dict[str, Any]:
    """What the functions below read in the options. A step of the plan lasts `stride` s."""
    lower, upper = working_range(arm)
    checks = min(math.ceil(stride / _CHECK_TIME - 1e-6), 5)
    long_ways = 0 if arm.works_near_home else 2  # the first joints, which may go the long way round
    stops = {"lower_stops": lower, "upper_stops": upper, "long_ways": long_ways}
    return stops | {"collision_checks": checks}


@inlined
def penalty(objective: Objective, q: Vector, dq: Vector) -> Real:
    past = _past_limits(objective.options, q)
    cost = _plus_speeding(objective.model.speed_limit, dq, _LIMIT_WEIGHT * (past @ past))
    return plus_obstacles(objective.now.circles, objective, q, dq, cost, 1.0)


@inlined
def _plus_speeding(limit: SpeedLimit | None, dq: Vector, cost: Real) -> Real:
    if limit is None:
        return cost
    excess = _speeding(limit, dq)
    return cost + _SPEED_WEIGHT * (excess @ excess)


@inlined
def _speeding(limit: SpeedLimit, dq: Vector) -> Vector:
    shares = dq / limit.top
    return shares - clip(shares, -_FULL_SPEED, _FULL_SPEED)


@inlined
def plus_obstacles(
    found: Matrix | None, objective: Objective, q: Vector, dq: Vector, cost: Real, weight: float
) -> Real:
    """`cost`, plus a penalty on all that comes within `margin` of a circle in this step."""
    if found is None:
        return cost
    options = objective.options
    depths = spread(0.0)
    for check in range(options.collision_checks):
        back = check * options.stride / options.collision_checks
        links = circles.links_of(objective.model.chain, q - dq * back)
        for i in range(len(found)):
            inside = _intrusions(objective, links, found[i])
            depths += inside @ inside
    return cost + depths * (weight * _OBSTACLE_WEIGHT / options.collision_checks)


@inlined
def expand_penalty(
    objective: Objective, q: Vector, dq: Vector, scale: float, into: Expansion
) -> None:
    stiffness = 2.0 * _LIMIT_WEIGHT * scale
    past = _past_limits(objective.options, q)
    for i in range(len(q)):
        into.x[i] += stiffness * past[i]
        into.xx[i, i] += stiffness if past[i] else 0.0
    _expand_speeding(objective.model.speed_limit, dq, scale, into)
    _expand_obstacles(objective.now.circles, objective, q, dq, scale, into)


@inlined
def _expand_speeding(limit: SpeedLimit | None, dq: Vector, scale: float, into: Expansion) -> None:
    if limit is not None:
        n = len(dq)
        excess = _speeding(limit, dq)
        stiffness = 2.0 * _SPEED_WEIGHT * scale
        for i in range(n):
            into.x[n + i] += stiffness * excess[i] / limit.top[i]
            into.xx[n + i, n + i] += stiffness / limit.top[i] ** 2 if excess[i] else 0.0


@inlined
def _expand_obstacles(
    found: Matrix | None, objective: Objective, q: Vector, dq: Vector, scale: float, into: Expansion
) -> None:
    if found is None:
        return
    model = objective.model
    options = objective.options
    lx = into.x
    stiffness = 2.0 * _OBSTACLE_WEIGHT * scale / options.collision_checks
    for check in range(options.collision_checks):
        back = check * options.stride / options.collision_checks
        pose = q - back * dq
        links = circles.links_of(model.chain, pose)
        for i in range(len(found)):
            inside = _intrusions(objective, links, found[i])
            for link in range(len(q)):
                if inside[link]:
                    by_angle = circles.clearance_slope(model.chain, pose, links, found[i], link)
                    by_angle /= model.reach
                    slope = join(by_angle, -back * by_angle)
                    lx += stiffness * inside[link] * slope
                    for j in range(len(slope)):
                        into.xx[j] += stiffness * slope[j] * slope


@inlined
def _past_limits(options: Record, q: Vector) -> Vector:
    return q - clip(q, view(options.lower_stops), view(options.upper_stops))


@inlined
def _intrusions(objective: Objective, links: circles.Links, circle: Vector) -> Vector:
    """Arm lengths by which each link is within the margin, as a negative number, or else 0."""
    clearances = circles.link_clearances(links, circle) / objective.model.reach
    return minimum(clearances - objective.options.margin, 0.0)
