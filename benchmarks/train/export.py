"""From PyTorch's layers to our pickle-free policy."""

from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import torch

from agents.learned.policy_file import PolicyFile
from arm_envs.compiled.jit import Array
from arm_envs.registration import DT, ENVIRONMENTS
from benchmarks.train.checkpoint import Checkpoint

ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh, "silu": torch.nn.SiLU}


def policy_file(
    run: Checkpoint, modules: Iterable[Any], output: str, mean: Array, std: Array, clip: float
) -> PolicyFile:
    layers, task = [each for each in modules if hasattr(each, "weight")], ENVIRONMENTS[run.env].task
    versions = {name: version(name) for name in ("arm-envs", "stable-baselines3", "torch")}
    return PolicyFile(
        arm=run.arm,
        task=task,
        features=run.recipe.model_based or task != "reach",
        dt=DT,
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
