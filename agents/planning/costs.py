"""What a step of a plan costs. With d the hand's distance from the target in reaches, that is

    distance_weight·√(d² + smoothing²) + arrival_weight·d² / (d² + arrival_radius²)
    + speed_weight·|q̇|² + effort_weight·|action|²

or else a user's own cost. The second term counts the steps spent away from the target, which makes
a plan nearly time-optimal. The last step adds final_speed_weight·|q̇|². On top of either cost,
angles past the stops and links near the circles are penalised steeply.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.model_based import feedforward
from agents.model_based.model import Model, Situation
from agents.planning import cost_function, own_cost
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, minimum, spread, sqrt
from arm_envs.compiled.small import clip, join, view
from arm_envs.mechanics import kinematics
from arm_envs.mechanics.arm import Arm
from arm_envs.task import circles
from arm_envs.task.start_poses import working_range

STOP_WEIGHT = 100.0  # 1/rad²
CIRCLE_WEIGHT = 1e4  # 1/reaches², for each step
_GLANCE = 0.01  # s between two looks at the circles, which a link could else jump across


class Aim(NamedTuple):
    model: Model
    options: Record
    now: Situation
    goal: Vector  # the target, or as near to it as the hand can get
    goals: feedforward.Path | None  # likewise, of a target that moves


def fields(arm: Arm, dt: float, stride: float, options: Any) -> dict[str, Any]:
    """What the functions below read beside the weights. A step of the plan lasts `stride` s."""
    lower, upper = working_range(arm)
    return cost_function.fields(options.cost, arm) | {
        "lower_stops": lower,
        "upper_stops": upper,
        "per_torque": 1 / np.where(arm.max_torque > 0, arm.max_torque, np.inf),
        "pace": stride / dt,
        "glances": min(math.ceil(stride / _GLANCE - 1e-6), 5),
    }


@inlined
def target_after(aim: Aim, t: int) -> Vector:
    """Where the target is after step t of the plan, from 0."""
    return feedforward.target_at(aim.now.path, aim.now.target, (t + 1) * aim.options.pace)


@inlined
def goal_after(aim: Aim, t: int) -> Vector:
    return feedforward.target_at(aim.goals, aim.goal, (t + 1) * aim.options.pace)


@inlined
def speed_weight(options: Record, t: int) -> float:
    return options.speed_weight + (options.final_speed_weight if t == options.horizon - 1 else 0.0)


@inlined
def past_stops(options: Record, q: Vector) -> Vector:
    return q - clip(q, view(options.lower_stops), view(options.upper_stops))


@inlined
def step_cost(aim: Aim, q: Vector, dq: Vector, u: Vector, t: int) -> Real:
    """Of the torque u in step t, and of the state after it. On lanes."""
    model, options = aim.model, aim.options
    if options.own.address:
        return own_step_cost(aim, q, dq, u, t, WIDTH)
    gap = (kinematics.hand(model.chain.lengths, q) - goal_after(aim, t)) / model.reach
    spin, squared, action = kinematics.to_links(dq), gap @ gap, u * view(options.per_torque)
    return (
        options.distance_weight * sqrt(squared + options.smoothing**2.0)
        + options.arrival_weight * squared / (squared + options.arrival_radius**2.0)
        + speed_weight(options, t) * (dq @ dq)
        + options.effort_weight * (action @ action)
        + options.spin_weight * (spin @ spin)
        + _constraint_penalty(aim, q, dq)
    )


@compiled
def own_step_cost(aim: Aim, q: Vector, dq: Vector, u: Vector, t: int, count: int) -> Real:
    given = join(q, dq, u, kinematics.hand(aim.model.chain.lengths, q), target_after(aim, t))
    cost = own_cost.summed_squares(aim.options.own, given, count)
    return cost + aim.options.own.usual * _constraint_penalty(aim, q, dq)


@inlined
def _constraint_penalty(aim: Aim, q: Vector, dq: Vector) -> Real:
    past = past_stops(aim.options, q)
    return STOP_WEIGHT * (past @ past) + obstacle_penalty(
        aim.now.circles, aim.model, aim.options, q, dq
    )


@inlined
def obstacle_penalty(
    found: Matrix | None, model: Model, options: Record, q: Vector, dq: Vector
) -> Real:
    """The price of all that comes within `margin` of a circle, in the step that ends here."""
    if found is None:
        return 0.0
    price = spread(0.0)
    for glance in range(options.glances):
        links = circles.links_at(
            model.chain.lengths, q - dq * (glance * options.stride / options.glances)
        )
        for i in range(len(found)):
            inside = intrusions(model, options, links, found[i])
            price += inside @ inside
    return price * (CIRCLE_WEIGHT / options.glances)


@inlined
def intrusions(model: Model, options: Record, links: circles.Links, circle: Vector) -> Vector:
    """Reaches by which each link is within the margin, as a negative number, or else 0."""
    return minimum(circles.link_clearances(links, circle) / model.reach - options.margin, 0.0)
