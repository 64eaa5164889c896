"""One call's planning problem, and steep penalties on passing a limit or nearing an obstacle."""

import math
from typing import Any, NamedTuple

from agents.model_based import feedforward
from agents.model_based.model import Model, Situation, SpeedLimit
from agents.planning.paths import margin_at, margin_near
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, inlined
from arm_envs.compiled.lanes import WIDTH, counting, lanes_for, less, spread
from arm_envs.compiled.small import (
    clip,
    get_lane,
    join,
    largest,
    optional,
    transposed,
    view,
    zero_matrix,
)
from arm_envs.mechanics.collision import Obstacles, link_clearances
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.start_poses import working_range

_LIMIT_WEIGHT = 100.0  # 1/rad²
_SPEED_WEIGHT = 5.0  # for shares of the speed limit beyond the next
_FULL_SPEED = 0.98
_OBSTACLE_WEIGHT = 1e4  # for each step, and each squared arm length within the margin
_NUDGE = 1e-7  # rad
_CHECK_TIME = 0.01  # s between collision checks, or a link could jump across a circle


class Objective(NamedTuple):
    model: Model
    options: Record
    now: Situation
    goal: Vector  # the target, or as near to it as the hand can get
    goals: feedforward.Path | None  # likewise, of a target that moves
    pose: Vector  # one that meets the goal, if the planner needs one, and else q
    is_held: bool  # the distance is measured to `pose` in the joints, and not at the hand
    least_margin: float  # m: what `pose` has room for


@inlined
def least_margin(model: Model, options: Record, now: Situation, pose: Vector) -> float:
    margin = options.margin * model.reach
    if steers_to_target(options):
        margin = max(margin_at(model.chain, now.obstacles, pose, margin), 0.0)
    return margin  # type: ignore[no-any-return]


@inlined
def steers_to_target(options: Record) -> bool:
    """Whether a plan is good just if it ends on the target. A user's cost may want anything."""
    return optional(options, "residuals") is None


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
    checks = 1 if arm.has_speed_limit else min(math.ceil(stride / _CHECK_TIME - 1e-6), 5)
    long_ways = 0 if arm.works_near_home else 2  # the first joints, which may go the long way round
    stops = {"lower_stops": lower, "upper_stops": upper, "long_ways": long_ways}
    return stops | {"collision_checks": checks}


@inlined
def penalty(objective: Objective, q: Vector, dq: Vector) -> Real:
    past = _past_limits(objective.options, q)
    cost = _plus_speeding(objective.model.speed_limit, dq, _LIMIT_WEIGHT * (past @ past))
    return plus_obstacles(objective.now.obstacles, objective, q, dq, cost, 1.0)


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
    found: Obstacles | None, objective: Objective, q: Vector, dq: Vector, cost: Real, weight: float
) -> Real:
    """`cost`, plus a penalty on all that comes within `margin` of an obstacle in this step."""
    if found is None:
        return cost
    options = objective.options
    depths = spread(0.0)
    for check in range(options.collision_checks):
        back = check * options.stride / options.collision_checks
        inside = _intrusions(objective, q - dq * back)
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
    _expand_obstacles(objective.now.obstacles, objective, q, dq, scale, into)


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
    found: Obstacles | None,
    objective: Objective,
    q: Vector,
    dq: Vector,
    scale: float,
    into: Expansion,
) -> None:
    if found is None:
        return
    options = objective.options
    lx = into.x
    stiffness = 2.0 * _OBSTACLE_WEIGHT * scale / options.collision_checks
    for check in range(options.collision_checks):
        back = check * options.stride / options.collision_checks
        inside, by_angle = _linearized_intrusions(objective, q - back * dq)
        for link in range(len(q)):
            if inside[link]:
                slope = join(by_angle[link], -back * by_angle[link])
                lx += stiffness * inside[link] * slope
                for j in range(len(slope)):
                    into.xx[j] += stiffness * slope[j] * slope


@inlined
def _linearized_intrusions(objective: Objective, q: Vector) -> tuple[Vector, Matrix]:
    """Each link's, and its derivatives by q. One lane has q, and each other nudges a joint."""
    probed = zero_matrix(join(0.0, q), q)
    for first in range(0, len(probed), WIDTH):
        poses = spread(q)
        for j in range(len(q)):
            poses[j] += _NUDGE * less(abs(counting(first) - (j + 1.0)), 0.5)
        found = _intrusions(objective, poses)
        for k in range(lanes_for(len(probed) - first)):
            get_lane(found, k, probed[first + k])
        if not largest(probed[0]):
            break
    by_joint = zero_matrix(q, q)
    for j in range(len(q)):
        by_joint[j] = (probed[j + 1] - probed[0]) / _NUDGE
    return probed[0], transposed(by_joint)


@inlined
def _past_limits(options: Record, q: Vector) -> Vector:
    return q - clip(q, view(options.lower_stops), view(options.upper_stops))


@inlined
def _intrusions(objective: Objective, q: Vector) -> Vector:
    """Arm lengths by which each link is within the margin, as a negative number, or else 0."""
    model = objective.model
    way = q - objective.pose
    margin = margin_near(way, objective.least_margin, objective.options.margin * model.reach)
    return link_clearances(model.chain, objective.now.obstacles, q, margin, 0.0) / model.reach
