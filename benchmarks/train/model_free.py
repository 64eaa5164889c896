"""PPO, SAC and TD3, by Stable-Baselines3."""

import dataclasses
import io
import pickle
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from agents.learned.policy_file import PolicyFile
from benchmarks.common.tasks import TRAINING_SEED, TaskSetup
from benchmarks.train import recipes
from benchmarks.train.checkpoint import MODEL, NORMALIZATION, REPLAY, Checkpoint
from benchmarks.train.export import ACTIVATIONS, policy_file, uses_features
from benchmarks.train.wrappers import (
    TRUNCATED,
    TrainingEnv,
    WithActionRatePenalty,
    WithFeatures,
    WithHistory,
    WithSolutionPenalty,
    WithSpeedPenalty,
)


class Learner:
    """One segment's model and environment."""

    def __init__(self, run: Checkpoint, task: TaskSetup, stop: int, seed: int) -> None:
        self._recipe, self._task, self._steps = run.recipe, task, stop - run.steps
        midpoint = (run.steps + min(stop, run.recipe.steps)) / 2
        learning_rate = run.recipe.learning_rate * (1 - midpoint / run.recipe.steps)
        torch.distributions.Distribution.set_default_validate_args(False)
        self.model = _open_model(run, _make_env(run, task), learning_rate, seed)
        self.model.set_logger(Logger(None, []))
        self.model.env.seed(TRAINING_SEED + seed * run.recipe.envs)

    def learn(self) -> int:
        """Returns the run's steps so far."""
        callback = _Bootstrap() if isinstance(self._recipe, recipes.OnPolicy) else None
        self.model.learn(self._steps, callback, reset_num_timesteps=False, log_interval=None)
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
        mean = scaling.obs_rms.mean
        return policy_file(run, self._task, modules, output, mean, std, scaling.clip_obs)

    def files(self, finished: bool) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """The files for users, and the files that only a checkpoint needs."""
        files = {MODEL: _saved(self.model.save), NORMALIZATION: pickle.dumps(self.model.env)}
        keep_replay = isinstance(self._recipe, recipes.OffPolicy) and not finished
        return files, {REPLAY: _saved(self.model.save_replay_buffer)} if keep_replay else {}


class _Bootstrap(BaseCallback):  # type: ignore[misc]
    """Adds the last state's value to a truncated episode's reward as SB3 does, but in a batch."""

    def _on_step(self) -> bool:
        infos, model = self.locals["infos"], self.locals["self"]
        if rows := [
            row for row in np.flatnonzero(self.locals["dones"]) if infos[row].pop(TRUNCATED)
        ]:
            last = np.array([infos[row]["terminal_observation"] for row in rows])
            with torch.no_grad():
                values = model.policy.predict_values(torch.from_numpy(last))
            self.locals["rewards"][rows] += model.gamma * values.numpy()[:, 0]
        return True


def _make_env(run: Checkpoint, task: TaskSetup) -> VecNormalize:
    recipe: Any = run.recipe
    env: VecEnv = TrainingEnv(task, recipe.envs, recipe.episode_steps)
    if recipe.overspeed_weight:
        env = WithSpeedPenalty(env, task, recipe.overspeed_weight)
    if recipe.solution_weight:
        env = WithSolutionPenalty(env, recipe.solution_weight)
    if recipe.action_rate_weight:
        env = WithActionRatePenalty(env, recipe.action_rate_weight)
    if uses_features(recipe, task.definition):
        env = WithFeatures(env, task)
    if recipe.history:
        env = WithHistory(env, task.definition.layout, recipe.history)
    if not run.files:
        return _new_normalization(env, recipe)
    normalization: VecNormalize = pickle.loads(run.files[NORMALIZATION])
    normalization.set_venv(env)
    return normalization


def _new_normalization(env: VecEnv, recipe: recipes.ModelFree) -> VecNormalize:
    if not recipe.whole_episodes:
        return VecNormalize(env, gamma=recipe.gamma, norm_reward=recipe.algorithm == "PPO")
    # The reward may have any scale, and may all come in one step. SB3's defaults would clip such a
    # reward, and would leave a very small one small.
    normalization = VecNormalize(env, gamma=recipe.gamma, clip_reward=np.inf, epsilon=1e-24)
    normalization.ret_rms.var = np.zeros(())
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
    not_for_sb3 = {field.name for field in dataclasses.fields(recipes.Recipe)}
    not_for_sb3 |= {"episode_steps", "action_rate_weight"}
    arguments = {name: value for name, value in vars(recipe).items() if name not in not_for_sb3}
    network: dict[str, Any] = {
        "net_arch": list(recipe.layers),
        "activation_fn": ACTIVATIONS[recipe.activation],
        "optimizer_kwargs": {"fused": True},
    }
    if isinstance(recipe, recipes.OnPolicy):
        network["log_std_init"] = arguments.pop("log_std_init")
        network["optimizer_kwargs"]["eps"] = 1e-5  # SB3's default, which other keywords replace
    if isinstance(recipe, recipes.SAC):
        arguments["target_entropy"] = joints * arguments.pop("target_entropy_per_joint")
    if isinstance(recipe, recipes.TD3):
        spread = np.full(joints, arguments.pop("exploration_noise"))
        arguments["action_noise"] = NormalActionNoise(np.zeros(joints), spread)
    return {**arguments, "policy_kwargs": network}


def _saved(save: Any) -> bytes:
    save(buffer := io.BytesIO())
    return buffer.getvalue()
