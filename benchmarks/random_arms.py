"""Seeded random arms, on which the controllers' defaults are tuned and tested."""

import numpy as np

from arm_envs import Arm
from arm_envs.mechanics.stiffness import substeps_needed
from arm_envs.registration import DT


def random_arm(seed: int, links: int) -> Arm:
    """0.3 to 4 m long and 0.5 to 40 kg, half of them with gravity and 60% with damping.

    Each motor holds the arm level with up to 50% to spare, and on top of that can swing it
    outstretched at 15 to 80 rad/s²: half a turn in 0.9 to 0.4 s.
    """
    random = np.random.default_rng([seed, links])

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def shares() -> np.ndarray:
        parts = random.uniform(0.4, 1.0, links)
        return parts / parts.sum()

    lengths, masses = log_uniform(0.3, 4.0) * shares(), log_uniform(0.5, 40.0) * shares()
    gravity = 9.81 * (random.random() < 0.5)
    frame, level = Arm(lengths, masses, 1.0, gravity=gravity), np.zeros(links)
    mass = frame.mass_matrix(level)
    torque = frame.gravity_torque(level) * random.uniform(1.0, 1.5) + mass[0] * log_uniform(15, 80)
    damping = np.diagonal(mass) * random.uniform(0.0, 3.0) * (random.random() < 0.6)
    while substeps_needed(arm := Arm(lengths, masses, torque, damping, gravity), DT) > 2:
        damping = damping / 2
    return arm
