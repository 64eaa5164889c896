"""Many arms as a native `gymnasium.vector.VectorEnv`."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from arm_envs import checks
from arm_envs.compiled.jit import Array
from arm_envs.compiled.threads import MAX_THREADS, available_cores
from arm_envs.envs.common import (
    ArmEnvBase,
    StateProperty,
    checked_actions,
    fixed,
)
from arm_envs.envs.rows import OWN_METHODS, Rows
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import batch
from arm_envs.task.simulation import NO_LIMIT

MAX_ENVS = 2**24


class ReachVectorEnv(ArmEnvBase, VectorEnv[Any, Any, Any]):
    """Behaves as `SyncVectorEnv` over `ReachEnv`s. `q`, `dq` and `target` have a row for each."""

    _row = None

    max_episode_steps = fixed("max_episode_steps", "The step that truncates an episode, or None.")
    num_threads = fixed("num_threads", "The most threads that a step uses.")

    def __init__(
        self,
        num_envs: int = 1,
        arm: SerialArm | str | Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        disable_env_checker: bool | None = None,  # `gym.make`'s: a vector has none to disable
        **options: Any,
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        self._takes_ids_limit = max_episode_steps is None
        threads = min(available_cores(), MAX_THREADS) if num_threads is None else num_threads
        self.autoreset_mode = autoreset_mode
        sizes = (
            self.num_envs,
            _step_limit(max_episode_steps),
            checks.integer("num_threads", threads, 1, MAX_THREADS),
        )
        observation_space, action_space = self._set_up(arm, render_mode, options, *sizes)
        self._info_keys = [(row, key, f"_{key}") for row, key in self._info_rows]
        self.single_observation_space = self._single_space(observation_space)
        self.single_action_space = action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(action_space, self.num_envs)
        self._action_shape = (self.num_envs, self.definition.action_size)
        self._finished: Array = np.arange(0)  # rows that have ended and still await their reset

    def _adopt_spec(self, spec: EnvSpec) -> EnvSpec:
        # `gym.make_vec` passes a None on as it is, and only the spec tells the id's limit.
        if self._takes_ids_limit:
            self.simulation.task["max_steps"] = limit = _step_limit(spec.max_episode_steps)
            self.simulation.max_episode_steps = None if limit == NO_LIMIT else limit
            self._takes_ids_limit = False
        return super()._adopt_spec(spec)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        return self._autoreset

    @autoreset_mode.setter
    def autoreset_mode(self, mode: AutoresetMode | str) -> None:
        if not isinstance(mode, AutoresetMode):
            checks.choice("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self._autoreset = AutoresetMode(mode)
        self.metadata = {**self.metadata, "autoreset_mode": self._autoreset}

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Any = None,  # a dict for all rows, or a list with one for each
    ) -> tuple[Any, dict[str, Any]]:
        by_row: Any = options if isinstance(options, list | tuple) else ()
        shared = {} if by_row else dict(options or {})
        mask = self._checked_mask(shared.pop("reset_mask", np.ones(self.num_envs, bool)))
        rows = np.flatnonzero(mask)
        self.simulation.reset(rows, seed, shared, by_row)
        super().reset(seed=int(seed) if isinstance(seed, int | np.integer) else None)
        self._finished = self._finished[~mask[self._finished]]
        observations, info = self.simulation.look()
        if self._camera:
            self._camera.follow(None, rows)
        return self._present(observations), _only(info, mask)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        actions = self._checked_actions(actions)
        observations, scores, flags = self._advance(actions)
        rewards = scores[0]
        present = np.empty((len(scores), self.num_envs), bool)
        present.fill(True)
        terminated = flags[batch.TERMINATED]
        truncated = flags[batch.TRUNCATED]
        info = {"is_success": flags[batch.SUCCESS], "_is_success": present[0]}
        for row, key, mask in self._info_keys:
            info[key] = scores[row]
            info[mask] = present[row]

        ended = terminated | truncated
        waiting = self._finished
        if self._autoreset is AutoresetMode.SAME_STEP:
            (restarted,) = ended.nonzero()
            if len(restarted):
                info |= self._final_info(observations, info, ended)
        else:
            restarted = waiting
            if len(restarted):
                rewards[restarted] = 0.0
                ended[restarted] = terminated[restarted] = truncated[restarted] = False
            (waiting,) = ended.nonzero()
        if len(restarted):
            self._restart(restarted, observations, info)
        self._finished = waiting
        if self._camera:
            self._camera.follow(actions, restarted)
        return self._present(observations), rewards, terminated, truncated, info

    def render(self) -> Any:
        return self._camera and self._camera.render()

    def close_extras(self, **kwargs: Any) -> None:
        if self._camera:
            self._camera.close()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """What a single environment's method or attribute would give, for each row."""
        rows = Rows(self)
        if name in OWN_METHODS or callable(getattr(self, name)):
            return tuple(rows.call(name, *args, **kwargs))
        return tuple(rows.get_wrapper_attr(name))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """A list or tuple has a value for each row. Anything else is for all rows."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"Give a {name} for each of {self.num_envs} rows; got {len(values)}")
        if isinstance(getattr(type(self), name, None), StateProperty) and not np.ndim(values[0]):
            raise ValueError(f"A list has a whole {name} for each row; got {values}. Give an array")
        Rows(self).assign(name, values)

    def _single_space(self, flat: Box) -> gym.Space[Any]:
        return flat

    def _advance(self, actions: Array) -> tuple[Array, Array, Array]:
        simulation = self.simulation
        observations = np.empty((self.num_envs, simulation.observation_size), np.float32)
        scores, flags = simulation.new_outputs()
        simulation.step(actions, observations.ravel(), scores, flags)
        return observations, scores, flags

    def _checked_actions(self, actions: Any) -> Array:
        if not self.simulation.started:
            raise gym.error.ResetNeeded("Call reset() before step()")
        if len(self._finished) and self._autoreset is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"The episode in row {self._finished[0]} is over and autoreset is disabled: "
                "call reset(options={'reset_mask': terminated | truncated})"
            )
        return checked_actions(actions, self._action_shape)

    def _checked_mask(self, mask: Any) -> Array:
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans; got {mask.dtype} {mask.shape}"
            )
        if not (self.simulation.started or mask.all()):
            raise gym.error.ResetNeeded("Reset every row once before using reset_mask")
        return mask

    def _restart(self, rows: Array, observations: Array, info: dict[str, Any]) -> None:
        """Reset `rows`, and put what a reset gives in their places."""
        try:
            self.simulation.reset(rows, None, None)
        except ValueError:  # a user's task failed
            self.simulation.undo_step()
            raise
        for key, values in self.simulation.look(rows, into=observations)[1].items():
            info[key][rows] = values[rows]

    def _final_info(
        self, observations: Array, info: dict[str, Any], ended: Array
    ) -> dict[str, Any]:
        last = np.full(self.num_envs, None, object)
        last[ended] = np.fromiter(map(self._present, observations[ended]), object)
        values = {key: value for key, value in info.items() if not key.startswith("_")}
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return {"final_obs": last, "final_info": _only(values, ended), **masks}


def _step_limit(steps: Any) -> int:
    if steps in (None, -1):
        return NO_LIMIT
    if isinstance(steps, numbers.Integral) and not isinstance(steps, bool) and int(steps) > 0:
        return min(int(steps), NO_LIMIT)
    raise ValueError(
        "max_episode_steps must be a whole number above 0, -1 for no limit, or None for the id's; "
        f"got {steps!r:.100}"
    )


def _only(info: dict[str, Array], mask: Array) -> dict[str, Any]:
    """An `info` in Gymnasium's vector form, which holds values for the masked rows alone."""
    values = {key: np.where(mask, value, value.dtype.type(0)) for key, value in info.items()}
    return values | {f"_{key}": mask.copy() for key in info}
