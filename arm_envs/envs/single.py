"""One arm as a `gymnasium.Env`."""

import struct
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from arm_envs.envs.common import ArmEnvBase
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import reach

_ARRAY = np.ndarray
_FLOAT32 = np.dtype(np.float32)
_FLOAT64 = np.dtype(np.float64)
_unpack = struct.Struct("3?4d").unpack_from


class ReachEnv(ArmEnvBase, gym.Env[Any, Any]):
    """An arm reaches for a target. docs/environments.md has the rules and options."""

    _row = 0

    def __init__(
        self,
        arm: SerialArm | str | Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self.observation_space, self.action_space = self._set_up(arm, render_mode, options, None)
        self._own_info = self._info_rows[len(reach.INFO) :]
        self._make_room()
        self._action_shape = (self.definition.action_size,)

    def _make_room(self) -> None:
        """The scores and the flags are views of bytes, which Python reads quickest."""
        self._observation = np.empty(self.simulation.observation_size, np.float32)
        scores, flags = self.simulation.new_outputs()
        self._outputs = bytearray(scores.itemsize + scores.nbytes)
        self._flags = np.ndarray(flags.shape, flags.dtype, self._outputs)
        self._scores = np.ndarray(scores.shape, scores.dtype, self._outputs, scores.itemsize)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_room()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        rows = np.arange(1)
        self.simulation.reset(rows, [seed], options)
        super().reset(seed=None if seed is None else int(seed))
        observations, info = self.simulation.look()
        if self._camera:
            self._camera.follow(None, rows)
        return self._present(observations[0]), {key: value.item() for key, value in info.items()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        simulation = self.simulation
        if (
            not simulation.started
            or type(action) is not _ARRAY
            or (action.dtype is not _FLOAT32 and action.dtype is not _FLOAT64)
            or action.shape != self._action_shape
        ):
            action = self._checked_actions(action)
        simulation.step(action.ravel(), self._observation, self._scores, self._flags)
        success, _, _, reward, distance, distance_reward, effort_reward = _unpack(self._outputs)
        info = {
            "distance": distance,
            "reward_distance": distance_reward,
            "reward_effort": effort_reward,
            "is_success": success,
        }
        if self._own_info:
            for row, key in self._own_info:
                info[key] = self._scores.item(row)
        if self._camera:
            self._camera.follow(action)
        return self._observation.copy(), reward, False, False, info

    def render(self) -> Any:
        frames = self._camera and self._camera.render()
        return frames[0] if frames else None

    close = ArmEnvBase.close_extras
