"""The environment that PPO, SAC and TD3 train in."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from agents.learned import features, history, outputs
from arm_envs.sb3 import ArmVecEnv
from arm_envs.task.definition import OVERSPEED, SPEED_TOLERANCE
from arm_envs.task.observation import Layout
from benchmarks.common.scoring.divergence import step_and_halt_diverged
from benchmarks.common.tasks import TaskSetup
from benchmarks.train.penalties import overspeed_penalty, pose_solutions, solution_penalty

TRUNCATED = "TimeLimit.truncated"  # the key of an info by which SB3 knows to bootstrap
_NO_INFO: dict[str, Any] = {}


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
        self._episode_steps, self._outputs = (
            episode_steps,
            outputs.settings_for(task.definition, task.dt),
        )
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
        """Only rows that have ended get an info of their own. `info` has all the values."""
        results = step_and_halt_diverged(self.env.step, self.env, self.sent)[0]
        self._seen, rewards, terminated, truncated, self.info = results
        ended, infos = terminated | truncated, [_NO_INFO] * self.num_envs
        for row in np.flatnonzero(ended).tolist():
            infos[row] = {
                "terminal_observation": self.info["final_obs"][row],
                TRUNCATED: not (terminated[row] or self._finite_horizon),
            }
        return self._seen, rewards.astype(np.float32), ended, infos


def _shows_the_step(task: Any) -> bool:
    if "custom" not in task.layout:
        return "time" in task.layout
    observe = task.functions["observe"]
    first, last = (list(map(observe, observe.samples_at(step))) for step in (1, task.steps))
    return not np.array_equal(first, last)


class WithSpeedPenalty(VecEnvWrapper):
    """Takes `overspeed_penalty` off the rewards of a `TrainingEnv`.

    A user's rewards may have any scale, so there it is in units of their mean size so far.
    """

    def __init__(self, env: VecEnv, task: TaskSetup, weight: float) -> None:
        super().__init__(env)
        self._arm, self._weight = task.arm, weight
        self._has_scale = task.definition.worst_reward is not None
        self._was_too_fast = np.zeros(env.num_envs, bool)
        self._mean_size, self._steps = 0.0, 0

    def reset(self) -> Any:
        self._was_too_fast[:] = False
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        inner: Any = self.venv
        dq, info = inner.env.dq.copy(), inner.info
        # A row that has ended is already reset, so only its flag tells of its last step.
        too_fast = np.where(ended, info.get("final_info", info)[OVERSPEED], info[OVERSPEED]) > 0
        slowest = self._arm.speed_limit.argmin()
        dq[ended & too_fast & ~self._was_too_fast, slowest] = (
            SPEED_TOLERANCE * self._arm.speed_limit[slowest]
        )
        self._was_too_fast = too_fast & ~ended
        self._steps += 1
        self._mean_size += (float(np.abs(rewards).mean()) - self._mean_size) / self._steps
        weight = self._weight * (1.0 if self._has_scale else self._mean_size)
        rewards = rewards - weight * overspeed_penalty(self._arm, inner.env.q, dq)
        return observations, rewards.astype(np.float32), ended, infos


class WithSolutionPenalty(VecEnvWrapper):
    """Takes `solution_penalty` off the rewards, for the state in which each step starts."""

    def __init__(self, env: VecEnv, weight: float) -> None:
        super().__init__(env)
        self._arms, self._weight = self.unwrapped.env, weight  # type: ignore[attr-defined]

    def reset(self) -> Any:
        observations = self.venv.reset()
        self._solutions = pose_solutions(self._arms)
        return observations

    def step_wait(self) -> Any:
        penalties = self._weight * solution_penalty(self._arms.q, self._solutions)
        observations, rewards, ended, infos = self.venv.step_wait()
        if ended.any():
            self._solutions[ended] = pose_solutions(self._arms, ended)
        return observations, (rewards - penalties).astype(np.float32), ended, infos


class WithActionRatePenalty(VecEnvWrapper):
    """Without it, a policy that has learned to bear latency chatters on an arm that has none."""

    def __init__(self, env: VecEnv, weight: float) -> None:
        super().__init__(env)
        self._weight = weight

    def reset(self) -> Any:
        self._last, self._starting = 0.0, np.ones(self.num_envs, bool)
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        actions = self.unwrapped.sent  # type: ignore[attr-defined]
        rates = np.square(actions - self._last).mean(axis=1) * ~self._starting
        self._last, self._starting = actions, ended
        return observations, rewards - self._weight * rates, ended, infos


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

    def __init__(self, env: VecEnv, layout: Layout, frames: int) -> None:
        (self._n,), (size,) = env.action_space.shape or (), env.observation_space.shape or ()
        self._span = history.frame_span(layout)
        self._histories = np.zeros((env.num_envs, frames * history.frame_size(layout, self._n)))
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
