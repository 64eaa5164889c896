"""Trying a copy of an observation or action wrapper on samples."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from agents.wrappers.changes import ACTIONS, OBSERVATIONS
from arm_envs.envs.common import ReachBase
from arm_envs.envs.goal import join_goals

# Each kind of wrapper: its method, the space that the method takes, what it changes, and the
# largest values that matter. Speeds of 20 rad/s are common.
_TRANSFORMS = [
    (gym.ObservationWrapper, "observation", "observation_space", OBSERVATIONS, 20.0),
    (gym.vector.VectorObservationWrapper, "observations", "observation_space", OBSERVATIONS, 20.0),
    (gym.ActionWrapper, "action", "action_space", ACTIONS, 1.0),
    (gym.vector.VectorActionWrapper, "actions", "action_space", ACTIONS, 1.0),
]
_TOLERANCE = 1e-3  # a cast to float16 stays within it


def changes(wrapper: Any, inner: Any) -> set[str] | None:
    """None for a wrapper that is not a plain transform."""
    for kind, method, space, change, largest in _TRANSFORMS:
        if isinstance(wrapper, kind):
            try:
                transform = getattr(_twin(wrapper, inner), method)
                same = all(
                    _keeps(transform, _sample(getattr(inner, space), largest, turn))
                    for turn in (1, -1)
                )
            except Exception:  # what cannot take a sample cannot take the real thing
                same = False
            return set() if same else {change}
    return None


def _twin(wrapper: Any, inner: Any) -> Any:
    """A copy whose statistics and draws are its own, as far as its attributes can be copied."""
    twin, bare = copy.copy(wrapper), inner.unwrapped
    stand_in = copy.deepcopy(bare) if isinstance(bare, ReachBase) else inner
    copies = {id(wrapper): twin, id(inner): stand_in, id(bare): stand_in}
    for name, value in vars(wrapper).items():
        try:
            vars(twin)[name] = copy.deepcopy(value, copies)
        except TypeError:  # such as an open file
            continue
    return twin


def _sample(space: Any, largest: float, turn: int) -> Any:
    """Values that all differ, and that with the opposite `turn` span the range."""
    if isinstance(space, gym.spaces.Dict):
        parts = enumerate(space.items())
        return {key: _sample(part, largest * 0.9**i, turn) for i, (key, part) in parts}
    shares = turn * np.linspace(-1, 0.9, space.shape[-1])
    return np.clip(np.minimum(space.high, largest) * shares, space.low, None).astype(space.dtype)


def _keeps(transform: Any, sample: Any) -> bool:
    before, after = (_as_read(each) for each in (sample, transform(copy.deepcopy(sample))))
    return before.shape == after.shape and np.allclose(after, before, _TOLERANCE, _TOLERANCE)


def _as_read(value: Any) -> np.ndarray:
    return join_goals(value) if isinstance(value, Mapping) else np.asarray(value)
