"""What `apg` differentiates besides the step: the policy's inputs, and a cost.

An objective's `outputs` gives, after each step, those inputs and then whatever else `loss` needs.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.learned import features
from agents.model_based.scales import scales_of
from arm_envs.compiled.jit import ALL_WELL, Array, Record, Vector, inlined, kernel, record
from arm_envs.compiled.lanes import WIDTH, dual, lanes_for, slope_of, spread
from arm_envs.compiled.small import (
    assign,
    empty,
    floats_like,
    halves,
    join,
    largest,
    load,
    load_rows,
    optional,
    store,
    store_rows,
    view,
    window,
    zeros_like,
)
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.mechanics import dynamics
from arm_envs.task import user_function
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import encode, encode_joints
from benchmarks.train.learning import solution_penalty, solutions
from benchmarks.train.recipes import APG

MAX_RATIO = 5.0  # the largest norm of one arm's gradient, as a multiple of the batch's median
_DIFFERENCE_STEP = 1e-7  # in rad, in rad/s, and as a share of the largest torque limit
_AT_REST = 0.003  # of the pace
_SCALE_DECAY = 0.9  # of the running mean of the cost, at each update


def limit_rows(gradient: Array, state_size: int) -> Array:
    """Scale down, in place, the rows whose first `state_size` entries have too large a norm.

    So a chaotic or singular arm cannot dominate the batch. Rows of zeros, such as those of
    episodes that have ended, do not count toward the median.
    """
    by_state = gradient[:, :state_size]
    norms = np.sqrt(np.einsum("ij,ij->i", by_state, by_state))
    if len(nonzero := np.sort(norms[norms != 0])):
        limit = MAX_RATIO * nonzero[len(nonzero) // 2]
        gradient *= (limit / np.maximum(norms, limit))[:, None]
    return np.nan_to_num(gradient, copy=False)


class TargetObjective:
    """For a task with a target, under the recipe's cost.

    Its outputs are the policy's inputs, and then a pose's error or the links' clearances.
    """

    def __init__(self, task: TaskDefinition, dt: float, recipe: APG) -> None:
        self._arm = task.arm
        self._layout = task.layout
        self._recipe = recipe
        self._settings = features.settings_for(task, dt)
        self._pace = scales_of(task.arm, dt).pace
        self.input_size = features.input_size(task.layout, True)
        # Parts of the observation that have no features. The policy sees them as constants.
        self._constant = slice(task.layout["error"].stop, features.raw_size(task.layout))
        part = features.replaced_part(task.layout)
        clearances = task.layout.parts[part][0] * task.arm.n_links if part == "circles" else 0
        self._is_pose = part == "orientation"
        self._kernel_size = self.input_size - (self._constant.stop - self._constant.start)
        self._kernel_size += 6 if self._is_pose else clearances

    def outputs(
        self,
        env: ReachVectorEnv,
        observations: Array,
        active: Array,
        x: Tensor,
        u: Tensor,
        last_u: Tensor,
    ) -> tuple[Tensor, Tensor]:
        x, outputs = _TargetOutputs.apply(x, self._settings, observations, self._kernel_size)
        if (start := self._constant.start) < self._constant.stop:
            constants = torch.from_numpy(observations[:, self._constant])
            outputs = torch.cat([outputs[:, :start], constants, outputs[:, start:]], 1)
        return x, outputs

    def loss(self, env: ReachVectorEnv, outputs: Tensor, actions: Tensor, active: Tensor) -> Tensor:
        """The mean of the cost that `recipes.APG` describes."""
        recipe = self._recipe
        arm = self._arm
        layout = self._layout
        more = outputs[..., self.input_size :] / arm.reach
        error = more if self._is_pose else outputs[..., layout["error"]] / arm.reach
        distance = (error.square().sum(-1) + recipe.smoothing**2).sqrt()
        speed = (outputs[..., layout["dq"]] / self._pace).square().sum(-1)
        chatter = actions.diff(dim=0, prepend=actions[:1]).square().sum(-1)
        motion = recipe.speed_weight * speed + recipe.chatter_weight * chatter
        motion += recipe.rest_weight * (speed + _AT_REST**2).sqrt()
        intrusion = (recipe.margin - (more[..., :0] if self._is_pose else more)).relu()
        costs = (
            distance
            + recipe.log_weight * torch.log1p(distance / recipe.log_radius)
            + motion * torch.exp(-distance.detach() / recipe.speed_radius)
            + recipe.effort_weight * actions.square().sum(-1)
            + recipe.clearance_weight * intrusion.square().sum(-1)
        )
        if recipe.solution_weight:
            q = outputs[..., layout["q"]]
            costs += recipe.solution_weight * solution_penalty(q, torch.Tensor(solutions(env)))
        return (costs * active).mean()


@inlined
def _outputs_at(settings: Record, x: Vector, observations: Array, first: int, count: int) -> Vector:
    """For the states x = (q, q̇) of `count` rows from `first` on, one to a lane."""
    arm = settings.arm
    q, dq = halves(x)
    like = view(settings.source.like)
    point = settings.layout.target
    target = load_rows(observations, first, count, point.start, view(point.like))
    source = spread(like)
    assign(
        window(source, 0, join(like)),
        load_rows(observations, first, count, settings.source.start, join(like)),
    )
    start = encode(arm, q, dq, target)[0]
    inputs = join(start, features.features(settings, q, dq, target, source))
    obstacles = optional(settings, "circles")
    orientation = optional(settings, "orientation")
    return features.with_cost_terms(obstacles, orientation, arm, q, target, source, inputs)


@kernel
def _target_forward(settings: Array, states: Array, observations: Array, outputs: Array) -> None:
    like = join(view(settings[0].arm.lengths), view(settings[0].arm.lengths))
    for first in range(0, len(states), WIDTH):
        count = lanes_for(len(states) - first)
        x = load_rows(states, first, count, 0, like)
        values = _outputs_at(settings[0], x, observations, first, count)
        store_rows(outputs, first, count, 0, values)


@kernel
def _target_backward(
    settings: Array, states: Array, observations: Array, by_output: Array, by_state: Array
) -> None:
    """Add to `by_state` the gradient that comes through the outputs, by dual numbers."""
    like = join(view(settings[0].arm.lengths), view(settings[0].arm.lengths))
    for first in range(0, len(states), WIDTH):
        count = lanes_for(len(states) - first)
        x = load_rows(states, first, count, 0, like)
        output_shape = floats_like(_outputs_at(settings[0], x, observations, first, count))
        weights = load_rows(by_output, first, count, 0, output_shape)
        gradient = load_rows(by_state, first, count, 0, like)
        for i in range(len(x)):
            perturbed = x + dual(0.0, 0.0)
            perturbed[i] += dual(0.0, 1.0)
            gradient[i] += slope_of(
                _outputs_at(settings[0], perturbed, observations, first, count) @ weights
            )
        store_rows(by_state, first, count, 0, gradient)


class _TargetOutputs(torch.autograd.Function):  # type: ignore[misc]
    """x passes through unchanged, so that `backward` can limit its whole gradient."""

    @staticmethod
    def forward(context: Any, x: Tensor, settings: Array, observations: Array, size: int) -> Any:
        context.arguments = settings, x.numpy(force=True), observations
        _target_forward(*context.arguments, outputs := np.empty((len(x), size), np.float32))
        return x.view_as(x), torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, by_x: Tensor, by_output: Tensor) -> Any:
        gradient = by_x.numpy().copy()
        _target_backward(*context.arguments, np.ascontiguousarray(by_output.numpy()), gradient)
        return torch.from_numpy(limit_rows(gradient, gradient.shape[1])), None, None, None


class ResidualObjective:
    """For a task with its own cost. Its outputs are the observation, and then the step's cost.

    Both are functions of z = (q, q̇, u, last_u). A user's functions have no derivatives, so these
    come from forward differences. A row of `states` holds z, the step and the goal.
    """

    def __init__(self, task: Any) -> None:
        self._arm = task.arm
        self.input_size = task.layout.size
        self._scale = 0.0
        observe = task.functions["observe"] if "custom" in task.layout else None
        self._functions = [each for each in (task.cost, observe) if each]
        self._settings = record(
            arm=task.arm.record[0],
            cost=task.cost.record,
            observe=observe.record if observe else record(address=0, size=0)[0],
            state_size=task.cost.state_size,
        )

    def outputs(
        self,
        env: Any,
        observations: Array,
        active: Array,
        x: Tensor,
        u: Tensor,
        last_u: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The values come from `env`, in float64. The tensors only carry the gradient."""
        fields = map(env.simulation.get, ("q", "dq", "u", "last_u", "steps"))
        states = np.column_stack([*fields, env.definition.goal(env.simulation, None, ago=1)])
        return _ResidualOutputs.apply(x, u, last_u, self, states, active, observations)  # type: ignore[no-any-return]

    def loss(self, env: ReachVectorEnv, outputs: Tensor, actions: Tensor, active: Tensor) -> Tensor:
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
    q = load(state, 0, like)
    dq = load(state, n, like)
    u = load(state, 2 * n, like)
    last_u = load(state, 3 * n, like)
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
        q = load(state, 0, lengths)
        dq = load(state, len(lengths), lengths)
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
def _residual_forward(settings: Array, states: Array, active: Array, costs: Array) -> int:
    inputs, results = _work_arrays(settings[0], states)
    for row in range(len(states)):
        if active[row]:
            costs[row] = _cost(settings[0], states[row], inputs, results)
            if math.isnan(costs[row]):
                return row
    return ALL_WELL


