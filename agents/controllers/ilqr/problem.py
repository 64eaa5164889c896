"""A task as an optimal control problem: the step, the cost, and their derivatives."""

from typing import Any

from agents.model_based.model import overcoming, simulate_lanes
from agents.planning import cost as costs
from agents.planning.objective import Objective
from agents.solvers.ilqr import Expansion, Problem
from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    get_lane,
    halves,
    join,
    set_lane,
    view,
    zero_matrix,
)
from arm_envs.mechanics import friction_and_limits
from arm_envs.mechanics.dynamics import on_lanes
from arm_envs.mechanics.sensitivity import split_derivatives, step_derivatives


@inlined
def step(objective: Objective, x: Vector, u: Vector) -> Vector:
    q, dq = halves(x)
    next_q, next_dq = simulate_lanes(objective.model, q, dq, u)
    return join(next_q, next_dq)


@compiled
def replay(arm: Record, problem: Problem, stages: Array) -> None:
    """Follow the plan by its gains on the arm with its joint limits, and keep the result."""
    model = problem.data.model
    planned = copy(view(stages[0].state))
    chain = on_lanes(model.chain)
    constraints = friction_and_limits.constraints_of(arm, 0.0)
    for t in range(len(stages) - 1):
        x = view(stages[t].state)
        u = view(stages[t].control)
        after = view(stages[t + 1].state)
        assign(u, clip(u + view(stages[t].gain) @ (x - planned), problem.lower, problem.upper))
        assign(planned, after)
        q, dq = halves(x)
        next_q, next_dq = friction_and_limits.step(
            chain, constraints, spread(q), spread(dq), spread(u), model.dt, model.substeps
        )
        get_lane(join(next_q, next_dq), 0, after)


@compiled
def linearize(objective: Objective, stages: Array) -> None:
    """Eight stages at a time, one to a lane.

    Dry friction counts as a constant torque. A joint that sticks has no true derivative by its
    torque, and so would never be freed.
    """
    model = objective.model
    like = view(stages[0].state)
    chain = on_lanes(objective.model.chain)
    one = zero_matrix(join(like, model.max_torque), like)
    for first in range(0, len(stages) - 1, WIDTH):
        count = lanes_for(len(stages) - 1 - first)
        x = spread(0.0) * view(stages[0].state)
        u = spread(0.0) * view(stages[0].control)
        for k in range(count):
            set_lane(x, k, view(stages[first + k].state))
            dq = halves(view(stages[first + k].state))[1]
            next_dq = halves(view(stages[first + k + 1].state))[1]
            set_lane(
                u, k, view(stages[first + k].control) - overcoming(model.resistance, dq, next_dq)
            )
        q, speeds = halves(x)
        by_input = zero_matrix(join(x, u), x)
        step_derivatives(chain, q, speeds, u, model.dt, model.substeps, by_input)
        for k in range(count):
            for z in range(len(by_input)):
                get_lane(by_input[z], k, one[z])
            split_derivatives(one, view(stages[first + k].A), view(stages[first + k].B))


@inlined
def cost(objective: Objective, x: Vector, u: Vector, last_u: Vector, t: int) -> Real:
    q, dq = halves(x)
    return costs.step_cost(objective, q, dq, u, last_u, t, WIDTH)


@inlined
def expand(
    objective: Objective, x: Vector, u: Vector, last_u: Any, t: int, into: Expansion
) -> bool:
    q, dq = halves(x)
    return costs.expand(objective, q, dq, u, last_u, t, into)
