"""Finding the wrappers that change what observations and actions mean, or the control rate.

The user's environment is never stepped. A wrapper counts if it is a known one, if it changes the
shape of a space, or if it is a plain transform and a copy of it changes some samples.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from arm_envs.envs.common import ArmEnvBase, spaces
from arm_envs.envs.goal import join_goals
from arm_envs.task.definition import TaskDefinition

OBSERVATIONS, ACTIONS, RATE = "observations", "actions", "control rate"

_BYPASS = "or if you undo it yourself, build the agent on the bare environment or its Arm"
_ADVICE = {
    OBSERVATIONS: f"the agent needs them as the arm gives them. Leave the wrapper out, {_BYPASS}",
    ACTIONS: f"the agent's are the environment's own, within ±1. Leave the wrapper out, {_BYPASS}",
    RATE: "the agent expects to act at every step. Leave the wrapper out, and make the "
    "environment with a longer dt and more substeps",
}
# Gymnasium's and SB3's, by name.
_KNOWN = {
    "NormalizeObservation": OBSERVATIONS,
    **dict.fromkeys(("MaxAndSkipObservation", "MaxAndSkipEnv"), RATE),
    **dict.fromkeys(("StickyAction", "StickyActionEnv"), RATE),
}
# Each kind of wrapper: its method, the space that the method takes, what it changes, and the
# largest values that matter. Speeds of 20 rad/s are common.
_TRANSFORMS = [
    (gym.ObservationWrapper, "observation", "observation_space", OBSERVATIONS, 20.0),
    (gym.vector.VectorObservationWrapper, "observations", "observation_space", OBSERVATIONS, 20.0),
    (gym.ActionWrapper, "action", "action_space", ACTIONS, 1.0),
    (gym.vector.VectorActionWrapper, "actions", "action_space", ACTIONS, 1.0),
]
_TOLERANCE = 1e-3  # a cast to float16 stays within it


def warnings_for(env: Any, task: TaskDefinition) -> list[str]:
    """A warning for each change that a wrapper around `env` makes, or around a row of it."""
    return [
        f"{name} appears to change the {change}, but {_ADVICE[change]}"
        + ". norm_obs=False mends it too" * (name == "VecNormalize")
        for name, change in _changes(env, task)
    ]


def _changes(env: Any, task: TaskDefinition) -> Iterator[tuple[str, str]]:
    """Each wrapper's name and what it changes, from the outside in."""
    is_gymnasiums = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    if (inner := env.env if is_gymnasiums else getattr(env, "venv", None)) is not None:
        yield from ((type(env).__name__, change) for change in sorted(_changed_by(env, inner)))
        yield from _changes(inner, task)
    elif hasattr(env, "envs"):  # a vectorizer in this process
        for row in env.envs:
            yield from _changes(row, task)
    elif not hasattr(env, "arm"):
        yield from _in_other_processes(env, task)


def _in_other_processes(env: Any, task: TaskDefinition) -> Iterator[tuple[str, str]]:
    """There, only the wrappers' names and the spaces can be seen."""
    call = getattr(env, "env_method", None) or env.call
    for row in call("__str__"):  # a `spec` may hold a lambda, which would end the worker
        yield from ((name, _KNOWN[name]) for name in row.split("<") if name in _KNOWN)
    seen, done = (env.get_attr(name)[0] for name in ("observation_space", "action_space"))
    observations, actions = spaces(task)
    if isinstance(seen, gym.spaces.Box) and not _same_bounds(seen, observations):
        yield "A wrapper in the worker processes", OBSERVATIONS
    if not _same_bounds(done, actions):
        yield "A wrapper in the worker processes", ACTIONS


def _same_bounds(space: Any, ours: gym.spaces.Box) -> bool:
    """An unbounded space, such as ClipAction's, tells nothing."""
    if space.shape != ours.shape:
        return False
    return np.isinf(space.high).all() or np.allclose([space.low, space.high], [ours.low, ours.high])


def _changed_by(wrapper: Any, inner: Any) -> set[str]:
    if "norm_obs" in vars(wrapper):  # SB3's VecNormalize
        return {OBSERVATIONS} if wrapper.norm_obs else set()
    known = {_KNOWN[each.__name__] for each in type(wrapper).__mro__ if each.__name__ in _KNOWN}
    if known:  # not probed, since StickyAction changes samples at random
        return known
    if (probed := _probe(wrapper, inner)) is not None:
        return probed
    return {
        change
        for change, space in ((OBSERVATIONS, "observation_space"), (ACTIONS, "action_space"))
        if _shapes(getattr(wrapper, space)) != _shapes(getattr(inner, space))
    }


def _shapes(space: Any) -> Any:
    return {k: v.shape for k, v in space.items()} if isinstance(space, Mapping) else space.shape


def _probe(wrapper: Any, inner: Any) -> set[str] | None:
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
    stand_in = copy.deepcopy(bare) if isinstance(bare, ArmEnvBase) else inner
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
