"""The cost of the built-in tasks, in which the hand has a target.

With d the hand's distance from the target in arm lengths, and ω the links' speeds, a step costs

    distance_weight·√(d² + smoothing²) + arrival_weight·d² / (d² + arrival_radius²)
    + speed_weight·|q̇|² + spin_weight·|ω|² + effort_weight·|action|²

The second term counts the steps spent away from the target, which makes a plan nearly
time-optimal. The last step adds final_speed_weight·|q̇|².
"""

from agents.model_based.goal import goal_error_and_jacobian
from agents.model_based.model import Model, Situation
from agents.planning import constraints
from agents.planning.objective import Objective, goal_after
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Real, Record, Vector, inlined
from arm_envs.compiled.lanes import sqrt
from arm_envs.compiled.small import join, largest, transposed, view
from arm_envs.mechanics import chain, goals
from arm_envs.mechanics import inverse_kinematics as inverse

_NEAR_THE_EDGE = 0.04  # arm lengths
_GENTLER = 0.005  # of the obstacles' penalty, which is too steep for a planner with no lookahead


@inlined
def step_cost(objective: Objective, q: Vector, dq: Vector, u: Vector, t: int) -> Real:
    model, options = objective.model, objective.options
    gap = goals.error(goal_after(objective, t), model.chain, q) / model.reach
    spin, squared = chain.link_motion(model.chain, dq), gap @ gap
    action = u * view(options.per_torque)
    return (
        options.distance_weight * sqrt(squared + options.smoothing**2.0)
        + options.arrival_weight * squared / (squared + options.arrival_radius**2.0)
        + _speed_weight(options, t) * (dq @ dq)
        + options.effort_weight * (action @ action)
        + options.spin_weight * (spin @ spin)
    )


@inlined
def expand(objective: Objective, q: Vector, dq: Vector, u: Vector, t: int, into: Expansion) -> None:
    model, options, lx, lxx, lu = objective.model, objective.options, into.x, into.xx, into.u
    error, jacobian = goal_error_and_jacobian(model, goal_after(objective, t), q)
    gap, jacobian = error / model.reach, jacobian / model.reach
    squared, radius = gap @ gap, options.arrival_radius**2.0
    stiffness = options.distance_weight / sqrt(squared + options.smoothing**2.0)
    stiffness += 2.0 * options.arrival_weight * radius / (squared + radius) ** 2.0
    speed, spinning = 2.0 * _speed_weight(options, t), 2.0 * options.spin_weight
    effort = 2.0 * options.effort_weight * view(options.per_torque) * view(options.per_torque)

    spin = chain.link_motion_transposed(model.chain, chain.link_motion(model.chain, dq))
    lx += join(stiffness * (gap @ jacobian), speed * dq + spinning * spin)
    lu += effort * u
    n, curvature = len(q), stiffness * (transposed(jacobian) @ jacobian)
    for i in range(n):
        for j in range(n):
            lxx[i, j] += curvature[i, j]
            lxx[n + i, n + j] += spinning * chain.link_motion_gram(model.chain, i, j)
        lxx[n + i, n + i] += speed
        into.uu[i, i] += effort[i]


@inlined
def after_coasting(objective: Objective, q: Vector, dq: Vector) -> Real:
    """√(d² + smoothing²) + speed_weight·|ω|², for plans of a step or two.

    In place of a horizon, d is taken after the arm has coasted for `coast` seconds. Where the plan
    `is_guided`, d is measured in the links' angles, to the goal's pose.
    """
    model, options = objective.model, objective.options
    ahead, spin = q + options.coast * dq, chain.link_motion(model.chain, dq)
    if is_guided(model, options, objective.now):
        turn = chain.link_motion(model.chain, ahead - objective.pose)
        squared = (turn @ turn) * (0.5 / len(q))
    else:
        gap = goals.error(objective.goal, model.chain, ahead) / model.reach
        squared = gap @ gap
    cost = sqrt(squared + options.smoothing**2.0) + options.speed_weight * (spin @ spin)
    return constraints.plus_obstacles(objective.now.circles, objective, ahead, dq, cost, _GENTLER)


@inlined
def is_guided(model: Model, options: Record, now: Situation) -> bool:
    """The hand's distance is also a poor guide where a path nears the edge of the workspace."""
    if now.path is None or options.guided:
        return options.guided  # type: ignore[no-any-return]
    inside = inverse.within_workspace(model.chain, now.target, _NEAR_THE_EDGE)
    return largest(inside - now.target) > 0  # type: ignore[no-any-return]


@inlined
def _speed_weight(options: Record, t: int) -> float:
    return options.speed_weight + (options.final_speed_weight if t == options.horizon - 1 else 0.0)
