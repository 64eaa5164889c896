"""Calling a user's cost by its address, so that a new cost compiles no planner again.

`own` is the record that `cost_function.fields` makes.
"""

import math

from agents.base import UsersCodeError
from arm_envs.compiled.addresses import call_at
from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import spread, with_lane
from arm_envs.compiled.small import assign, empty, get_lane, store, view, zeros_like
from arm_envs.task.observation import MAX_SPEED


@compiled
def evaluate(own: Record, given: Vector, inputs: Array, residuals: Array) -> bool:
    """Write the residuals for q, q̇, u, hand and target. False for a rollout that has diverged."""
    if not _is_bounded(given):
        return False
    store(inputs, 0, given)
    fine = call_at(own.address, inputs, residuals) == len(residuals)
    for i in range(len(residuals)):
        fine &= abs(residuals[i]) < math.inf
    if not fine:
        assign(view(own.fault), given)
        raise UsersCodeError
    return True


@inlined
def _is_bounded(given: Vector) -> bool:
    n, tame = (len(given) - 4) // 3, given @ given < math.inf
    for i in range(n, 2 * n):
        tame &= abs(given[i]) < MAX_SPEED
    return tame


@compiled
def summed_squares(own: Record, given: Vector, count: int) -> Real:
    """The cost in the first `count` lanes. Lanes that are alike share one call."""
    inputs, residuals = empty((len(given),)), empty((own.size,))
    costs, one, last, cost = (
        spread(0.0),
        zeros_like(view(own.fault)),
        zeros_like(view(own.fault)),
        0.0,
    )
    for k in range(count):
        get_lane(given, k, one)
        if not k or (one - last) @ (one - last) != 0.0:
            cost = 0.0 if evaluate(own, one, inputs, residuals) else math.inf
            for i in range(len(residuals) if not cost else 0):
                cost += residuals[i] * residuals[i]
        costs = with_lane(costs, k, cost)
        assign(last, one)
    return costs
