"""The task with dictionary observations, for goal-conditioned RL such as hindsight replay."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.compiled.jit import Array, Fields
from arm_envs.envs.common import ArmEnvBase
from arm_envs.envs.single import ReachEnv
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.task import reach
from arm_envs.task.definition import PENALTY
from arm_envs.task.observation import Layout


def split_goals(layout: Layout, flat: Array) -> dict[str, Array]:
    """`observation` holds nothing of the target, so that relabelling leaves it true."""
    target = flat[..., layout["target"]]
    return {
        "achieved_goal": target - flat[..., layout["error"]],
        "desired_goal": target.copy(),
        "observation": flat[..., layout.span(next(iter(layout.parts)), "dq")].copy(),
    }


def join_goals(goals: Mapping[str, Any]) -> Array:
    """The flat observation of a dictionary one."""
    keys = ("observation", "desired_goal", "achieved_goal")
    if missing := [key for key in keys if key not in goals]:
        raise ValueError(f"A dictionary observation needs the key {missing[0]!r}")
    state, desired, achieved = (checks.real_array(key, goals[key]) for key in keys)
    return np.concatenate([state, desired, desired - achieved], axis=-1)


def _other_terms(info: Mapping[str, Any]) -> Any:
    """Those of the reward that do not depend on the goal."""
    return info.get("reward_effort", 0.0) + info.get(PENALTY, 0.0)


class _Goals(ArmEnvBase):
    def _gap(self, achieved_goal: ArrayLike, desired_goal: ArrayLike) -> Array:
        achieved = checks.vectors("achieved_goal", achieved_goal, size := self.arm.dimensions)
        return checks.vectors("desired_goal", desired_goal, size) - achieved

    def compute_reward(self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: Any) -> Any:
        """The reward for goals of shape (..., 2) or (..., 3), in m.

        The terms for effort, overspeed and touches come from `info`, a dict or a sequence of them.
        Where `info` has no `reward_effort` or `reward_violation`, that term is 0.
        """
        gap = self._gap(achieved_goal, desired_goal)
        task = Fields(self.simulation.task[0])
        reward = reach.distance_reward(task, np.hypot.reduce(gap, axis=-1))
        if info is None or isinstance(info, Mapping):
            return reward + _other_terms(info or {})
        return reward + np.array([_other_terms(each) for each in info])

    def compute_terminated(
        self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: Any
    ) -> Any:
        """False for each pair of goals: only the time limit ends an episode."""
        gap = self._gap(achieved_goal, desired_goal)
        return np.zeros(gap.shape[:-1], bool) if gap.ndim > 1 else False

    compute_truncated = compute_terminated

    def _present(self, observations: Array) -> Any:
        return split_goals(self.definition.layout, observations)

    def _present_space(self, flat: Any) -> Dict:
        highs = self._present(flat.high)
        highs["achieved_goal"] = highs["desired_goal"]
        return Dict({key: Box(-high, high) for key, high in highs.items()})

    def _distance_reward(self, goals: Mapping[str, Array]) -> Any:
        """From the goals as observed, in float32, so that `compute_reward` repeats it exactly."""
        return self.compute_reward(goals["achieved_goal"], goals["desired_goal"], None)


class GoalEnv(_Goals, ReachEnv):
    """`ReachEnv` with `observation`, `achieved_goal` and `desired_goal`."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = super().step(action)
        goals = self._present(observation)
        info["reward_distance"] = float(self._distance_reward(goals))
        return goals, info["reward_distance"] + _other_terms(info), terminated, truncated, info


class GoalVectorEnv(_Goals, ReachVectorEnv):
    """`ReachVectorEnv` with `observation`, `achieved_goal` and `desired_goal`."""

    def _advance(self, actions: Array) -> tuple[Array, Array, Array]:
        observations, scores, flags = super()._advance(actions)
        reward, _, for_distance = scores[:3]
        for_distance[:] = self._distance_reward(self._present(observations))
        reward[:] = for_distance + _other_terms({key: scores[row] for row, key in self._info_rows})
        return observations, scores, flags
