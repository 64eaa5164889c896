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

from collections.abc import Callable
from typing import Any, NamedTuple

from agents.model_based.model import Model, steps_within_episode, stride
from agents.planning import residuals
from agents.planning.objective import Objective, crowding, expand_penalty, goal_after, penalty
from agents.solvers.ilqr import Expansion, on_lanes_or
from arm_envs.compiled.jit import (
    Array,
    Matrix,
    Real,
    Record,
    Vector,
    compiled,
    has_field,
    inlined,
    overloaded,
)
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread, sqrt
from arm_envs.compiled.small import (
    assign,
    halves,
    join,
    store_rows,
    transposed,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import chain, goals

_GENTLER = 0.005  # of the obstacles' penalty, which is too steep for a planner with no lookahead


class Rollouts(NamedTuple):
    """A family of plans, each of which is a row of parameters θ."""

    objective: Objective
    steps: int
    # (rollouts, thetas, first, count, t, q, dq): step t's torque under `count` rows, one to a lane.
    torque: Callable[..., Vector]
    data: Any  # whatever else that reads


@compiled
def costs(rollouts: Rollouts, thetas: Array, values: Array) -> None:
    """Simulate and score each row of `thetas`, eight at a time."""
    objective = rollouts.objective
    model, options, now = objective[:3]
    for first in range(0, len(thetas), WIDTH):
        count = lanes_for(len(thetas) - first)
        q = spread(now.q)
        dq = spread(now.dq)
        cost = spread(0.0)
        weight = options.first_weight
        last_u = on_lanes_or(now.progress.last_u, q)
        for t in range(steps_within_episode(now.progress, rollouts.steps)):
            torque = rollouts.torque(rollouts, thetas, first, count, t, q, dq)
            q, dq = stride(model, options, q, dq, torque)
            cost += weight * step_cost(objective, q, dq, torque, last_u, t, count)
            weight *= options.step_weight
            assign(last_u, torque)
        store_rows(values, first, count, 0, join(cost))


@inlined
def _reaching_cost(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Vector, t: int, count: int
) -> Real:
    model, options = objective[:2]
    squared = _squared_distance(objective, q, goal_after(objective, t))
    spin = chain.link_motion(model.chain, dq)
    action = u * view(options.per_torque)
    return (
        options.distance_weight * sqrt(squared + options.smoothing**2.0)
        + options.arrival_weight * squared / (squared + options.arrival_radius**2.0)
        + _speed_weight(options, t) * (dq @ dq)
        + options.effort_weight * (action @ action)
        + options.spin_weight * (spin @ spin)
        + penalty(objective, q, dq)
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
        gram = _link_gram(model, q) * (0.5 / len(q))
        return turn @ (gram @ turn), gram @ turn, gram
    error, jacobian = goals.error_and_jacobian(goal_after(objective, t), model.chain, q)
    gap = error / model.reach
    jacobian = jacobian / model.reach
    return gap @ gap, gap @ jacobian, transposed(jacobian) @ jacobian


@inlined
def _expand_reaching(
    objective: Objective, x: Vector, u: Vector, last_u: Vector | None, t: int, into: Expansion
) -> bool:
    model, options = objective[:2]
    q, dq = halves(x)
    lx, lxx, lu = into[:3]
    squared, slope, bend = _expanded_distance(objective, q, t)
    radius = options.arrival_radius**2.0
    stiffness = options.distance_weight / sqrt(squared + options.smoothing**2.0)
    stiffness += 2.0 * options.arrival_weight * radius / (squared + radius) ** 2.0
    speed = 2.0 * _speed_weight(options, t)
    spinning = 2.0 * options.spin_weight * _link_gram(model, q)
    effort = 2.0 * options.effort_weight * view(options.per_torque) * view(options.per_torque)

    lx += join(stiffness * slope, speed * dq + spinning @ dq)
    lu += effort * u
    n = len(q)
    for i in range(n):
        lxx[i] += join(stiffness * bend[i], zeros_like(q))
        lxx[n + i] += join(zeros_like(q), spinning[i])
        lxx[n + i, n + i] += speed
        into.uu[i, i] += effort[i]
    expand_penalty(objective, q, dq, 1.0, into)
    return False


@inlined
def _link_gram(model: Model, like: Vector) -> Matrix:
    """G, for which the links' turns have the squared length Δqᵀ·G·Δq."""
    gram = zero_matrix(like, like)
    for i in range(len(like)):
        for j in range(len(like)):
            gram[i, j] = chain.link_motion_gram(model.chain, i, j)
    return gram


@inlined
def _after_coasting(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Vector, t: int, count: int
) -> Real:
    """√(d² + smoothing²) + speed_weight·|ω|², for plans of a step or two.

    In place of a horizon, d is taken after the arm has coasted for `coast` seconds.
    """
    model, options = objective[:2]
    ahead = q + options.coast * dq
    spin = chain.link_motion(model.chain, dq)
    squared = _squared_distance(objective, ahead, objective.goal)
    cost = sqrt(squared + options.smoothing**2.0) + options.speed_weight * (spin @ spin)
    return cost + _GENTLER * crowding(objective, ahead, dq)


@inlined
def _speed_weight(options: Record, t: int) -> float:
    return options.speed_weight + (options.final_speed_weight if t == options.horizon - 1 else 0.0)


def _has_option(name: str) -> Callable[[Objective], bool]:
    return lambda objective: has_field(name)(objective[1])


# (objective, q, dq, u, last_u, t, count): the cost of the torque u in step t and of the state after
# it, in the first `count` SIMD lanes.
step_cost = overloaded(
    _has_option("residuals"),
    residuals.summed_squares,
    overloaded(_has_option("coasting"), _after_coasting, _reaching_cost),
)
# (objective, x, u, last_u, t, into): add its gradient, and a Gauss-Newton Hessian, which is never
# indefinite. Returns whether that has terms which mix the state and the torque.
expand = overloaded(_has_option("residuals"), residuals.expand, _expand_reaching)
