"""An arm's own scales, which set the controllers' defaults, and whether those are known to work."""

import functools
import math
from typing import NamedTuple

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import damping_rate
from arm_envs.registration import DT
from arm_envs.task.definition import TaskDefinition

LONG_CHAIN = 7  # links: with more, small turns of the joints add up, and the tip lashes out
_SLOWEST_PACE = 3.0  # with less, no reach would end within an episode
_LONGEST_PERIOD = 4.0  # s, for where gravity hardly acts
_MOST_STEPS = 1000

# What the defaults have been measured on.
DT_RANGE = (0.001, 0.1)  # s
MOST_LINKS = 16


class Scales(NamedTuple):
    # 1/s: the root of the angular acceleration that the weakest joint has to spare. A loop much
    # faster than this saturates and overshoots. The stock arms have about 4.
    pace: float
    link_speed: float  # rad/s that is safe: with more links, the tip lashes out sooner
    stiff: bool  # gravity or damping acts within a step, so a law needs `sampled`
    buckling: float  # the rate of the upright arm's fastest unstable mode, times dt


@functools.lru_cache(maxsize=64)
def scales_of(arm: SerialArm, dt: float) -> Scales:
    spare = np.maximum(arm.max_torque - arm.holding_torques, 0.15 * arm.max_torque)
    swing = arm.swing_inertias
    fastest = 0.1 / dt * max(1.0, dt / DT) ** 0.25  # long steps go nearer to dead-beat control
    pace = min(
        max(math.sqrt(np.min((spare / abs(swing))[spare > 0], initial=math.inf)), _SLOWEST_PACE),
        fastest,
    )
    buckling = _buckling_rate(arm) * dt
    stiff = buckling > 0.6 or damping_rate(arm) * dt > 3.0
    return Scales(pace, 8.2 * pace / arm.n_links, stiff, buckling)


def strengths(arm: SerialArm) -> Floats:
    """Each joint's scale of torques in N·m: its motor's limit, or a small one if it is passive."""
    return np.where(arm.max_torque > 0, arm.max_torque, arm.max_torque.max() / 10)


def steps_in_a_swing(arm: SerialArm, dt: float) -> int:
    """To and fro, as a rigid pendulum."""
    first = np.argmax(arm.holding_torques > 1e-9)  # a vertical axis does not swing
    rate = math.sqrt(arm.holding_torques[first] / arm.swing_inertias[first])
    return min(math.ceil(math.tau / max(rate, math.tau / _LONGEST_PERIOD) / dt), _MOST_STEPS)


def _buckling_rate(arm: SerialArm) -> float:
    """1/s: how fast the arm, balanced upright, falls in its quickest mode."""
    upright = arm.upright_poses[:, None]
    nudges = 1e-6 * np.eye(arm.n_links)
    stiffness = (arm.gravity_torque(upright - nudges) - arm.gravity_torque(upright + nudges)) / 2e-6
    rates = np.linalg.eigvals(np.linalg.pinv(arm.mass_matrix(upright[:, 0])) @ stiffness)
    return math.sqrt(np.abs(rates).max())


def check_task(name: str, task: TaskDefinition, needs_target: bool) -> None:
    if "dq" not in task.layout:
        raise ValueError(
            f"{name} cannot see the arm's state through the observe function of {task.name}. "
            "Leave observe out of the Task for a controller, or train a policy"
        )
    if needs_target and "target" not in task.layout:
        raise ValueError(
            f"{name} steers the hand to a target, and the task {task.name} has none. Use a "
            "planner (ILQR, MPPI, SPSA or FDSA), which needs the task's cost, or train a policy"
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
    cautions = []
    needed = arm.holding_torques * (arm.max_torque > 0)
    joint = np.argmax(needed / np.maximum(arm.max_torque, 1e-300))
    if needed[joint] > arm.max_torque[joint]:
        cautions.append(
            f"This arm is too weak to hold itself up: held out level, joint {joint} needs "
            f"{needed[joint]:.3g} N·m against gravity, and its max_torque is "
            f"{arm.max_torque[joint]:.3g}. It will miss some targets"
        )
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
