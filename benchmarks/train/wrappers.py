"""The environment that baselines train in."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from agents.learned import features, history
from arm_envs.registration import DT
from arm_envs.sb3 import ArmVecEnv
from arm_envs.task.observation import Layout
from benchmarks.common.scoring.divergence import step_and_halt_diverged
from benchmarks.common.tasks.task import TaskSetup


class Staggered(ArmVecEnv):
    """The first episodes end at different times, so that each batch has every phase of a reach."""

    def reset(self) -> Any:
        observations = super().reset()
        rows = np.arange(self.num_envs)
        self.env._simulation.put("steps", rows, rows % self.env.max_episode_steps)
        return observations

    def step_wait(self) -> Any:
        def attempt(actions: np.ndarray) -> Any:
            self.step_async(actions)
            return ArmVecEnv.step_wait(self)

        return step_and_halt_diverged(attempt, self.env, self._actions)[0]


class WithFeatures(VecEnvWrapper):
    """Observations as `agents.learned.features` has them."""

    def __init__(self, env: VecEnv, task: TaskSetup) -> None:
        self._sight = features.sight(task.definition, DT)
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
        features.write_rows(self._sight, observations, inputs)
        return inputs


class WithHistory(VecEnvWrapper):
    """Appends the last `frames` steps to each observation, as `agents.learned.history` has them."""

    def __init__(self, env: VecEnv, layout: Layout, frames: int) -> None:
        (self._n,), (size,) = env.action_space.shape or (), env.observation_space.shape or ()
        self._span = history.span(layout)
        self._pasts = np.zeros((env.num_envs, frames * history.frame_size(layout, self._n)))
        super().__init__(env, Box(-np.inf, np.inf, (size + self._pasts.shape[1],)))

    def reset(self) -> Any:
        return self._extend(self.venv.reset(), np.ones(self.num_envs, bool))

    def step_async(self, actions: np.ndarray) -> None:
        history.remember_rows(self._pasts, self._last, self._span, np.ascontiguousarray(actions))
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        for row in np.flatnonzero(ended):
            parts = infos[row]["terminal_observation"], self._pasts[row]
            infos[row]["terminal_observation"] = np.concatenate(parts, dtype=np.float32)
        return self._extend(observations, ended), rewards, ended, infos

    def _extend(self, observations: Any, starting: np.ndarray) -> np.ndarray:
        history.begin_rows(self._pasts, observations, self._span, self._n, starting)
        self._last = observations
        return np.concatenate([observations, self._pasts], axis=1, dtype=np.float32)
