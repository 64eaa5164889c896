"""What an agent learns from the environment that it is built on."""

from typing import Any, NamedTuple

import gymnasium as gym

from agents import wrappers
from arm_envs.envs.common import spaces
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import ample_substeps
from arm_envs.registration import DT
from arm_envs.task.catalogue import definition_of
from arm_envs.task.definition import TaskDefinition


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

    names, kinds = [each.name for each in tasks], [each.action for each in tasks]
    for name, values in (("arm", arms), ("dt", dts), ("task", names), ("action", kinds)):
        if values.count(values[0]) < len(values):
            row = next(row for row, value in enumerate(values) if value != values[0])
            raise ValueError(
                f"Row {row} of this vector environment has another {name} than row 0, which is "
                "the agent's model for all rows. Build an agent for each, or, if the mismatch is "
                "meant, build this one on a single environment"
            )
    wrappers.refuse_changes(env_or_arm, tasks[0])
    return Setting(arms[0], dts[0], substeps[0], tasks[0])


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
