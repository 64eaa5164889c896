"""A user's cost: the summed squares of the residuals that a `Task` or `cost=f` returns."""

import math

import numpy as np

from agents.base import UsersCodeError
from agents.planning.objective import Objective, expand_penalty, penalty, target_after
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import spread, with_lane
from arm_envs.compiled.linalg import outer
from arm_envs.compiled.small import (
    assign,
    copy,
    empty,
    floats_like,
    halves,
    in_lane,
    join,
    largest,
    store,
    view,
    window,
    zeros_like,
)
from arm_envs.compiled.user_code import Frozen
from arm_envs.task import user_function
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import MAX_SPEED
from arm_envs.task.user_function import UserFunction

_NUDGE = 1e-6  # rad, rad/s and shares of the strongest motor
_RIDGE = 1e-9  # of the cost's scale, so that a torque that it ignores stays small
_SAMPLED_STEPS = 1000  # the most at which the scale is measured


def from_option(cost: Frozen, task: TaskDefinition) -> UserFunction:
    samples = user_function.sample_inputs(task.arm)
    if "orientation" in task.layout:
        samples = np.hstack([samples, np.full((len(samples), 4), 0.5)])
    return UserFunction("cost", cost, task.arm, samples, spread=True)


def fields(cost: UserFunction, task: TaskDefinition, steps: int) -> Record:
    """The options' field `residuals`.

    `scale` is how much the cost differs between likely states, at the step where that is most.
    Penalties are scaled by it. `fault` is room for the state at which the cost failed.
    """
    spreads = []
    for step in np.unique(np.linspace(1, steps, _SAMPLED_STEPS).round()):
        samples = cost.samples_at(step)[: 16 if steps == 1 else 5]
        costs = np.array([np.sum(cost(inputs) ** 2) for inputs in samples])
        spreads.append(np.median(costs - costs.min()))
    fault = np.zeros(cost.state_size + task.arm.dimensions + 4 * ("orientation" in task.layout))
    return record(function=cost.record, scale=max(spreads) or 1.0, fault=fault)[0]


@compiled
def summed_squares(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Vector, t: int, count: int
) -> Real:
    """With the penalty. Lanes that are alike share one call."""
    own = objective.options.residuals
    states = _state(objective, q, dq, u, last_u, t)
    last = floats_like(states)
    inputs = _inputs(objective, len(states), t)
    residuals = empty((own.function.size,))
    costs = spread(0.0)
    cost = 0.0
    for k in range(count if t < objective.now.progress.steps_left else 0):
        state = in_lane(states, k)
        if not k or (state - last) @ (state - last) != 0.0:
            cost = 0.0 if _evaluate(objective, state, inputs, residuals) else math.inf
            for i in range(len(residuals) if not cost else 0):
                cost += residuals[i] * residuals[i]
        costs = with_lane(costs, k, cost)
        assign(last, state)
    return costs + own.scale * penalty(objective, q, dq)


@compiled
def expand(
    objective: Objective, x: Vector, u: Vector, last_u: Vector | None, t: int, into: Expansion
) -> bool:
    """From the residuals' Jacobian by z = (x, u, last_u), by central differences.

    `last_u` is None for a cost that cannot see it.
    """
    model, options, now = objective[:3]
    own = options.residuals
    lx, lxx, lu, luu, lux, lp, lpp, lpu, lpx = into
    expand_penalty(objective, *halves(x), own.scale, into)
    for i in range(len(u)):
        luu[i, i] += _RIDGE * own.scale * view(options.per_torque)[i] ** 2
    if t >= now.progress.steps_left:
        return True
    z = join(x, u, u if last_u is None else last_u)
    varied = len(z) - len(u) if last_u is None else len(z)
    nudges = _NUDGE * join(zeros_like(x) + 1.0, zeros_like(x) + largest(model.max_torque))
    inputs = _inputs(objective, len(_state_at(objective, z, t)), t)
    residuals = empty((2 * varied + 1, own.function.size))
    for row in range(len(residuals)):
        point = copy(z)
        if row < 2 * varied:
            point[row // 2] += nudges[row // 2] * (1 - 2 * (row % 2))
        if not _evaluate(objective, _state_at(objective, point, t), inputs, residuals[row]):
            return True
    slope = zeros_like(z)
    by_x, by_torques = halves(slope)
    by_u, by_p = halves(by_torques)
    for k in range(own.function.size):
        for i in range(varied):
            slope[i] = (residuals[2 * i, k] - residuals[2 * i + 1, k]) / (2.0 * nudges[i])
        twice = 2.0 * residuals[-1, k]
        lx += twice * by_x
        lu += twice * by_u
        lxx += outer(2.0 * by_x, by_x)
        luu += outer(2.0 * by_u, by_u)
        lux += outer(2.0 * by_u, by_x)
        if last_u is not None:
            lp += twice * by_p
            lpp += outer(2.0 * by_p, by_p)
            lpu += outer(2.0 * by_p, by_u)
            lpx += outer(2.0 * by_p, by_x)
    return True


@inlined
def _state(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Vector, t: int
) -> Vector:
    step = objective.now.progress.step + t + 1.0
    return user_function.state_of(objective.model.chain, q, dq, u, last_u, step)


@inlined
def _state_at(objective: Objective, z: Vector, t: int) -> Vector:
    x, torques = halves(z)
    return _state(objective, *halves(x), *halves(torques), t)


@inlined
def _inputs(objective: Objective, room: int, t: int) -> Array:
    """So much room for a state, and after it the target, or else the `Task`'s goal."""
    goal = objective.now.progress.goal  # of which a built-in task has none
    target = target_after(objective, t)
    inputs = empty((room + max(len(target), len(goal)),))
    store(inputs, room, target)
    store(inputs, room, goal)
    return inputs


@inlined
def _evaluate(objective: Objective, state: Vector, inputs: Array, residuals: Array) -> bool:
    """Write the residuals. False for a rollout that has diverged, which the cost never sees."""
    own = objective.options.residuals
    dq = window(state, len(objective.now.q), objective.now.q)
    if not (state @ state < math.inf and largest(dq) < MAX_SPEED):
        return False
    store(inputs, 0, state)
    if not user_function.evaluate(own.function, inputs, residuals):
        assign(view(own.fault), window(inputs, 0, view(own.fault)))
        raise UsersCodeError
    return True
