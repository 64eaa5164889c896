"""Refusing the wrappers that change what observations and actions mean, or the control rate."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from arm_envs.envs.common import spaces
from arm_envs.envs.goal import split_goals
from arm_envs.task.definition import TaskDefinition

# By the names in Gymnasium and SB3. A worker process shows no base classes, so subclasses are here.
_CHANGES = {
    "observations": {
        "ObservationWrapper",
        "VectorObservationWrapper",
        "TransformObservation",
        "NormalizeObservation",
        "DelayObservation",
        "VecNormalize",
    },
    "control rate": {
        "MaxAndSkipObservation",
        "MaxAndSkipEnv",
        "RepeatAction",
        "StickyAction",
        "StickyActionEnv",
    },
    "actions": {"ActionWrapper", "VectorActionWrapper", "TransformAction"},
}
# These change nothing that does not show in their spaces.
_PLAIN = {"ClipAction", "RescaleAction", "DtypeObservation", "FlattenObservation"}
_ADVICE = (
    "An agent needs the environment's own observations and actions, at every step. Leave the "
    "wrapper out, or if its change is meant, build the agent on the bare environment"
)


def refuse_changes(env: Any, task: TaskDefinition) -> None:
    """Look at the wrappers around `env` and around its rows, by their names and their spaces."""
    own = dict(zip(("observation", "action"), spaces(task), strict=True))
    for wrapper, names in _wrappers(env):
        for change, known in _CHANGES.items():
            if known.intersection(names) and names[0] not in _PLAIN:
                raise ValueError(f"{names[0]} changes the {change}. {_ADVICE}")
        for kind, ours in own.items():
            name = f"{kind}_space"
            space = getattr(wrapper, f"single_{name}", None) or getattr(wrapper, name)
            if not _is_same(space, ours, task):
                raise ValueError(f"{names[0]} changes the {kind}s, to {space!s:.200}. {_ADVICE}")


def _wrappers(env: Any) -> Iterator[tuple[Any, list[str]]]:
    """Each wrapper from the inside out, with the names of its class and of its base classes."""
    is_gymnasiums = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    if (inner := env.env if is_gymnasiums else getattr(env, "venv", None)) is not None:
        yield from _wrappers(inner)
        if vars(env).get("norm_obs", True):  # a VecNormalize may scale the rewards alone
            yield env, [each.__name__ for each in type(env).__mro__]
    elif hasattr(env, "envs"):  # a vectorizer in this process
        for row in env.envs:
            yield from _wrappers(row)
    elif not hasattr(env, "arm"):
        call = getattr(env, "env_method", None) or env.call
        rows = call("__str__")  # a `spec` may hold a lambda, which would end the worker
        yield env, ["A wrapper in a worker process", *"".join(rows).split("<")]


def _is_same(space: gym.Space[Any], ours: gym.spaces.Box, task: TaskDefinition) -> bool:
    if isinstance(space, gym.spaces.Dict) and "target" in task.layout:
        goals = split_goals(task.layout, ours.high)
        return {key: space[key].shape for key in space} == {key: goals[key].shape for key in goals}
    if not isinstance(space, gym.spaces.Box) or space.shape != ours.shape:
        return False
    is_unbounded = np.isinf(space.high).all()  # as ClipAction's is
    return bool(is_unbounded) or np.allclose([space.low, space.high], [ours.low, ours.high])
