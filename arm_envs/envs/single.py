"""One arm as a `gymnasium.Env`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from arm_envs import checks
from arm_envs.envs.common import RENDER_MODES, RESET_INFO, ReachBase, action_error
from arm_envs.mechanics.arm import Arm


class ReachEnv(ReachBase, gym.Env[Any, Any]):
    """A torque-driven arm reaches for a target. docs/environments.md has the rules and options."""

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 50}  # noqa: RUF012
    _rows = 0

    def __init__(
        self,
        arm: Arm | str | Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **task: Any,
    ) -> None:
        self.observation_space, self.action_space = self._set_up(arm, render_mode, task, 1)
        self._outputs = self._simulation.new_outputs()
        self._action_shape = (self.arm.n_links,)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        rows = np.arange(1)
        self._simulation.reset(rows, [seed], options)
        super().reset(seed=None if seed is None else int(seed))
        observations, distances = self._simulation.look()
        if self._camera:
            self._camera.follow(restarted=rows)
        return self._present(observations[0]), {"distance": distances.item(), **RESET_INFO}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        simulation = self._simulation
        if not simulation.started:
            raise gym.error.ResetNeeded("Call reset() before step()")
        if type(action) is not np.ndarray or action.dtype.kind != "f":
            action = checks.real_array("The action", action)
        if action.shape != self._action_shape:
            raise action_error(action, self._action_shape)
        simulation.actions[0] = action
        simulation.step(self._outputs)
        observations, scores, flags = self._outputs
        reward, distance, distance_reward, effort_reward = scores.ravel().tolist()
        info = {
            "distance": distance,
            "reward_distance": distance_reward,
            "reward_effort": effort_reward,
            "is_success": flags.item(0),
        }
        if self._camera:
            self._camera.follow()
        return self._present(observations[0].copy()), reward, False, False, info

    def render(self) -> Any:
        frames = self._camera and self._camera.render()
        return frames[0] if frames else None

    def close(self) -> None:
        if self._camera:
            self._camera.close()
