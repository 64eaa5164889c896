"""What `apg` differentiates on a task with a target: the policy's inputs and the recipe's cost."""

from typing import Any

import numpy as np
import torch

from agents.learned import features
from agents.model_based.scales import scales_of
from arm_envs.compiled.jit import Array, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import WIDTH, dual, lanes_for, slope_of, spread
from arm_envs.compiled.small import (
    assign,
    floats_like,
    halves,
    join,
    load_rows,
    optional,
    store_rows,
    view,
    window,
)
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import encode
from benchmarks.train.gradient_limit import limit_rows
from benchmarks.train.penalties import pose_solutions, solution_penalty


class TargetObjective:
    """Its outputs are the policy's inputs, and then a pose's error or the links' clearances."""

    def __init__(self, task: TaskDefinition, dt: float, recipe: Any) -> None:
        self._arm, self._layout, self._recipe = task.arm, task.layout, recipe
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
        self, env: Any, observations: Array, active: Array, x: Any, u: Any, last_u: Any
    ) -> tuple[Any, Any]:
        x, outputs = _Outputs.apply(x, self._settings, observations, self._kernel_size)
        if (start := self._constant.start) < self._constant.stop:
            constants = torch.from_numpy(observations[:, self._constant])
            outputs = torch.cat([outputs[:, :start], constants, outputs[:, start:]], 1)
        return x, outputs

    def loss(self, env: Any, outputs: Any, actions: Any, active: Any) -> Any:
        """The mean of the cost that `recipes.APG` describes."""
        recipe, arm, layout = self._recipe, self._arm, self._layout
        more = outputs[..., self.input_size :] / arm.reach
        error = more if self._is_pose else outputs[..., layout["error"]] / arm.reach
        distance = (error.square().sum(-1) + recipe.smoothing**2).sqrt()
        speed = (outputs[..., layout["dq"]] / self._pace).square().sum(-1)
        chatter = actions.diff(dim=0, prepend=actions[:1]).square().sum(-1)
        motion = recipe.speed_weight * speed + recipe.chatter_weight * chatter
        intrusion = (recipe.margin - (more[..., :0] if self._is_pose else more)).relu()
        costs = (
            distance
            + recipe.log_weight * torch.log1p(distance / recipe.log_radius)
            + motion * torch.exp(-distance.detach() / recipe.speed_radius)
            + recipe.effort_weight * actions.square().sum(-1)
            + recipe.clearance_weight * intrusion.square().sum(-1)
        )
        if recipe.solution_weight:
            q, solutions = outputs[..., layout["q"]], torch.Tensor(pose_solutions(env))
            costs = costs + recipe.solution_weight * solution_penalty(q, solutions)
        return (costs * active).mean()


@inlined
def _outputs_at(settings: Record, x: Vector, observations: Array, first: int, count: int) -> Vector:
    """For the states x = (q, q̇) of `count` rows from `first` on, one to a lane."""
    arm, (q, dq), like = settings.arm, halves(x), view(settings.source.like)
    point = settings.layout.target
    target = load_rows(observations, first, count, point.start, view(point.like))
    source = spread(like)
    assign(
        window(source, 0, join(like)),
        load_rows(observations, first, count, settings.source.start, join(like)),
    )
    start = encode(arm, q, dq, target)[0]
    inputs = join(start, features.features(settings, q, dq, target, source))
    obstacles, orientation = optional(settings, "circles"), optional(settings, "orientation")
    return features.with_cost_terms(obstacles, orientation, arm, q, target, source, inputs)


@kernel
def _forward(settings: Array, states: Array, observations: Array, outputs: Array) -> None:
    like = join(view(settings[0].arm.lengths), view(settings[0].arm.lengths))
    for first in range(0, len(states), WIDTH):
        count = lanes_for(len(states) - first)
        x = load_rows(states, first, count, 0, like)
        values = _outputs_at(settings[0], x, observations, first, count)
        store_rows(outputs, first, count, 0, values)


@kernel
def _backward(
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


class _Outputs(torch.autograd.Function):  # type: ignore[misc]
    """x passes through unchanged, so that `backward` can limit its whole gradient."""

    @staticmethod
    def forward(context: Any, x: Any, settings: Array, observations: Array, size: int) -> Any:
        context.arguments = settings, x.numpy(force=True), observations
        _forward(*context.arguments, outputs := np.empty((len(x), size), np.float32))
        return x.view_as(x), torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, by_x: Any, by_output: Any) -> Any:
        gradient = by_x.numpy().copy()
        _backward(*context.arguments, np.ascontiguousarray(by_output.numpy()), gradient)
        return torch.from_numpy(limit_rows(gradient, gradient.shape[1])), None, None, None
