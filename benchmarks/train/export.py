"""From an SB3 model to our pickle-free policy."""

from importlib.metadata import version
from typing import Any

import numpy as np

from agents.learned.policy_file import PolicyFile
from arm_envs.registration import DT, ENVIRONMENTS
from benchmarks.train.checkpoint import Checkpoint


def export(model: Any, run: Checkpoint) -> PolicyFile:
    """The layers that give the model's deterministic action, and its observation statistics."""
    policy, normalization = model.policy, model.get_vec_normalize_env()
    match run.recipe.algorithm:
        case "PPO":
            modules, output = [*policy.mlp_extractor.policy_net, policy.action_net], "clip"
        case "SAC":
            modules, output = [*policy.actor.latent_pi, policy.actor.mu], "tanh"
        case _:
            modules, output = list(policy.actor.mu), "tanh"
    layers = [module for module in modules if hasattr(module, "weight")]
    versions = {name: version(name) for name in ("arm-envs", "stable-baselines3", "torch")}
    return PolicyFile(
        arm=run.arm,
        task=ENVIRONMENTS[run.env].task,
        dt=DT,
        history=run.recipe.history,
        activation=run.recipe.activation,
        output=output,
        clip=normalization.clip_obs,
        training={**run.describe(), "versions": versions},
        mean=normalization.obs_rms.mean.copy(),
        std=np.sqrt(normalization.obs_rms.var + normalization.epsilon),
        weights=[layer.weight.detach().numpy().copy() for layer in layers],
        biases=[layer.bias.detach().numpy().copy() for layer in layers],
    )
