"""What an agent learns from its environment, and the wrappers that would make that untrue."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from agents.base import Agent
from arm_envs.envs.common import spaces
from arm_envs.envs.goal import split_goals
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import ample_substeps
from arm_envs.registration import DT
from arm_envs.task.catalogue import definition_of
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


class UnfitError(ValueError):
    """The agent was made for another arm or task."""


class OtherActionError(UnfitError):
    """It takes another kind of action than the environment's, and could play under `action`."""

    action: str


def require_action(name: str, action: str | None, task: TaskDefinition) -> None:
    """Refuse an agent of this kind of action, if it has one, unless the task has that too."""
    if action and action != task.action:
        error = OtherActionError(
            f'{name} is for action="{action}" (--action {action}), not for "{task.action}"'
        )
        error.action = action
        raise error


class Setting(NamedTuple):
    arm: SerialArm
    dt: float
    substeps: int
    task: TaskDefinition


def model_of(env_or_arm: Any) -> Setting:
    """Of an environment, a vector environment or an SB3 VecEnv; or of an arm, which reaches.

    It refuses an environment that an agent with that model would misunderstand.
    """
    if isinstance(env_or_arm, Setting):
        return env_or_arm
    if isinstance(arm := env_or_arm, SerialArm):
        return Setting(arm, DT, ample_substeps(arm, DT), definition_of("reach", arm))
    env = getattr(env_or_arm, "unwrapped", None)
    arms, dts, substeps = (_of_each_row(env, name) for name in ("arm", "dt", "substeps"))
    if not (arms and dts and substeps):
        raise ValueError(f"An agent needs an arm_envs environment, or an arm; got {env_or_arm!r}")
    # Another's environment that has an arm, such as a real robot's, is taken to reach.
    (kind, *_) = _of_each_row(env, "action_kind") or ["torque"]
    tasks = _of_each_row(env, "definition") or [definition_of("reach", arms[0], kind)]

    parts = {"arm": arms, "dt": dts, "task": [each.name for each in tasks]}
    parts |= {name: [getattr(each, name) for each in tasks] for name in ("action", "scene")}
    for name, values in parts.items():
        for row, value in enumerate(values):
            if value != values[0]:
                raise ValueError(
                    f"Row {row} of this vector environment has another {name} than row 0, which "
                    "is the agent's model for all rows. Build an agent for each, or, if the "
                    "mismatch is meant, build this one on a single environment"
                )
    _refuse_changes(env_or_arm, tasks[0])
    return Setting(arms[0], dts[0], substeps[0], tasks[0])


def require_fit(name: str, agent: Any, setting: Setting, strictly: bool = True) -> None:
    """Refuse an agent, or the one in its shield, that was made for another setting.

    Ours can tell what that was, and so can an SB3 model that still holds its environment. In an
    experiment, another arm or dt may be meant, and so may a training environment that is not ours.
    """
    if isinstance(agent, Agent):
        require_fit(name, getattr(agent, "agent", None), setting, strictly)
        own = agent.task
        dt = agent.dt
    elif (trained_on := getattr(agent, "get_env", lambda: None)()) is None:
        return
    else:
        try:
            _, dt, _, own = model_of(trained_on.unwrapped)
        except (ValueError, OSError, EOFError):  # it is not ours, or has been closed
            if strictly:
                raise
            return
    task = setting.task
    require_action(name, own.action, task)
    has_model = hasattr(agent, "options")  # as a controller has, and a policy has not
    have_targets = "target" in own.layout and "target" in task.layout
    same = {
        "task": have_targets or task.matches(own.name, own.signature(), has_model),
        "arm": own.arm.moves_like(task.arm) if has_model else own.reads_like(task),
        "dt": dt == setting.dt,
        "scene": not has_model or own.scene == task.scene,
    }
    for part in same if strictly else ("task", "scene"):
        if not same[part]:
            raise UnfitError(f"{name} was made for another {part}: build it on this environment")


def _of_each_row(env: Any, name: str) -> list[Any]:
    """An attribute of the environment, or of each one in an SB3 or Gymnasium vectorizer."""
    if hasattr(env, "arm"):  # one environment, or one arm in many rows
        return [getattr(env, name)] if hasattr(env, name) else []
    # Ask first whether it is there: an error in a worker process would end that worker.
    call = getattr(env, "env_method", None) or getattr(env, "call", None)
    return list(env.get_attr(name)) if call and all(call("has_wrapper_attr", name)) else []


def observation_space_of(env_or_arm: object) -> gym.Space[Any]:
    """That of one row. A goal environment's is a dictionary."""
    space = getattr(env_or_arm, "observation_space", None) or spaces(model_of(env_or_arm).task)[0]
    return getattr(env_or_arm, "single_observation_space", space)


def _refuse_changes(env: Any, task: TaskDefinition) -> None:
    """Look at the wrappers around `env` and around its rows, by their names and their spaces."""
    observations, actions = spaces(task)
    for wrapper, names in _wrappers(env):
        for change, known in _CHANGES.items():
            if known.intersection(names) and names[0] not in _PLAIN:
                raise ValueError(f"{names[0]} changes the {change}. {_ADVICE}")
        for kind, ours in ("observation", observations), ("action", actions):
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
