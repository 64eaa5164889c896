"""An arm's own scales, from which the controllers take their defaults."""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.stiffness import damping_rate

_SLOWEST_PACE = 3.0  # with less, no reach would end within an episode


class Scales(NamedTuple):
    # 1/s: the root of the angular acceleration that the weakest joint has to spare. A loop much
    # faster than this saturates and overshoots. The stock arms have about 4.
    pace: float
    link_speed: float  # rad/s that is safe: the more links, the sooner they whip
    stiff: bool  # gravity or damping acts within a step, so `actuation` must be sampled


@functools.lru_cache(maxsize=64)
def scales_of(arm: Arm, dt: float) -> Scales:
    level = np.zeros(arm.n_links)
    spare = np.maximum(arm.max_torque - arm.gravity_torque(level), 0.15 * arm.max_torque)
    swing = arm.mass_matrix(level)[:, 0]  # each joint's torque to swing the arm outstretched
    pace = min(max(math.sqrt(np.min(spare / swing)), _SLOWEST_PACE), 0.1 / dt)
    stiff = _buckling_rate(arm) * dt > 0.6 or damping_rate(arm) * dt > 3.0
    return Scales(pace, 8.2 * pace / arm.n_links, stiff)


def _buckling_rate(arm: Arm) -> float:
    """1/s: how fast the arm, balanced upright, falls in its quickest mode."""
    upright, nudges = np.eye(arm.n_links)[0] * math.pi / 2, 1e-6 * np.eye(arm.n_links)
    stiffness = (arm.gravity_torque(upright - nudges) - arm.gravity_torque(upright + nudges)) / 2e-6
    rates = np.linalg.eigvals(np.linalg.pinv(arm.mass_matrix(upright)) @ stiffness)
    return math.sqrt(np.abs(rates).max())


def warn_if_weak(arm: Arm) -> None:
    needed = arm.gravity_torque(np.zeros(arm.n_links))
    joint = int(np.argmax(needed / arm.max_torque))
    if needed[joint] > arm.max_torque[joint]:
        warnings.warn(
            f"This arm is too weak to hold itself up: held out level, joint {joint} needs "
            f"{needed[joint]:.3g} N·m against gravity, and its max_torque is "
            f"{arm.max_torque[joint]:.3g}. It will miss some targets",
            stacklevel=3,
        )
