"""What `apg` differentiates on a task with its own cost: the observation and that cost.

Both are functions of z = (q, q̇, u, last_u). A user's functions have no derivatives, so these come
from forward differences. A row of `states` holds z, the step and the goal.
"""

import math
from typing import Any

import numpy as np
import torch

from arm_envs.compiled.jit import ALL_WELL, Array, Record, Vector, inlined, kernel, record
from arm_envs.compiled.small import empty, join, largest, load, store, view, zeros_like
from arm_envs.mechanics import dynamics
from arm_envs.task import user_function
from arm_envs.task.observation import encode_joints
from benchmarks.train.gradient_limit import limit_rows

_DIFFERENCE_STEP = 1e-7  # in rad, in rad/s, and as a share of the largest torque limit
_SCALE_DECAY = 0.9  # of the running mean of the cost, at each update


class ResidualObjective:
    """Its outputs are the observation, and then the summed squares of the step's residuals."""

    def __init__(self, task: Any) -> None:
        self._arm, self.input_size, self._scale = task.arm, task.layout.size, 0.0
        observe = task.functions["observe"] if "custom" in task.layout else None
        self._functions = [each for each in (task.cost, observe) if each]
        self._settings = record(
            arm=task.arm.record[0],
            cost=task.cost.record,
            observe=observe.record if observe else record(address=0, size=0)[0],
            state_size=task.cost.state_size,
        )

    def outputs(
        self, env: Any, observations: Array, active: Array, x: Any, u: Any, last_u: Any
    ) -> tuple[Any, Any]:
        """The values come from `env`, in float64. The tensors only carry the gradient."""
        fields = map(env.simulation.get, ("q", "dq", "u", "last_u", "steps"))
        states = np.column_stack([*fields, env.definition.goal(env.simulation, slice(None))])
        return _Outputs.apply(x, u, last_u, self, states, active, observations)  # type: ignore[no-any-return]

    def loss(self, env: Any, outputs: Any, actions: Any, active: Any) -> Any:
        """The cost over its running mean, so that its units do not matter."""
        cost = outputs[..., -1].sum(0).mean()  # it is zero where an episode is not active
        self._scale = _SCALE_DECAY * (self._scale or cost.item()) + (1 - _SCALE_DECAY) * cost.item()
        return cost / (self._scale or 1.0)

    def run(self, function: Any, states: Array, *arguments: Array) -> None:
        """Call one of the kernels, and explain any failure of the user's functions."""
        if (row := function(self._settings, states, *arguments)) == ALL_WELL:
            return
        z, step_and_goal = np.split(states[row], [4 * self._arm.n_links])
        inputs = user_function.inputs_of(self._arm, *z.reshape(4, -1), step_and_goal)
        for each in self._functions:
            each(inputs)  # in Python, where it raises an error that names its line
        raise self._functions[0].explain(inputs)


@inlined
def _call(settings: Record, function: Record, state: Array, inputs: Array, results: Array) -> bool:
    """Call a user's function on a row of `states`. False if it failed."""
    like = view(settings.arm.max_torque)
    n = len(like)
    q, dq = load(state, 0, like), load(state, n, like)
    u, last_u = load(state, 2 * n, like), load(state, 3 * n, like)
    chain = dynamics.nominal_chain(settings.arm)
    store(inputs, 0, user_function.state_of(chain, q, dq, u, last_u, state[4 * n]))
    for i in range(len(inputs) - settings.state_size):
        inputs[settings.state_size + i] = state[4 * n + 1 + i]
    return user_function.evaluate(function, inputs, results)


@inlined
def _cost(settings: Record, state: Array, inputs: Array, results: Array) -> float:
    """NaN if the user's function failed."""
    if not _call(settings, settings.cost, state, inputs, results):
        return math.nan
    cost = 0.0
    for i in range(settings.cost.size):
        cost += results[i] * results[i]
    return cost


@inlined
def _weighted_outputs(
    settings: Record, state: Array, weights: Array, inputs: Array, results: Array
) -> float:
    """weights · outputs, less any terms that do not depend on z. NaN if a function failed."""
    total = weights[len(weights) - 1] * _cost(settings, state, inputs, results)
    if not settings.observe.address:
        lengths = view(settings.arm.lengths)
        q, dq = load(state, 0, lengths), load(state, len(lengths), lengths)
        joints, hand = encode_joints(settings.arm, q, dq)
        return total + join(joints, hand) @ load(weights, 0, join(joints, hand))  # type: ignore[no-any-return]
    if not _call(settings, settings.observe, state, inputs, results):
        return math.nan
    for i in range(settings.observe.size):
        total += weights[i] * results[i]
    return total  # type: ignore[no-any-return]


@inlined
def _work_arrays(settings: Record, states: Array) -> tuple[Array, Array]:
    """Room for the inputs and the results of a user's function."""
    goal_size = states.shape[1] - len(_difference_steps(settings)) - 1
    results = empty((max(settings.cost.size, settings.observe.size),))
    return empty((settings.state_size + goal_size,)), results


@inlined
def _difference_steps(settings: Record) -> Vector:
    limits = view(settings.arm.max_torque)
    ones = zeros_like(limits) + 1.0
    return _DIFFERENCE_STEP * join(ones, ones, largest(limits) * ones, largest(limits) * ones)


@kernel
def _forward(settings: Array, states: Array, active: Array, costs: Array) -> int:
    inputs, results = _work_arrays(settings[0], states)
    for row in range(len(states)):
        if active[row]:
            costs[row] = _cost(settings[0], states[row], inputs, results)
            if math.isnan(costs[row]):
                return row
    return ALL_WELL


@kernel
def _backward(settings: Array, states: Array, active: Array, by_output: Array, by_z: Array) -> int:
    """Add to `by_z` the gradient that comes through the outputs.

    If a function fails, the row that is returned holds the state at which it did.
    """
    inputs, results = _work_arrays(settings[0], states)
    steps = _difference_steps(settings[0])
    for row in range(len(states)):
        state, centre = states[row], 0.0
        for i in range(-1, len(steps) if active[row] else -1):  # first with no entry moved
            before = state[i]
            state[i] += steps[i] if i >= 0 else 0.0
            value = _weighted_outputs(settings[0], state, by_output[row], inputs, results)
            if math.isnan(value):
                return row
            state[i] = before
            if i < 0:
                centre = value
            else:
                by_z[row, i] += (value - centre) / steps[i]
    return ALL_WELL


class _Outputs(torch.autograd.Function):  # type: ignore[misc]
    """x = (q, q̇) passes through unchanged, so that `backward` can limit its whole gradient."""

    @staticmethod
    def forward(context: Any, x: Any, u: Any, last_u: Any, *constants: Any) -> Any:
        objective, states, active, observations = context.constants = constants
        objective.run(_forward, states, active, costs := np.zeros(len(x)))
        outputs = np.concatenate([observations, costs[:, None]], axis=1, dtype=np.float32)
        return x.view_as(x), torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, by_x: Any, by_output: Any) -> Any:
        objective, states, active, _ = context.constants
        by_state = by_x.numpy().astype(float)
        by_z = np.concatenate([by_state, np.zeros_like(by_state)], axis=1)
        weights = np.nan_to_num(by_output.numpy()).astype(float, order="C")
        objective.run(_backward, states, active, weights, by_z)
        by_x, by_u = torch.from_numpy(limit_rows(by_z, by_state.shape[1])).float().chunk(2, 1)
        return by_x, *by_u.chunk(2, 1), None, None, None, None
