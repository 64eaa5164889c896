"""The reach as an optimal control problem. With d the hand's distance in reaches, a step costs

    distance_weight·√(d² + smoothing²) + arrival_weight·d² / (d² + arrival_radius²)
    + speed_weight·|q̇|² + effort_weight·|action|²

The second term counts the steps spent away from the target, which makes the plan nearly
time-optimal. The last step adds final_speed_weight·|q̇|², and angles past the stops are
penalised steeply.
"""

from typing import NamedTuple

from agents.controllers.model import Model, simulate_lanes
from arm_envs.compiled.jit import Array, Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread, sqrt
from arm_envs.compiled.small import (
    clip,
    get_lane,
    halves,
    join,
    set_lane,
    transposed,
    view,
    zero_matrix,
)
from arm_envs.mechanics import kinematics
from arm_envs.mechanics.dynamics import on_lanes
from arm_envs.mechanics.sensitivity import split_derivatives, step_derivatives

_STOP_WEIGHT = 100.0  # 1/rad²


class Reach(NamedTuple):
    model: Model
    options: Record
    goal: Vector


@inlined
def step(reach: Reach, x: Vector, u: Vector) -> Vector:
    q, dq = halves(x)
    next_q, next_dq = simulate_lanes(reach.model, q, dq, u)
    return join(next_q, next_dq)


@compiled
def linearize(reach: Reach, stages: Array) -> None:
    """Eight stages at a time, one to a lane."""
    model, like, chain = reach.model, view(stages[0].state), on_lanes(reach.model.chain)
    one = zero_matrix(join(like, model.max_torque), like)
    for first in range(0, len(stages) - 1, WIDTH):
        count = lanes_for(len(stages) - 1 - first)
        x, u = spread(0.0) * view(stages[0].state), spread(0.0) * view(stages[0].control)
        for k in range(count):
            set_lane(x, k, view(stages[first + k].state))
            set_lane(u, k, view(stages[first + k].control))
        q, dq = halves(x)
        by_input = zero_matrix(join(x, u), x)
        step_derivatives(chain, q, dq, u, model.dt, model.substeps, by_input)
        for k in range(count):
            for z in range(len(by_input)):
                get_lane(by_input[z], k, one[z])
            split_derivatives(one, view(stages[first + k].A), view(stages[first + k].B))


@inlined
def _speed_weight(options: Record, is_last: bool) -> float:
    return options.speed_weight + (options.final_speed_weight if is_last else 0.0)


@inlined
def _past_stops(options: Record, q: Vector) -> Vector:
    return q - clip(q, view(options.lower_stops), view(options.upper_stops))


@inlined
def cost(reach: Reach, x: Vector, u: Vector, is_last: bool) -> Real:
    model, options, goal = reach
    q, dq = halves(x)
    gap = (kinematics.hand(model.chain.lengths, q) - goal) / model.reach
    spin = kinematics.to_links(dq)
    squared, action, past = gap @ gap, u * view(options.per_torque), _past_stops(options, q)
    return (
        options.distance_weight * sqrt(squared + options.smoothing**2.0)
        + options.arrival_weight * squared / (squared + options.arrival_radius**2.0)
        + _speed_weight(options, is_last) * (dq @ dq)
        + options.effort_weight * (action @ action)
        + _STOP_WEIGHT * (past @ past)
        + options.spin_weight * (spin @ spin)
    )


@inlined
def expand(
    reach: Reach,
    x: Vector,
    u: Vector,
    is_last: bool,
    lx: Vector,
    lxx: Matrix,
    lu: Vector,
    luu: Matrix,
) -> None:
    """The exact gradient, and a Gauss-Newton Hessian, which is never indefinite."""
    model, options, goal = reach
    q, dq = halves(x)
    hand, jacobian = kinematics.hand_and_jacobian(model.chain.lengths, q)
    gap, jacobian = (hand - goal) / model.reach, jacobian / model.reach
    squared, radius = gap @ gap, options.arrival_radius**2.0
    stiffness = options.distance_weight / sqrt(squared + options.smoothing**2.0)
    stiffness += 2.0 * options.arrival_weight * radius / (squared + radius) ** 2.0
    speed, past = 2.0 * _speed_weight(options, is_last), _past_stops(options, q)
    effort = 2.0 * options.effort_weight * view(options.per_torque) * view(options.per_torque)

    whip = 2.0 * options.spin_weight
    lx += join(
        stiffness * (gap @ jacobian) + 2.0 * _STOP_WEIGHT * past,
        speed * dq + whip * kinematics.sum_outward(kinematics.to_links(dq)),
    )
    lu += effort * u
    n, curvature = len(q), stiffness * (transposed(jacobian) @ jacobian)
    for i in range(n):
        for j in range(n):
            lxx[i, j] += curvature[i, j]
            lxx[n + i, n + j] += whip * (n - (i if i > j else j))
        lxx[i, i] += 2.0 * _STOP_WEIGHT if past[i] else 0.0
        lxx[n + i, n + i] += speed
        luu[i, i] += effort[i]
