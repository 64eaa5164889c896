"""Seeded random arms, on which the controllers' defaults are tuned and tested."""

import functools

import numpy as np

from arm_envs import Arm, SpatialArm
from arm_envs.mechanics.stiffness import substeps_needed
from arm_envs.registration import DT


def random_arm(seed: int, links: int) -> Arm:
    """0.3 to 4 m long and 0.5 to 40 kg, half of them with gravity and 60% with damping.

    Each motor holds the arm level with up to 50% to spare, and on top of that can swing it
    outstretched at 15 to 80 rad/s²: half a turn in 0.9 to 0.4 s.
    """
    random = np.random.default_rng([seed, links])
    log_uniform = functools.partial(_log_uniform, random)

    def shares() -> np.ndarray:
        parts = random.uniform(0.4, 1.0, links)
        return parts / parts.sum()

    lengths = log_uniform(0.3, 4.0) * shares()
    masses = log_uniform(0.5, 40.0) * shares()
    gravity = 9.81 * (random.random() < 0.5)
    frame = Arm(lengths, masses, 1.0, gravity=gravity)
    level = np.zeros(links)
    mass = frame.mass_matrix(level)
    torque = frame.gravity_torque(level) * random.uniform(1.0, 1.5) + mass[0] * log_uniform(15, 80)
    damping = np.diagonal(mass) * random.uniform(0.0, 3.0) * (random.random() < 0.6)
    while substeps_needed(arm := Arm(lengths, masses, torque, damping, gravity), DT) > 2:
        damping = damping / 2
    return arm


def random_robot(seed: int, links: int) -> SpatialArm:
    """A geared robot, 0.35 to 1.8 m long, with joint limits, speed limits and rotor inertia.

    Each motor holds it in any pose with 20 to 100% to spare, and on top of that can swing it
    outstretched at 10 to 40 rad/s². The speed limits are 1.5 to 6 rad/s.
    """
    random = np.random.default_rng([seed, links, 3])
    log_uniform = functools.partial(_log_uniform, random)
    size = log_uniform(0.35, 1.8)
    outward = np.linspace(0, 1, links)
    vectors, axes, rolls = _geometry(random, links)
    masses = random.uniform(0.6, 1.0, links) * (1 - 0.7 * outward)
    frame = SpatialArm(
        links=size * vectors,
        axes=axes,
        masses=log_uniform(4.0, 20.0) * size**2 * masses / masses.sum(),
        max_torque=1.0,
        com=size * (vectors * random.uniform(0.3, 0.7, (links, 1)))
        + size * random.normal(0, 0.01, (links, 3)),
        base=(0.0, 0.0, size * random.uniform(0.0, 0.3)),
        hand_orientation=random.normal(size=4),
    )
    # The wrist's rotors are never much smaller than the shoulder's, however light its links are.
    swing = frame.swing_inertias
    armature = log_uniform(0.05, 0.5) * np.maximum(swing, 0.1 * swing.max())
    torque = frame.holding_torques * random.uniform(1.2, 2.0)
    widths = np.where(
        rolls, random.uniform(2.0, 3.1, (2, links)), random.uniform(1.5, 2.6, (2, links))
    )
    return frame.replace(
        armature=armature,
        max_torque=torque + (swing + armature) * log_uniform(10, 40),
        damping=armature * random.uniform(0.0, 10.0) * (random.random() < 0.6),
        speed_limit=log_uniform(1.5, 4.0) * (1 + random.uniform(0.0, 0.5) * outward),
        min_angle=-widths[0],
        max_angle=widths[1],
    )


def _geometry(random: np.random.Generator, links: int) -> tuple[np.ndarray, ...]:
    """Upright links of length 1 in all, their axes, and which joints roll instead of bending.

    The first joint rolls, and no two in a row do. Half of the robots have skewed axes.
    """
    rolls = np.arange(links) == 0
    for i in range(2 + (links < 5), links):  # a short arm needs its elbow at once
        rolls[i] = not rolls[i - 1] and (
            random.random() < 0.6 or not rolls[max(i - 3, 0) : i].any()
        )
    axes = np.where(rolls[:, None], (0.0, 0.0, 1.0), (0.0, 1.0, 0.0))
    axes += random.normal(0, 0.15, (links, 3)) * (random.random() < 0.5)
    vectors = random.normal(0, 0.15, (links, 3)) * (random.random((links, 3)) < 0.4)
    vectors[:, 2] = random.uniform(0.5, 1.0, links) * np.linspace(1, 0.4, links)
    vectors[0] *= 0.3
    return vectors / np.linalg.norm(vectors, axis=1).sum(), axes, rolls


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
