"""What all learners share: the pull toward a pose, and the way from PyTorch to a policy file."""

from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import torch

from agents.learned import features
from agents.learned.policy_file import PolicyFile
from arm_envs.compiled.jit import Array
from arm_envs.task.definition import TaskDefinition
from benchmarks.common.tasks import TaskSetup
from benchmarks.train.checkpoint import Checkpoint
from benchmarks.train.recipes import Recipe

ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh, "silu": torch.nn.SiLU}


def solutions(env: Any, rows: Any = slice(None)) -> Array:
    """The inverse kinematics from `home`, for these rows of a vector environment."""
    orientation = [env.orientation[rows]] if "orientation" in env.definition.layout else []
    return env.arm.inverse_kinematics(env.target[rows], env.arm.home, *orientation)  # type: ignore[no-any-return]


def solution_penalty(q: Any, solution: Any) -> Any:
    """It gives spare joints a pose to rest in. A hand's shorter turn may also end at a limit."""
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