@kernel
def _residual_backward(
    settings: Array, states: Array, active: Array, by_output: Array, by_z: Array
) -> int:
    """Add to `by_z` the gradient that comes through the outputs.

    If a function fails, the row that is returned holds the state at which it did.
    """
    inputs, results = _work_arrays(settings[0], states)
    steps = _difference_steps(settings[0])
    for row in range(len(states)):
        state = states[row]
        centre = 0.0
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


class _ResidualOutputs(torch.autograd.Function):  # type: ignore[misc]
    """x = (q, q̇) passes through unchanged, so that `backward` can limit its whole gradient."""

    @staticmethod
    def forward(context: Any, x: Tensor, u: Tensor, last_u: Tensor, *constants: Any) -> Any:
        objective, states, active, observations = context.constants = constants
        objective.run(_residual_forward, states, active, costs := np.zeros(len(x)))
        outputs = np.concatenate([observations, costs[:, None]], axis=1, dtype=np.float32)
        return x.view_as(x), torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, by_x: Tensor, by_output: Tensor) -> Any:
        objective, states, active, _ = context.constants
        by_state = by_x.numpy().astype(float)
        by_z = np.concatenate([by_state, np.zeros_like(by_state)], axis=1)
        weights = np.nan_to_num(by_output.numpy()).astype(float, order="C")
        objective.run(_residual_backward, states, active, weights, by_z)
        by_x, by_u = torch.from_numpy(limit_rows(by_z, by_state.shape[1])).float().chunk(2, 1)
        return by_x, *by_u.chunk(2, 1), None, None, None, None
