"""A plan is a set-point r for each step. As far as its motors allow, the arm follows it with

    q̈ = rate²·(r - q) - 2·rate·q̇

A variation moves each link's set-points by a spline through a few knots, so it is smooth.
"""

import math
from typing import NamedTuple

from agents.model_based import progress, speed_limits
from agents.model_based.goal import LONG_CHAIN, limit_speed
from agents.model_based.model import overcoming, stride
from agents.model_based.saturation import saturate_by_scaling
from agents.planning import cost as costs
from agents.planning.objective import Objective
from arm_envs.compiled.jit import Array, Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread
from arm_envs.compiled.linalg import factor, solve
from arm_envs.compiled.small import (
    assign,
    get_lane,
    join,
    load,
    load_rows,
    store_rows,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics

_MIDDLE = 0.5  # of a step: a torque that is held should suit the pose there


class Rollouts(NamedTuple):
    objective: Objective
    plan: Array  # the set-points, one after the other
    carry: Array  # likewise: what a target that moves adds to q̈


@compiled
def simulate(rollouts: Rollouts, changes: Array, values: Array) -> None:
    """The cost of the plan under each row of `changes`, eight at a time."""
    objective, now = rollouts.objective, rollouts.objective.now
    for first in range(0, len(changes), WIDTH):
        rows, cost = lanes_for(len(changes) - first), spread(0.0)
        q, dq = spread(now.q), spread(now.dq)
        inertia, last_u = zero_matrix(q, q), progress.last_command_on_lanes(now.progress, q)
        for t in range(progress.horizon(now.progress, objective.options.horizon)):
            moved = variation(objective, changes, first, rows, t, now.q)
            torque = _torque(rollouts, t, moved, q, dq, inertia, _MIDDLE)[0]
            q, dq = stride(objective.model, objective.options, q, dq, torque)
            cost += costs.step_cost(objective, q, dq, torque, last_u, t, rows)
            assign(last_u, torque)
        store_rows(values, first, rows, 0, join(cost))


@inlined
def variation(
    objective: Objective, changes: Array, first: int, rows: int, t: int, like: Vector
) -> Vector:
    """At step t, on lanes. The knots are denser near the present, where the plan acts."""
    options = objective.options
    place = (options.knots - 1) * math.sqrt(t / (options.horizon - 1))
    knot = min(int(place), options.knots - 2)
    share = (place - knot) * (place - knot) * (3.0 - 2.0 * (place - knot))
    before = load_rows(changes, first, rows, knot * len(like), like)
    after = load_rows(changes, first, rows, (knot + 1) * len(like), like)
    return chains.joint_motion(objective.model.chain, before + share * (after - before))


@compiled
def _torque(
    rollouts: Rollouts, t: int, moved: Vector, q: Vector, dq: Vector, inertia: Matrix, lead: float
) -> tuple[Vector, Vector]:
    """What the motors give, and what was wanted of them. It is worked out `lead` steps ahead."""
    (model, options, now, _, _, _, _), plan, carry = rollouts
    chain, point = dynamics.on_lanes(model.chain), load(plan, t * len(q), now.q) + moved
    error = point - q
    near = (
        limit_speed(model, error, options.max_speed, options.rate) if len(q) > LONG_CHAIN else error
    )
    ddq = options.rate * (options.rate * near - 2.0 * dq) + load(carry, t * len(q), now.q)
    unbounded, ddq = ddq, speed_limits.bounded(model.speed_limit, dq, ddq, options.stride)
    bias = dynamics.mass_and_bias(chain, q + lead * options.stride * dq, dq, inertia)
    bias += overcoming(model.resistance, dq, dq + options.stride * ddq)
    for i in range(len(q)):
        inertia[i, i] += 0.55 * options.stride * chain.damping[i]
    push = inertia @ ddq
    wanted = bias + push + inertia @ (error - near) * options.rate**2 + inertia @ (unbounded - ddq)
    return saturate_by_scaling(bias, push, now.lower, now.upper), wanted


@inlined
def first_torque(rollouts: Rollouts) -> Vector:
    now = rollouts.objective.now
    q, torque = spread(now.q), zeros_like(now.q)
    # `discretization` allows for the motion within the step. Twice would destabilise a long chain.
    lead = 0.0 if rollouts.objective.options.sampled else _MIDDLE
    first = _torque(rollouts, 0, zeros_like(q), q, spread(now.dq), zero_matrix(q, q), lead)[0]
    get_lane(first, 0, torque)
    return torque


@inlined
def unwind(rollouts: Rollouts) -> None:
    """Draw each set-point in to where it asks for just what the motors give.

    That changes no torque. But far beyond it, no variation would change one either.
    """
    objective, now = rollouts.objective, rollouts.objective.now
    q, dq = spread(now.q), spread(now.dq)
    inertia = zero_matrix(q, q)
    for t in range(objective.options.horizon):
        torque, wanted = _torque(rollouts, t, zeros_like(q), q, dq, inertia, _MIDDLE)
        factor(inertia)
        point = window(rollouts.plan, t * len(q), now.q)
        get_lane(point + solve(inertia, torque - wanted) / objective.options.rate**2, 0, point)
        q, dq = stride(objective.model, objective.options, q, dq, torque)
