"""PPO, SAC and TD3, by Stable-Baselines3, and the environment that they train in."""

import dataclasses
import io
import pickle
from collections import deque
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.preprocessing import get_action_dim
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize

from agents.learned import features, history, outputs
from agents.learned.policy_file import PolicyFile
from arm_envs.sb3 import ArmVecEnv
from arm_envs.task.definition import TaskDefinition
from benchmarks.common.scoring.episodes import step_and_halt_diverged
from benchmarks.common.tasks import TRAINING_SEED, TaskSetup
from benchmarks.train import recipes
from benchmarks.train.checkpoint import MODEL, NORMALIZATION, REPLAY, Checkpoint
from benchmarks.train.learning import (
    ACTIVATIONS,
    policy_file,
    solution_penalty,
    solutions,
    uses_features,
)

TRUNCATED = "TimeLimit.truncated"  # the key of an info by which SB3 knows to bootstrap
_SLOW = 0.2  # rad/s: the charge for speed is steepest below this
_SMOOTHED_ARMS = 128  # more would only cost time
_NO_INFO: dict[str, Any] = {}


class Learner:
    """One segment's model and environment."""

    def __init__(self, run: Checkpoint, task: TaskSetup, stop: int, seed: int) -> None:
        self._recipe: Any = run.recipe
        self._task = task
        self._steps = stop - run.steps
        midpoint = (run.steps + min(stop, run.recipe.steps)) / 2
        learning_rate = run.recipe.learning_rate * (1 - midpoint / run.recipe.steps)
        torch.distributions.Distribution.set_default_validate_args(False)
        self.model = _open_model(run, _make_env(run, task), learning_rate, seed)
        self.model.set_logger(Logger(None, []))
        self.model.env.seed(TRAINING_SEED + seed * run.recipe.envs)

    def learn(self) -> int:
        """Returns the run's steps so far."""
        callbacks: list[BaseCallback] = []
        if isinstance(self._recipe, recipes.OnPolicy):
            callbacks.append(_Bootstrap())
        if self._recipe.smoothness_weight:
            callbacks.append(_Smoothing(self.model, self._recipe.smoothness_weight))
        self.model.learn(self._steps, callbacks, reset_num_timesteps=False, log_interval=None)
        return int(self.model.num_timesteps)

    def policy(self, run: Checkpoint) -> PolicyFile:
        scaling = self.model.get_vec_normalize_env()
        output = "clip" if isinstance(self.model, sb3.PPO) else "tanh"
        std = np.sqrt(scaling.obs_rms.var + scaling.epsilon)
        mean = scaling.obs_rms.mean
        actor = _mean_action(self.model)
        return policy_file(run, self._task, actor, output, mean, std, scaling.clip_obs)

    def files(self, finished: bool) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """The files for users, and the files that only a checkpoint needs."""
        files = {MODEL: _saved(self.model.save), NORMALIZATION: pickle.dumps(self.model.env)}
        keep_replay = isinstance(self._recipe, recipes.OffPolicy) and not finished
        return files, {REPLAY: _saved(self.model.save_replay_buffer)} if keep_replay else {}


def _mean_action(model: Any) -> torch.nn.Sequential:
    """The layers that give the model's deterministic action."""
    policy = model.policy
    if isinstance(model, sb3.PPO):
        layers = [*policy.mlp_extractor.policy_net, policy.action_net, torch.nn.Hardtanh()]
    elif isinstance(model, sb3.SAC):
        layers = [*policy.actor.latent_pi, policy.actor.mu, torch.nn.Tanh()]
    else:
        layers = list(policy.actor.mu)
    return torch.nn.Sequential(*layers)


class _Smoothing(BaseCallback):  # type: ignore[misc]
    """Adds the mean action's change over the latest step to the policy's loss.

    Joints that reverse at every step are at the same angles after each, so the reward hardly shows
    their chatter. This is the temporal term of CAPS (Mysore et al., 2021).
    """

    def __init__(self, model: Any, weight: float) -> None:
        super().__init__()
        self._actor = _mean_action(model)
        self._weight = weight
        self._observations: deque[np.ndarray] = deque(maxlen=2)
        learner = model.policy if isinstance(model, sb3.PPO) else model.actor
        learner.optimizer.register_step_pre_hook(self._add_gradient)

    def _on_step(self) -> bool:
        self._observations.append(self.locals["new_obs"][:_SMOOTHED_ARMS])
        return True

    def _add_gradient(self, *_: object) -> None:
        going_on = np.stack(self._observations)[:, ~self.locals["dones"][:_SMOOTHED_ARMS]]
        actions = self._actor(torch.from_numpy(going_on).float())
        (self._weight * (actions[-1] - actions[0]).abs().mean()).backward()


class _Bootstrap(BaseCallback):  # type: ignore[misc]
    """Adds the last state's value to a truncated episode's reward as SB3 does, but in a batch."""

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        model = self.locals["self"]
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
    env: Any = TrainingEnv(task, recipe.envs, recipe.episode_steps)
    if recipe.action_rate_weight or recipe.solution_weight or recipe.rest_weight:
        env = WithShaping(env, recipe)
    if uses_features(recipe, task.definition):
        env = WithFeatures(env, task)
    if recipe.history:
        env = WithHistory(env, task.definition, recipe.history)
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
        arguments = _arguments(run.recipe, get_action_dim(env.action_space))
        return algorithm("MlpPolicy", env, **settings, **arguments)
    model = algorithm.load(io.BytesIO(run.files[MODEL]), env, **settings)
    if REPLAY in run.files:
        model.load_replay_buffer(io.BytesIO(run.files[REPLAY]))
    return model


