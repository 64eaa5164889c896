"""The one interface through which every planner sees the cost of a step of its plan.

Behind it is `residuals` for a user's `Task` or `cost=f`, and otherwise the built-in cost. That is
decided at compile time, by the fields of the options. The `penalty` is added to either.

With d the hand's distance from the target in arm lengths, and ω the links' speeds, a step costs

    distance_weight·√(d² + smoothing²) + arrival_weight·d² / (d² + arrival_radius²)
    + speed_weight·|q̇|² + spin_weight·|ω|² + effort_weight·|action|²

The second term counts the steps spent away from the target, which makes a plan nearly
time-optimal. The last step adds final_speed_weight·|q̇|².

Where the objective `is_held`, d² is half the mean square of the links' angles from the goal pose.
"""

from typing import Any

from agents.model_based.goal import goal_error_and_jacobian
from agents.planning import residuals
from agents.planning.objective import Objective, expand_penalty, goal_after, penalty, plus_obstacles
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Matrix, Real, Record, Vector, inlined
from arm_envs.compiled.lanes import sqrt
from arm_envs.compiled.small import join, optional, transposed, view, zero_matrix
from arm_envs.mechanics import chain, goals

_GENTLER = 0.005  # of the obstacles' penalty, which is too steep for a planner with no lookahead


@inlined
def step_cost(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Vector, t: int, count: int
) -> Real:
    """Of the torque u in step t and of the state after it, in the first `count` SIMD lanes."""
    options = objective.options
    own = optional(options, "residuals")
    coasting = optional(options, "coasting")
    return _step_cost(own, coasting, objective, q, dq, u, last_u, t, count)


@inlined
def expand(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Any, t: int, into: Expansion
) -> bool:
    """Add `step_cost`'s gradient, and a Gauss-Newton Hessian, which is never indefinite.

    Returns whether it has terms that mix the state and the torque.
    """
    return _expand(optional(objective.options, "residuals"), objective, q, dq, u, last_u, t, into)


@inlined
def _step_cost(
    own: Record | None,
    coasting: Record | None,
    objective: Objective,
    q: Vector,
    dq: Vector,
    u: Vector,
    last_u: Vector,
    t: int,
    count: int,
) -> Real:
    if own is not None:
        cost = residuals.summed_squares(objective, q, dq, u, last_u, t, count)
        return cost + own.scale * penalty(objective, q, dq)
    if coasting is not None:
        return after_coasting(objective, q, dq)
    return _reaching_cost(objective, q, dq, u, t) + penalty(objective, q, dq)


@inlined
def _expand(
    own: Record | None,
    objective: Objective,
    q: Vector,
    dq: Vector,
    u: Vector,
    last_u: Any,
    t: int,
    into: Expansion,
) -> bool:
    if own is None:
        _expand_reaching(objective, q, dq, u, t, into)
        expand_penalty(objective, q, dq, 1.0, into)
        return False
    residuals.expand(objective, q, dq, u, last_u, t, into)
    expand_penalty(objective, q, dq, own.scale, into)
    return True


@inlined
def _reaching_cost(objective: Objective, q: Vector, dq: Vector, u: Vector, t: int) -> Real:
    model = objective.model
    options = objective.options
    squared = _squared_distance(objective, q, goal_after(objective, t))
    spin = chain.link_motion(model.chain, dq)
    action = u * view(options.per_torque)
    return (
        options.distance_weight * sqrt(squared + options.smoothing**2.0)
        + options.arrival_weight * squared / (squared + options.arrival_radius**2.0)
        + _speed_weight(options, t) * (dq @ dq)
        + options.effort_weight * (action @ action)
        + options.spin_weight * (spin @ spin)
    )


@inlined
def _squared_distance(objective: Objective, q: Vector, goal: Vector) -> Real:
    model = objective.model
    if objective.is_held:
        turn = chain.link_motion(model.chain, q - objective.pose)
        return (turn @ turn) * (0.5 / len(q))
    gap = goals.error(goal, model.chain, q) / model.reach
    return gap @ gap


@inlined
def _expanded_distance(objective: Objective, q: Vector, t: int) -> tuple[float, Vector, Matrix]:
    """d², and half of its gradient and of its Gauss-Newton Hessian."""
    model = objective.model
    if objective.is_held:
        turn = q - objective.pose
        gram = zero_matrix(q, q)
        for i in range(len(q)):
            for j in range(len(q)):
                gram[i, j] = chain.link_motion_gram(model.chain, i, j) * (0.5 / len(q))
        return turn @ (gram @ turn), gram @ turn, gram
    error, jacobian = goal_error_and_jacobian(model, goal_after(objective, t), q)
    gap = error / model.reach
    jacobian = jacobian / model.reach
    return gap @ gap, gap @ jacobian, transposed(jacobian) @ jacobian


@inlined
def _expand_reaching(
    objective: Objective, q: Vector, dq: Vector, u: Vector, t: int, into: Expansion
) -> None:
    model = objective.model
    options = objective.options
    lx = into.x
    lxx = into.xx
    lu = into.u
    squared, slope, bend = _expanded_distance(objective, q, t)
    radius = options.arrival_radius**2.0
    stiffness = options.distance_weight / sqrt(squared + options.smoothing**2.0)
    stiffness += 2.0 * options.arrival_weight * radius / (squared + radius) ** 2.0
    speed = 2.0 * _speed_weight(options, t)
    spinning = 2.0 * options.spin_weight
    effort = 2.0 * options.effort_weight * view(options.per_torque) * view(options.per_torque)

    spin = chain.link_motion_transposed(model.chain, chain.link_motion(model.chain, dq))
    lx += join(stiffness * slope, speed * dq + spinning * spin)
    lu += effort * u
    n = len(q)
    curvature = stiffness * bend
    for i in range(n):
        for j in range(n):
            lxx[i, j] += curvature[i, j]
            lxx[n + i, n + j] += spinning * chain.link_motion_gram(model.chain, i, j)
        lxx[n + i, n + i] += speed
        into.uu[i, i] += effort[i]


@inlined
def after_coasting(objective: Objective, q: Vector, dq: Vector) -> Real:
    """√(d² + smoothing²) + speed_weight·|ω|², for plans of a step or two.

    In place of a horizon, d is taken after the arm has coasted for `coast` seconds.
    """
    model = objective.model
    options = objective.options
    ahead = q + options.coast * dq
    spin = chain.link_motion(model.chain, dq)
    squared = _squared_distance(objective, ahead, objective.goal)
    cost = sqrt(squared + options.smoothing**2.0) + options.speed_weight * (spin @ spin)
    return plus_obstacles(objective.now.obstacles, objective, ahead, dq, cost, _GENTLER)


@inlined
def _speed_weight(options: Record, t: int) -> float:
    return options.speed_weight + (options.final_speed_weight if t == options.horizon - 1 else 0.0)
