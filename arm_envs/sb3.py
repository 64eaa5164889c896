"""The native vector environment as a Stable-Baselines3 `VecEnv`. Needs the extra `rl`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from arm_envs.envs.rows import Rows, row_info

__all__ = ["ArmVecEnv"]


class ArmVecEnv(VecEnv):
    """`ArmVecEnv("Arm3Link-v0", 256, seed=0)`. Other keywords are those of `gym.make_vec`.

    `get_attr`, `set_attr` and `env_method` treat each row as a single environment, and refuse to
    change for some rows what all of them share. `env` is the vector environment itself.
    """

    def __init__(self, env_id: str, n_envs: int, seed: int | None = None, **options: Any) -> None:
        self.env: Any = gym.make_vec(
            env_id, n_envs, autoreset_mode=AutoresetMode.SAME_STEP, **options
        )
        super().__init__(n_envs, self.env.single_observation_space, self.env.single_action_space)
        self.metadata = self.env.metadata
        if seed is not None:
            self.seed(seed)

    def reset(self) -> Any:
        observations, info = self.env.reset(seed=self._seeds, options=list(self._options))
        self.reset_infos = [row_info(info, row) for row in range(self.num_envs)]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        ended = terminated | truncated
        final = info.get("final_info")
        # As SB3 defines it: a time limit that a termination coincides with is no truncation.
        infos = [{"TimeLimit.truncated": cut} for cut in (truncated & ~terminated).tolist()]
        for key in (*self.env.definition.info, "is_success"):
            values = np.where(ended, final[key], info[key]) if final else info[key]
            for each, value in zip(infos, values.tolist(), strict=True):
                each[key] = value
        for row in np.flatnonzero(ended).tolist():
            infos[row]["terminal_observation"] = info["final_obs"][row]
            self.reset_infos[row] = row_info(info, row)
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Any:
        return self.env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return self._rows(indices).get_wrapper_attr(attr_name)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self._rows(indices).set_wrapper_attr(attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any
    ) -> list[Any]:
        return self._rows(indices).call(method_name, *method_args, **method_kwargs)

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _rows(self, indices: Any) -> Rows:
        return Rows(self.env, None if indices is None else self._get_indices(indices))