def _arguments(recipe: recipes.Recipe, joints: int) -> dict[str, Any]:
    """The recipe as SB3's keywords."""
    not_for_sb3 = {field.name for field in dataclasses.fields(recipes.Recipe)}
    not_for_sb3 |= {"episode_steps", "action_rate_weight", "smoothness_weight"}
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


class TrainingEnv(ArmVecEnv):
    """An arm that diverges is stopped, and its episode goes on.

    With `episode_steps`, episodes have that length, and the first ones end at different times, so
    that each batch has every phase of a motion. With None they are the task's own.

    If the observation shows the step, the time limit is part of the task, and so it counts as a
    termination (Pardo et al., 2018). SB3 would otherwise bootstrap from a state that no step starts
    in, and would count a reward at the last step many times over.
    """

    def __init__(self, task: TaskSetup, envs: int, episode_steps: int | None) -> None:
        options = {"max_episode_steps": episode_steps, "num_threads": 1, **task.options}
        super().__init__(task.env, envs, **options)
        self._episode_steps = episode_steps
        self._outputs = outputs.settings_for(task.definition, task.dt)
        self._finite_horizon = not episode_steps and _shows_the_step(task.definition)

    def reset(self) -> Any:
        observations = super().reset()
        if self._episode_steps:
            rows = np.arange(self.num_envs)
            self.env.simulation.put("steps", rows, rows % self._episode_steps)
        self._seen = observations
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """It takes a network's outputs. `sent` has the actions that they stand for."""
        self.sent = np.array(actions, np.float32, order="C")
        if self._outputs is not None:
            outputs.to_actions(self._outputs, self._seen, self.sent)

    def step_wait(self) -> Any:
        """Only rows that have ended get an info of their own."""
        results = step_and_halt_diverged(self.env, self.sent)[0]
        self._seen, rewards, terminated, truncated, info = results
        ended = terminated | truncated
        infos = [_NO_INFO] * self.num_envs
        for row in np.flatnonzero(ended).tolist():
            infos[row] = {
                "terminal_observation": info["final_obs"][row],
                TRUNCATED: not (terminated[row] or self._finite_horizon),
            }
        return self._seen, rewards.astype(np.float32), ended, infos


def _shows_the_step(task: Any) -> bool:
    if "custom" not in task.layout:
        return "time" in task.layout
    observe = task.functions["observe"]
    first, last = (list(map(observe, observe.samples_at(step))) for step in (1, task.steps))
    return not np.array_equal(first, last)


class WithShaping(VecEnvWrapper):
    """Takes what the recipe charges for restlessness off the rewards of a `TrainingEnv`."""

    def __init__(self, env: TrainingEnv, recipe: recipes.ModelFree) -> None:
        super().__init__(env)
        self._training = env
        self._recipe = recipe
        self._solutions = np.zeros(env.env.q.shape)

    def reset(self) -> Any:
        self._last: Any = 0.0
        self._starting = np.ones(self.num_envs, bool)
        return self.venv.reset()

    def step_wait(self) -> Any:
        recipe = self._recipe
        arms = self._training.env
        actions = self._training.sent
        changes = np.square(actions - self._last).mean(axis=1) * ~self._starting
        penalties = recipe.action_rate_weight * changes
        if recipe.solution_weight:
            self._solutions[self._starting] = solutions(arms, self._starting)
            penalties += recipe.solution_weight * solution_penalty(arms.q, self._solutions)
        observations, rewards, ended, infos = self.venv.step_wait()
        penalties += recipe.rest_weight * np.log1p(np.linalg.norm(arms.dq, axis=1) / _SLOW)
        self._last = actions
        self._starting = ended
        return observations, rewards - penalties, ended, infos


class WithFeatures(VecEnvWrapper):
    """Replaces each observation with the policy's inputs, from `agents.learned.features`."""

    def __init__(self, env: VecEnv, task: TaskSetup) -> None:
        self._settings = features.settings_for(task.definition, task.dt)
        self._size = features.input_size(task.definition.layout, True)
        super().__init__(env, Box(-np.inf, np.inf, (self._size,)))

    def reset(self) -> Any:
        return self._inputs(self.venv.reset())

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        for info in (infos[row] for row in np.flatnonzero(ended)):
            info["terminal_observation"] = self._inputs(info["terminal_observation"][None])[0]
        return self._inputs(observations), rewards, ended, infos

    def _inputs(self, observations: Any) -> np.ndarray:
        inputs = np.empty((len(observations), self._size), np.float32)
        features.write_rows(self._settings, observations, inputs)
        return inputs


class WithHistory(VecEnvWrapper):
    """Appends the last `frames` steps to each observation, by `agents.learned.history`."""

    def __init__(self, env: VecEnv, task: TaskDefinition, frames: int) -> None:
        self._n = task.action_size
        (size,) = env.observation_space.shape or ()
        self._span = history.frame_span(task.layout)
        self._histories = np.zeros((env.num_envs, frames * history.frame_size(task)))
        super().__init__(env, Box(-np.inf, np.inf, (size + self._histories.shape[1],)))

    def reset(self) -> Any:
        return self._extend(self.venv.reset(), np.ones(self.num_envs, bool))

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(actions)
        history.push_rows(self._histories, self._last, self._span, self.unwrapped.sent)  # type: ignore[attr-defined]

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        for row in np.flatnonzero(ended):
            parts = infos[row]["terminal_observation"], self._histories[row]
            infos[row]["terminal_observation"] = np.concatenate(parts, dtype=np.float32)
        return self._extend(observations, ended), rewards, ended, infos

    def _extend(self, observations: Any, starting: np.ndarray) -> np.ndarray:
        history.fill_rows(self._histories, observations, self._span, self._n, starting)
        self._last = observations
        return np.concatenate([observations, self._histories], axis=1, dtype=np.float32)
