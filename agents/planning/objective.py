"""One call's planning problem, and steep penalties on passing a limit or nearing an obstacle."""

from typing import NamedTuple

from agents.model_based import feedforward
from agents.model_based.model import Model, Situation, SpeedLimit
from agents.planning.paths import margin_at, margin_near
from agents.solvers.differences import value_and_jacobian
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Real, Record, Vector, inlined
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.linalg import outer
from arm_envs.compiled.small import clip, floats_like, join, optional, view
from arm_envs.mechanics.collision import link_clearances

_LIMIT_WEIGHT = 100.0  # 1/rad²
_SPEED_WEIGHT = 5.0  # for shares of the speed limit beyond the next
_FULL_SPEED = 0.98
_OBSTACLE_WEIGHT = 1e4  # for each step, and each squared arm length within the margin
_NUDGE = 1e-7  # rad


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
    return margin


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


@inlined
def penalty(objective: Objective, q: Vector, dq: Vector) -> Real:
    excess, weights = _past_limits(objective.model.speed_limit, objective.options, q, dq)
    return excess @ (weights * excess) + crowding(objective, q, dq)


@inlined
def crowding(objective: Objective, q: Vector, dq: Vector) -> Real:
    """The penalty on all that comes within `margin` of an obstacle in this step."""
    options = objective.options
    cost = spread(0.0)
    for check in range(options.collision_checks):
        inside = _intrusions(
            q - dq * (check * options.stride / options.collision_checks), objective
        )
        cost += _OBSTACLE_WEIGHT / options.collision_checks * (inside @ inside)
    return cost


@inlined
def _past_limits(
    limit: SpeedLimit | None, options: Record, q: Vector, dq: Vector
) -> tuple[Vector, Vector]:
    """How far the angles, and then any speeds, are beyond their limits; and the weight on each."""
    past = q - clip(q, view(options.lower_stops), view(options.upper_stops))
    weights = floats_like(q) + _LIMIT_WEIGHT
    if limit is None:
        return past, weights
    top = limit.top
    speeding = dq - clip(dq, -_FULL_SPEED * top, _FULL_SPEED * top)
    return join(past, speeding), join(weights, _SPEED_WEIGHT / (top * top))


@inlined
def expand_penalty(
    objective: Objective, q: Vector, dq: Vector, scale: float, into: Expansion
) -> None:
    model, options = objective[:2]
    lx, lxx = into[:2]
    excess, weights = _past_limits(model.speed_limit, options, q, dq)
    for i in range(len(excess)):
        if excess[i]:
            lx[i] += 2.0 * scale * weights[i] * excess[i]
            lxx[i, i] += 2.0 * scale * weights[i]
    for check in range(options.collision_checks):
        stiffness = 2.0 * _OBSTACLE_WEIGHT * scale / options.collision_checks
        back = check * options.stride / options.collision_checks
        inside, by_angle = value_and_jacobian(_intrusions, q - back * dq, _NUDGE, (objective,))
        for link in range(len(q)):
            if inside[link]:
                slope = join(by_angle[link], -back * by_angle[link])
                lx += stiffness * inside[link] * slope
                lxx += outer(stiffness * slope, slope)


@inlined
def _intrusions(q: Vector, objective: Objective) -> Vector:
    """Arm lengths by which each link is within the margin, as a negative number, or else 0."""
    model = objective.model
    way = q - objective.pose
    margin = margin_near(way, objective.least_margin, objective.options.margin * model.reach)
    return link_clearances(model.chain, objective.now.obstacles, q, margin, 0.0) / model.reach
