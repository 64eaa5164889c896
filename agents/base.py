"""Stable-Baselines3's `predict` contract, once for every agent."""

import functools
import math
import secrets
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import ALL_WELL, Array, Integer, Kernel, Vector, inlined
from arm_envs.compiled.random_streams import float_bits, subkey
from arm_envs.compiled.small import unsigned
from arm_envs.compiled.threads import in_slices
from arm_envs.envs.common import spaces
from arm_envs.envs.goal import join_goals
from arm_envs.task.definition import TaskDefinition

State = tuple[Array, ...]
_SETTINGS = ("arm", "dt", "task", "options")
_NO_MEMORY = np.zeros((1, 0))
_FLOAT32 = np.dtype(np.float32)
_MOST_STATELESS_CALLS = 20  # in a row. One alone is the start of an episode


# What a kernel raises where a user's function failed. The agent then finds out why. It is a
# built-in class, since code that names one of ours could not be cached.
UsersCodeError = FloatingPointError


class Agent:
    """Checks and batches the arguments of `predict`, and hands them to a kernel.

    A subclass sets `_settings`, `_memory_size` and `_kernel(settings, observations, memory,
    actions, salt, start, stop)`. That works on the rows from `start` to `stop`, updates `memory` in
    place, where a row of zeros is a new episode, and returns ALL_WELL or the first row whose
    observation is not finite.
    """

    _kernel: Kernel
    dt: float
    _settings: Any
    _memory_size = 0
    _entry_point: Any = None
    _option_names: Collection[str] = ()
    _stateless_calls = 0

    def __init__(self, task: TaskDefinition) -> None:
        self.arm = task.arm
        self.task = task
        self.observation_space, self.action_space = spaces(task)
        self._single_shape = self.observation_space.shape
        self._n = task.action_size

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._described())})"

    def _described(self) -> list[str]:
        return [f"<{self.arm.n_links} links, {self.task.name}, {self.task.action}>"]

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, State | None]:
        """Choose actions for one observation or a batch, as a Stable-Baselines3 policy does.

        Equal arguments give equal answers, and none of the arguments is changed.

        Args:
            observation: one or a batch, of the environment that the agent was built on.
            state: what the previous call returned, or None at the start of an episode. An agent
                that needs it refuses a run of 20 calls with neither this nor `episode_start`.
            episode_start: a boolean, or one for each row: the rows whose memory is to be cleared.
            deterministic: if False, agents that perturb at random draw afresh.

        Returns:
            The actions and the state. The actions are float32 in [-1, 1], of the shape (n,) or
            (batch, n). The state is None for an agent with no memory.
        """
        observations, single = self._batch(observation)
        rows = len(observations)
        if self._memory_size:
            memory = self._recall(state, episode_start, rows)
        else:
            memory = _NO_MEMORY if single else np.zeros((rows, 0))
        actions = np.empty((rows, self._n), _FLOAT32)
        salt = 0 if deterministic else secrets.randbits(62)
        if self._entry_point is None:
            self._entry_point = self._kernel.entry(
                self._settings, observations, memory, actions, 0, 0, 0
            )
        try:
            if rows == 1:
                failed = self._entry_point(
                    self._settings, observations, memory, actions, salt, 0, 1
                )
            else:
                arguments = self._settings, observations, memory, actions, salt
                failed = in_slices(functools.partial(self._entry_point, *arguments), rows)
        except UsersCodeError:
            raise self._users_fault(self._settings, observations) from None
        if failed != ALL_WELL:
            where = "" if single else f" in row {failed}"
            raise ValueError(f"The observation{where} is not finite: {observations[failed]}")
        action = actions[0] if single else actions
        if not self._memory_size:
            return action, None
        self._review(memory)
        return action, (memory,)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_fixed(name) and not _same(value, getattr(self, name, self)):
            raise AttributeError(
                f"{name} is fixed once an agent is made. Make another {type(self).__name__}, "
                "on the environment and with the options that you want"
            )
        super().__setattr__(name, value)

    def _is_fixed(self, name: str) -> bool:
        """The kernel reads only `_settings`, so a change to what they were made from would be lost.

        The names of single options are refused too, unless a user's subclass may want them.
        """
        is_ours = type(self).__module__.startswith("agents.")
        is_setting = name in _SETTINGS or (is_ours and name in self._option_names)
        return is_setting and "_settings" in vars(self)

    def _users_fault(self, settings: Array, observations: Array) -> Exception:
        raise NotImplementedError

    def _review(self, memory: Array) -> None:
        """Warn of anything that is wrong with the memory after a call."""

    def record_sent_action(self, state: State, actions: Array) -> None:
        """Note in the `state` of the last call that these actions were sent in place of its own."""

    def record_timing(self, state: State, steps: float, is_guess: bool) -> None:
        """Note in `state` how many steps after the last the next observation comes.

        With infinity, what happened in between is unknown. A guess is no real observation.
        """

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_entry_point": None, "_user_cost": None}

    def _batch(self, observation: Any) -> tuple[Array, bool]:
        """A float32 copy with a row for each observation, and whether there was just one."""
        if type(observation) is not np.ndarray or observation.dtype is not _FLOAT32:
            if isinstance(observation, Mapping):
                observation = join_goals(observation)
            observation = checks.real_array("The observation", observation).astype(_FLOAT32)
        if observation.shape == self._single_shape:
            return observation[None].copy(), True
        if observation.shape[1:] == self._single_shape:
            return observation.copy(), False
        (size,) = self._single_shape
        raise ValueError(
            f"This agent has {self.arm.n_links} links and the task {self.task.name}, so an "
            f"observation has the shape ({size},) or (batch, {size}); got {observation.shape}. "
            "Is it another arm's or task's? Build the agent on the environment that it is to play"
        )

    def _recall(self, state: State | None, episode_start: Any, rows: int) -> Array:
        shape = (rows, self._memory_size)
        if state is None and self._needs_state and not np.all(episode_start):
            self._stateless_calls += 1
            if self._stateless_calls >= _MOST_STATELESS_CALLS:
                raise ValueError(
                    f"This {type(self).__name__} needs its state, and {self._stateless_calls} "
                    "calls in a row gave none. Write: action, state = agent.predict(observation, "
                    "state). If each call does start an episode, give episode_start=True"
                )
        elif self._stateless_calls:
            self._stateless_calls = 0
        if state is None:
            return np.zeros(shape)
        is_one = isinstance(state, (tuple, list)) and len(state) == 1
        memory = np.array(state[0], np.float64, order="C") if is_one else None
        if memory is None or memory.shape != shape:
            raise ValueError(
                f"state must be None or what this agent returned for a batch of {rows}: "
                f"a tuple of one array of shape {shape}"
            )
        if episode_start is not None:
            starts = np.asarray(episode_start, bool)
            if starts.shape not in ((), (rows,)):
                raise ValueError(f"episode_start must have the shape ({rows},); got {starts.shape}")
            if np.count_nonzero(starts):
                memory[starts] = 0.0
        return memory

    @property
    def _needs_state(self) -> bool:
        """Whether it may fail without the memory that it has."""
        return True


def _same(first: Any, second: Any) -> bool:
    return type(first) is type(second) and bool(first == second)


@inlined
def all_finite(values: Array | Vector) -> bool:
    finite = True
    for i in range(len(values)):
        finite &= abs(values[i]) < math.inf
    return finite


@inlined
def observation_key(observation: Array, salt: int) -> Integer:
    """A key for random draws, so that equal observations draw equal numbers."""
    key = unsigned(salt)
    for i in range(len(observation)):
        key = subkey(key, float_bits(observation[i]))
    return key
