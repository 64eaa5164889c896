"""What all learners share: the penalties on a robot, and the way from PyTorch to a policy file."""

from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from agents.learned import features
from agents.learned.policy_file import PolicyFile
from arm_envs.compiled.jit import Array
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.definition import TaskDefinition
from benchmarks.common.tasks import TaskSetup
from benchmarks.train.checkpoint import Checkpoint
from benchmarks.train.recipes import Recipe

_FREE = 0.9  # of the limit: the penalty begins here, well before an episode is lost
_ROUNDED = 0.1  # of the limit: it is quadratic over about this much, and then linear
# A joint that strikes its joint limit throws the others past their speed limits.
_BRAKING_TIME = 0.1  # s
_MARGIN = 0.01  # rad from the joint limit
_UNLIMITED = 1e9
ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh, "silu": torch.nn.SiLU}


def overspeed_penalty(arm: SerialArm, q: Any, dq: Any, like: Callable[..., Any] = np.array) -> Any:
    """For angles and speeds of shape (..., n). `like` makes arrays or tensors of their kind."""
    top, lower, upper = (
        like(each.clip(-_UNLIMITED, _UNLIMITED))
        for each in (arm.speed_limit, arm.min_angle, arm.max_angle)
    )
    penalty = 0.0
    for speed, room in (dq, upper - q), (-dq, q - lower):
        allowed = ((room - _MARGIN) / (_BRAKING_TIME * top)).clip(max=_FREE)
        excess = (speed / top - allowed).clip(0)
        penalty = penalty + (excess * excess / (excess + _ROUNDED)).sum(-1)
    return penalty


def pose_solutions(env: Any, rows: Any = slice(None)) -> Any:
    """The inverse kinematics from `home`, for these rows of a vector environment of poses."""
    return env.arm.inverse_kinematics(env.target[rows], env.arm.home, env.orientation[rows])


def solution_penalty(q: Any, solution: Any) -> Any:
    """Without it, a policy turns the hand the shorter way, which may end at a joint limit."""
    return (((q - solution) ** 2).sum(-1) + 1) ** 0.5


def uses_features(recipe: Recipe, task: TaskDefinition) -> bool:
    """Most SB3 models that reach in a plane by torques do without, to fit a bare environment."""
    if recipe.model_based:
        return task.cost is None
    if recipe.features or task.arm.is_spatial or task.action == "position":
        return features.has_features(task.layout)
    return features.replaced_part(task.layout) is not None


def policy_file(
    run: Checkpoint,
    task: TaskSetup,
    modules: Iterable[Any],
    output: str,
    mean: Array,
    std: Array,
    clip: float,
) -> PolicyFile:
    layers = [each for each in modules if hasattr(each, "weight")]
    versions = {name: version(name) for name in ("arm-envs", "stable-baselines3", "torch")}
    return PolicyFile(
        arm=run.arm,
        task=task.name,
        action=task.action,
        task_signature=run.task_signature,
        features=uses_features(run.recipe, task.definition),
        dt=task.dt,
        history=run.recipe.history,
        activation=run.recipe.activation,
        output=output,
        clip=clip,
        training={**run.describe(), "model_based": run.recipe.model_based, "versions": versions},
        mean=mean.copy(),
        std=std.copy(),
        weights=[layer.weight.detach().numpy().copy() for layer in layers],
        biases=[layer.bias.detach().numpy().copy() for layer in layers],
    )
