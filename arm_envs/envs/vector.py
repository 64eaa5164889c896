"""Many arms as a native `gymnasium.vector.VectorEnv`."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from arm_envs import checks
from arm_envs.compiled.jit import Array
from arm_envs.compiled.threads import MAX_THREADS, available_cores
from arm_envs.envs.common import ArmEnvBase, fixed
from arm_envs.envs.rows import Rows
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import batch

MAX_ENVS = 2**24
_NO_LIMIT = 2**62  # steps, from which a limit counts as none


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
        sizes = self.num_envs, checks.integer("num_threads", threads, 1, MAX_THREADS)
        observation_space, action_space = self._set_up(arm, render_mode, options, *sizes)
        self._limit_steps(max_episode_steps)
        self._info_keys = [(row, key, f"_{key}") for row, key in self._info_rows]
        self.single_observation_space = observation_space
        self.single_action_space = action_space
        self.observation_space = batch_space(observation_space, self.num_envs)
        self.action_space = batch_space(action_space, self.num_envs)
        self._action_shape = (self.num_envs, self.definition.action_size)
        self._finished: Array = np.arange(0)  # rows that have ended and still await their reset

    def _adopt_spec(self, spec: EnvSpec) -> None:
        # `gym.make_vec` passes a None on as it is, and only the spec tells the id's limit.
        if self._takes_ids_limit:
            self._limit_steps(spec.max_episode_steps)
            self._takes_ids_limit = False

    def _limit_steps(self, steps: Any) -> None:
        is_whole = isinstance(steps, numbers.Integral) and not isinstance(steps, bool)
        if steps is not None and not (is_whole and (steps > 0 or steps == -1)):
            raise ValueError(
                "max_episode_steps must be a whole number above 0, -1 for no limit, or None for "
                f"the id's; got {steps!r:.100}"
            )
        limit = int(steps) if is_whole and 0 < steps < _NO_LIMIT else None
        self.simulation.max_episode_steps = limit
        self.simulation.task["max_steps"] = limit or np.inf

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
        if len(self._finished) and self._autoreset is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"The episode in row {self._finished[0]} is over and autoreset is disabled: "
                "call reset(options={'reset_mask': terminated | truncated})"
            )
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

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """What a single environment's method or attribute would give, for each row."""
        return tuple(Rows(self).call(name, *args, **kwargs))

    get_attr = call

    def set_attr(self, name: str, values: Any) -> None:
        """A list or tuple has a value for each row. Anything else is for all rows."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"Give a {name} for each of {self.num_envs} rows; got {len(values)}")
        Rows(self).assign(name, values)

    def _advance(self, actions: Array) -> tuple[Array, Array, Array]:
        simulation = self.simulation
        observations = np.empty((self.num_envs, simulation.observation_size), np.float32)
        scores, flags = simulation.new_outputs()
        simulation.step(actions, observations.ravel(), scores, flags)
        return observations, scores, flags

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


def _only(info: dict[str, Array], mask: Array) -> dict[str, Any]:
    """An `info` in Gymnasium's vector form, which holds values for the masked rows alone."""
    values = {key: np.where(mask, value, value.dtype.type(0)) for key, value in info.items()}
    return values | {f"_{key}": mask.copy() for key in info}
