"""What an agent learns from the environment that it is built on."""

import warnings
from typing import Any, NamedTuple

from agents import wrappers
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.stiffness import ample_substeps
from arm_envs.registration import DT


class Setting(NamedTuple):
    arm: Arm
    dt: float
    substeps: int
    task: str = "reach"  # one of `simulation.TASKS`


def model_of(env_or_arm: Any) -> Setting:
    """Of an environment, a vector environment or an SB3 VecEnv; or of an Arm, which reaches.

    Warns where an agent with that model would not understand the environment as it was given.
    """
    if isinstance(env_or_arm, Setting):
        return env_or_arm
    if isinstance(env_or_arm, Arm):
        return Setting(env_or_arm, DT, ample_substeps(env_or_arm, DT))
    env = getattr(env_or_arm, "unwrapped", None)
    is_single = hasattr(env, "arm")  # or one arm in many rows
    try:
        # Ask first whether it is there: an error in a worker process would end that worker.
        if not (is_single or all(_ask(env, "has_wrapper_attr", "arm"))):
            raise AttributeError("arm")
        arms, dts, substeps = (
            [getattr(env, name)] if is_single else env.get_attr(name)  # type: ignore[union-attr]
            for name in ("arm", "dt", "substeps")
        )
        # Another's environment that has an arm, such as a real robot's, is taken to reach.
        named = not is_single and all(_ask(env, "has_wrapper_attr", "_task_name"))
        task = env.get_attr("_task_name")[0] if named else getattr(env, "_task_name", "reach")  # type: ignore[union-attr]
    except AttributeError:
        raise ValueError(
            f"An agent needs an arm_envs environment or an arm_envs.Arm; got {env_or_arm!r}"
        ) from None

    doubts = wrappers.doubts(env_or_arm)
    if not is_single and all(_ask(env, "has_wrapper_attr", "_visit")):
        doubts += [doubt for row in _ask(env, "_visit", wrappers.doubts) for doubt in row]
    for name, values in (("arm", arms), ("dt", dts)):
        if values.count(values[0]) < len(values):
            row = next(row for row, value in enumerate(values) if value != values[0])
            doubts.append(
                f"Row {row} of this vector environment has another {name} than row 0, which is "
                "the agent's model for all rows. Build an agent for each, or, if the mismatch is "
                "meant, build this one on a single environment"
            )
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, stacklevel=3)
    return Setting(arms[0], dts[0], substeps[0], task)


def _ask(vector: Any, method: str, argument: Any) -> Any:
    """Call a method of each environment in an SB3 or Gymnasium vectorizer, if it can."""
    call = getattr(vector, "env_method", None) or getattr(vector, "call", None)
    return call(method, argument) if call else ()
