"""An arm's own scales, from which the controllers take their defaults."""

import math
import warnings

import numpy as np

from arm_envs.compiled.jit import Array
from arm_envs.mechanics.arm import Arm


def holding_torque(arm: Arm) -> Array:
    """N·m at each joint, for the arm held out level: the most that gravity ever asks."""
    return arm.gravity_torque(np.zeros(arm.n_links))


def pace(arm: Arm, dt: float) -> float:
    """1/s: the root of the angular acceleration that the weakest joint has to spare.

    A feedback loop much faster than this saturates and overshoots, and one near 1/dt is unstable.
    The stock arms have about 4.
    """
    spare = np.maximum(arm.max_torque - holding_torque(arm), 0.15 * arm.max_torque)
    inertia = np.diagonal(arm.mass_matrix(np.zeros(arm.n_links)))
    return min(math.sqrt(np.min(spare / inertia)), 0.1 / dt)


def warn_if_weak(arm: Arm) -> None:
    needed = holding_torque(arm)
    joint = int(np.argmax(needed / arm.max_torque))
    if needed[joint] > arm.max_torque[joint]:
        warnings.warn(
            f"This arm is too weak to hold itself up: held out level, joint {joint} needs "
            f"{needed[joint]:.3g} N·m against gravity, and its max_torque is "
            f"{arm.max_torque[joint]:.3g}. It will miss some targets",
            stacklevel=3,
        )
