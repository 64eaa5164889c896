"""A user's cost: the summed squares of the residuals that a `Task` or `cost=f` returns."""

import math
from typing import Any

import numpy as np

from agents.base import UsersCodeError
from agents.model_based.model import Progress
from agents.planning.objective import Objective, target_after
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import spread, with_lane
from arm_envs.compiled.small import (
    assign,
    empty,
    floats_like,
    get_lane,
    join,
    largest,
    store,
    view,
    window,
    zero_matrix,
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


def explain(cost: UserFunction, fault: Array, goals: Array | None) -> ValueError:
    """Why the cost failed. Under a `Task` that was at one of `goals`, and else at the target."""
    for goal in () if goals is None else goals:
        try:
            cost(fault := np.r_[fault[: cost.state_size], goal])
        except ValueError as error:
            return error
    return cost.explain(fault)


@compiled
def summed_squares(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Vector, t: int, count: int
) -> Real:
    """The cost in the first `count` lanes. Lanes that are alike share one call."""
    progress = objective.now.progress
    own = objective.options.residuals
    costs = spread(0.0)
    if not _counts(progress, t):
        return costs
    states = user_function.state_of(objective.model.chain, q, dq, u, last_u, _step(progress, t))
    state = floats_like(states)
    last = floats_like(states)
    cost = 0.0
    target = target_after(objective, t)
    inputs = _new_inputs(progress, state, target)
    residuals = empty((own.function.size,))
    for k in range(count):
        get_lane(states, k, state)
        if not k or (state - last) @ (state - last) != 0.0:
            cost = 0.0 if _evaluate(objective, state, target, inputs, residuals) else math.inf
            for i in range(len(residuals) if not cost else 0):
                cost += residuals[i] * residuals[i]
        costs = with_lane(costs, k, cost)
        assign(last, state)
    return costs


@compiled
def expand(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Any, t: int, into: Expansion
) -> None:
    """From the residuals' Jacobian by z = (q, q̇, u, last_u), by central differences.

    `last_u` is None, and no part of z, for a cost that cannot see it.
    """
    model = objective.model
    options = objective.options
    progress = objective.now.progress
    n = len(u)
    own = options.residuals
    x = join(q, dq)
    torques = _torques(u, last_u)
    for i in range(n):
        into.uu[i, i] += _RIDGE * own.scale * view(options.per_torque)[i] ** 2
    if not _counts(progress, t):
        return
    z = join(x, torques)
    target = target_after(objective, t)
    nudges = _NUDGE * join(zeros_like(x) + 1.0, zeros_like(torques) + largest(model.max_torque))
    inputs = _new_inputs(progress, _state_at(objective, z, u, t), target)
    residuals = empty((2 * len(z) + 1, own.function.size))
    for row in range(len(residuals)):
        point = 1.0 * z
        if row < 2 * len(z):
            point[row // 2] += nudges[row // 2] * (1 - 2 * (row % 2))
        if not _evaluate(
            objective, _state_at(objective, point, u, t), target, inputs, residuals[row]
        ):
            return
    gradient = zeros_like(z)
    hessian = zero_matrix(z, z)
    slope = zeros_like(z)
    for k in range(own.function.size):
        for i in range(len(z)):
            slope[i] = (residuals[2 * i, k] - residuals[2 * i + 1, k]) / (2.0 * nudges[i])
        gradient += 2.0 * residuals[2 * len(z), k] * slope
        for i in range(len(z)):
            hessian[i] += 2.0 * slope[i] * slope
    for i in range(2 * n):
        into.x[i] += gradient[i]
        into.xx[i] += window(hessian[i], 0, x)
    for i in range(n):
        into.u[i] += gradient[2 * n + i]
        into.uu[i] += window(hessian[2 * n + i], 2 * n, u)
        into.ux[i] += window(hessian[2 * n + i], 0, x)
    for i in range(len(z) - 3 * n):
        into.p[i] += gradient[3 * n + i]
        into.px[i] += window(hessian[3 * n + i], 0, x)
        into.pu[i] += window(hessian[3 * n + i], 2 * n, u)
        into.pp[i] += window(hessian[3 * n + i], 3 * n, u)


@inlined
def _torques(u: Vector, last_u: Vector | None) -> Vector:
    return u if last_u is None else join(u, last_u)


@inlined
def _state_at(objective: Objective, z: Vector, like: Vector, t: int) -> Vector:
    q = window(z, 0, like)
    dq = window(z, len(like), like)
    u = window(z, 2 * len(like), like)
    last_u = window(z, len(z) - len(like), like)
    step = _step(objective.now.progress, t)
    return user_function.state_of(objective.model.chain, q, dq, u, last_u, step)


@inlined
def _counts(progress: Progress | None, t: int) -> bool:
    """Whether step t of the plan lies within the episode."""
    return True if progress is None else t < progress.steps_left


@inlined
def _step(progress: Progress | None, t: int) -> float:
    return 0.0 if progress is None else progress.step + t + 1.0


@inlined
def _new_inputs(progress: Progress | None, state: Vector, target: Vector) -> Array:
    return empty((len(state) + (len(target) if progress is None else len(progress.goal)),))


@inlined
def _store_goal(progress: Progress | None, target: Vector, inputs: Array, start: int) -> None:
    if progress is None:
        store(inputs, start, target)
    else:
        for i in range(len(progress.goal)):
            inputs[start + i] = progress.goal[i]


@inlined
def _evaluate(
    objective: Objective, state: Vector, target: Vector, inputs: Array, residuals: Array
) -> bool:
    """Write the residuals. False for a rollout that has diverged, which the cost never sees."""
    own = objective.options.residuals
    dq = window(state, len(objective.now.q), objective.now.q)
    if not (state @ state < math.inf and largest(dq) < MAX_SPEED):
        return False
    store(inputs, 0, state)
    _store_goal(objective.now.progress, target, inputs, len(state))
    if not user_function.evaluate(own.function, inputs, residuals):
        assign(view(own.fault), join(state, target))
        raise UsersCodeError
    return True
