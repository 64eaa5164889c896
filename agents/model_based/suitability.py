"""Whether a controller's defaults are known to work on an arm."""

import numpy as np

from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.definition import TaskDefinition

# What the defaults have been measured on.
DT_RANGE = (0.001, 0.1)  # s
MOST_LINKS = 16


def check_task(name: str, task: TaskDefinition, needs_target: bool) -> None:
    if "dq" not in task.layout:
        raise ValueError(
            f"{name} cannot see the arm's state through the observe function of {task.name}. "
            "Leave observe out of the Task for a controller, or train a policy"
        )
    if needs_target and "target" not in task.layout:
        raise ValueError(
            f"{name} steers the hand to a target, and the task {task.name} has a cost instead. "
            "Use a planner: ILQR, MPPI, SPSA or FDSA"
        )


def check_arm(name: str, arm: SerialArm, dt: float, needs_every_motor: bool) -> list[str]:
    """Refuse what cannot work. Returns a warning for each thing that may not."""
    passive = np.flatnonzero(arm.max_torque == 0)
    if len(passive) == arm.n_links:
        raise ValueError("This arm has no motor at all: every max_torque is 0")
    if needs_every_motor and len(passive):
        raise ValueError(
            f"{name} needs a motor at every joint, and joint {passive[0]} is passive "
            "(its max_torque is 0). ILQR and MPPI do not"
        )
    cautions = _weakness(arm)
    if not DT_RANGE[0] <= dt <= DT_RANGE[1]:
        cautions.append(
            f"{name}'s defaults are measured for a dt of {DT_RANGE[0]:g} to {DT_RANGE[1]:g} s, and "
            f"may not reach at {dt:g}: choose a dt in that range, or check and tune its options"
        )
    if arm.n_links > MOST_LINKS:
        cautions.append(
            f"{name}'s defaults are measured for up to {MOST_LINKS} links, and may not reach with "
            f"{arm.n_links}: check it with `arm-bench run`, and tune it with `arm-bench tune`"
        )
    return cautions


def _weakness(arm: SerialArm) -> list[str]:
    needed = arm.holding_torques * (arm.max_torque > 0)
    joint = int(np.argmax(needed / np.maximum(arm.max_torque, 1e-300)))
    if needed[joint] <= arm.max_torque[joint]:
        return []
    return [
        f"This arm is too weak to hold itself up: held out level, joint {joint} needs "
        f"{needed[joint]:.3g} N·m against gravity, and its max_torque is "
        f"{arm.max_torque[joint]:.3g}. It will miss some targets"
    ]
