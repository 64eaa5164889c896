"""An arm's own scales, from which the controllers take their defaults."""

import functools
import math
from typing import NamedTuple

import numpy as np

from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import damping_rate
from arm_envs.registration import DT

_SLOWEST_PACE = 3.0  # with less, no reach would end within an episode
_LONGEST_PERIOD = 4.0  # s, for where gravity hardly acts
_MOST_STEPS = 1000


class Scales(NamedTuple):
    # 1/s: the root of the angular acceleration that the weakest joint has to spare. A loop much
    # faster than this saturates and overshoots. The stock arms have about 4.
    pace: float
    link_speed: float  # rad/s that is safe: with more links, the tip lashes out sooner
    stiff: bool  # gravity or damping acts within a step, so a law needs `discretization`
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


def steps_in_a_swing(arm: SerialArm, dt: float) -> int:
    """To and fro, as a rigid pendulum."""
    first = np.argmax(arm.holding_torques > 1e-9)  # a vertical axis does not swing
    rate = math.sqrt(arm.holding_torques[first] / arm.swing_inertias[first])
    return min(math.ceil(math.tau / max(rate, math.tau / _LONGEST_PERIOD) / dt), _MOST_STEPS)


def _buckling_rate(arm: SerialArm) -> float:
    """1/s: how fast the arm, balanced upright, falls in its quickest mode."""
    upright, nudges = arm.upright_poses[:, None], 1e-6 * np.eye(arm.n_links)
    stiffness = (arm.gravity_torque(upright - nudges) - arm.gravity_torque(upright + nudges)) / 2e-6
    rates = np.linalg.eigvals(np.linalg.pinv(arm.mass_matrix(upright[:, 0])) @ stiffness)
    return math.sqrt(np.abs(rates).max())
