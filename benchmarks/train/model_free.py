"""PPO, SAC and TD3, by Stable-Baselines3."""

import dataclasses
import io
import pickle
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from agents.learned.policy_file import PolicyFile
from benchmarks.common.tasks.task import TRAINING_SEED, TaskSetup
from benchmarks.train import recipes
from benchmarks.train.checkpoint import MODEL, NORMALIZATION, REPLAY, Checkpoint
from benchmarks.train.export import ACTIVATIONS, policy_file
from benchmarks.train.wrappers import Staggered, WithFeatures, WithHistory


class Learner:
    """One segment's model and environment."""

    def __init__(self, run: Checkpoint, task: TaskSetup, stop: int, seed: int) -> None:
        self._recipe, self._steps = run.recipe, stop - run.steps
        learning_rate = run.recipe.learning_rate * (1 - (run.steps + stop) / 2 / run.recipe.steps)
        torch.distributions.Distribution.set_default_validate_args(False)
        self.model = _open_model(run, _make_env(run, task), learning_rate, seed)
        self.model.set_logger(Logger(None, []))
        self.model.env.seed(TRAINING_SEED + seed * run.recipe.envs)

    def learn(self) -> int:
        """Returns the run's steps so far."""
        self.model.learn(self._steps, reset_num_timesteps=False, log_interval=None)
        return int(self.model.num_timesteps)

    def policy(self, run: Checkpoint) -> PolicyFile:
        """The layers that give the model's deterministic action, and its observation statistics."""
        policy, scaling = self.model.policy, self.model.get_vec_normalize_env()
        match self._recipe.algorithm:
            case "PPO":
                modules, output = [*policy.mlp_extractor.policy_net, policy.action_net], "clip"
            case "SAC":
                modules, output = [*policy.actor.latent_pi, policy.actor.mu], "tanh"
            case _:
                modules, output = list(policy.actor.mu), "tanh"
        std = np.sqrt(scaling.obs_rms.var + scaling.epsilon)
        return policy_file(run, modules, output, scaling.obs_rms.mean, std, scaling.clip_obs)

    def files(self, finished: bool) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """Those for users, and those that only a checkpoint needs."""
        files = {MODEL: _saved(self.model.save), NORMALIZATION: pickle.dumps(self.model.env)}
        keep_replay = isinstance(self._recipe, recipes.OffPolicy) and not finished
        return files, {REPLAY: _saved(self.model.save_replay_buffer)} if keep_replay else {}


def _make_env(run: Checkpoint, task: TaskSetup) -> VecNormalize:
    recipe: Any = run.recipe
    env: VecEnv = Staggered(
        run.env, recipe.envs, max_episode_steps=recipe.episode_steps, num_threads=1, **task.options
    )
    if task.kind != "reach":
        env = WithFeatures(env, task)
    if recipe.history:
        env = WithHistory(env, task.definition.layout, recipe.history)
    if not run.files:
        return VecNormalize(env, gamma=recipe.gamma, norm_reward=recipe.algorithm == "PPO")
    normalization: VecNormalize = pickle.loads(run.files[NORMALIZATION])
    normalization.set_venv(env)
    return normalization


def _open_model(run: Checkpoint, env: VecNormalize, learning_rate: float, seed: int) -> Any:
    algorithm = getattr(sb3, run.recipe.algorithm)
    settings = {"learning_rate": learning_rate, "seed": seed, "device": "cpu"}
    if not run.files:
        return algorithm("MlpPolicy", env, **settings, **_arguments(run.recipe, run.arm.n_links))
    model = algorithm.load(io.BytesIO(run.files[MODEL]), env, **settings)
    if REPLAY in run.files:
        model.load_replay_buffer(io.BytesIO(run.files[REPLAY]))
    return model


def _arguments(recipe: recipes.Recipe, joints: int) -> dict[str, Any]:
    """The recipe as SB3's keywords."""
    ours = {field.name for field in dataclasses.fields(recipes.Recipe)} | {"episode_steps"}
    arguments = {name: value for name, value in vars(recipe).items() if name not in ours}
    network: dict[str, Any] = {
        "net_arch": list(recipe.layers),
        "activation_fn": ACTIVATIONS[recipe.activation],
        "optimizer_kwargs": {"fused": True},
    }
    if isinstance(recipe, recipes.OnPolicy):
        network["log_std_init"] = arguments.pop("log_std_init")
        network["optimizer_kwargs"]["eps"] = 1e-5  # SB3's own choice, lost by giving any keywords
    if isinstance(recipe, recipes.SAC):
        arguments["target_entropy"] = joints * arguments.pop("target_entropy_per_joint")
    if isinstance(recipe, recipes.TD3):
        spread = np.full(joints, arguments.pop("exploration_noise"))
        arguments["action_noise"] = NormalActionNoise(np.zeros(joints), spread)
    return {**arguments, "policy_kwargs": network}


def _saved(save: Any) -> bytes:
    save(buffer := io.BytesIO())
    return buffer.getvalue()
