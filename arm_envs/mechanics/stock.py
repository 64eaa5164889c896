"""The stock arms. docs/robots.md credits the sources of the robots' numbers."""

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial_arm import SpatialArm

# About the size of a human arm.
TWO_LINK = Arm(lengths=(0.31, 0.27), masses=(1.98, 1.32), max_torque=(16, 5), damping=(1.5, 0.5))
THREE_LINK = Arm(
    lengths=(0.31, 0.27, 0.15),
    masses=(1.98, 1.32, 0.5),
    max_torque=(20, 7, 1),
    damping=(1.5, 0.6, 0.1),
)


def _tensors(*rows: tuple[float, ...]) -> Floats:
    """In kg·m², from rows of xx, yy, zz, xy, xz and yz in kg·mm²."""
    return np.array(rows)[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]] / 1e6


# Franka Emika's Panda. The gripper is part of the last link, and the hand is between its fingers.
PANDA = SpatialArm(
    base=(0, 0, 0.333),
    links=[
        (0, 0, 0),
        (0, 0, 0.316),
        (0.0825, 0, 0),
        (-0.0825, 0, 0.384),
        (0, 0, 0),
        (0.088, 0, 0),
        (0, 0, -0.2104),
    ],
    axes=[(0, 0, 1), (0, 1, 0), (0, 0, 1), (0, -1, 0), (0, 0, 1), (0, -1, 0), (0, 0, -1)],
    hand_orientation=(0, np.cos(np.pi / 8), np.sin(np.pi / 8), 0),
    masses=(4.970684, 0.646926, 3.228604, 3.587895, 1.225946, 1.666555, 1.495522),
    com=[
        (0.003875, 0.002081, -0.04762),
        (-0.003141, 0.003495, 0.02872),
        (0.027518, 0.039252, -0.066502),
        (-0.05317, -0.027454, 0.104419),
        (-0.011953, 0.041065, -0.038437),
        (0.060149, 0.010517, -0.014117),
        (0.001721, -0.00136, -0.100485),
    ],
    inertias=_tensors(
        (703370, 706610, 9117, -139, 6772, 19169),
        (7962, 25995, 28110, 10254, 3925, -704),
        (37242, 36155, 10830, -4761, -11396, -12805),
        (25853, 28323, 19552, 1332, 7796, -8641),
        (35549, 29474, 8627, -2117, -4037, 229),
        (1964, 5433, 4354, 1158, 109, -341),
        (16530, 14107, 6677, -395, 707, -1051),
    ),
    link_radius=(0.06, 0.06, 0.06, 0.055, 0.055, 0.05, 0.045),
    armature=(0.6057, 0.6057, 0.4625, 0.4625, 0.2055, 0.2055, 0.2055),
    damping=1.0,
    max_torque=(87, 87, 87, 87, 12, 12, 12),
    speed_limit=(2.175, 2.175, 2.175, 2.175, 2.61, 2.61, 2.61),
    acceleration_limit=(15, 7.5, 10, 12.5, 15, 20, 20),
    torque_rate_limit=1000,
    min_angle=(-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973),
    max_angle=(2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973),
    home=np.pi * np.array([0, -0.25, 0, -0.75, 0, 0.5, 0.25]),
    joint_names=[f"panda_joint{i}" for i in range(1, 8)],
)

# Universal Robots' UR5e, with no gripper. The hand is the tool flange.
UR5E = SpatialArm(
    base=(0, 0, 0.163),
    links=[
        (-0.138, 0, 0),
        (0.131, 0.425, 0),
        (0, 0.392, 0),
        (-0.127, 0, 0),
        (0, 0, -0.1),
        (-0.1, 0, 0),
    ],
    axes=[(0, 0, 1), (-1, 0, 0), (-1, 0, 0), (-1, 0, 0), (0, 0, -1), (-1, 0, 0)],
    hand_orientation=(0, 1, 0, -1),
    masses=(3.7, 8.393, 2.275, 1.219, 1.219, 0.1879),
    com=[(0, 0, 0), (0, 0.2125, 0), (0, 0.196, 0), (-0.127, 0, 0), (0, 0, -0.1), (-0.077168, 0, 0)],
    inertias=_tensors(
        (10267, 10267, 6660, 0, 0, 0),
        (133886, 15107, 133886, 0, 0, 0),
        (31180, 4095, 31180, 0, 0, 0),
        (2560, 2560, 2194, 0, 0, 0),
        (2560, 2560, 2194, 0, 0, 0),
        (132, 99, 99, 0, 0, 0),
    ),
    link_radius=(0.06, 0.05, 0.04, 0.04, 0.04, 0.04),
    armature=0.1,
    max_torque=(150, 150, 150, 28, 28, 28),
    speed_limit=np.pi,
    min_angle=-np.pi * np.array([2, 2, 1, 2, 2, 2]),
    max_angle=np.pi * np.array([2, 2, 1, 2, 2, 2]),
    home=np.pi / 2 * np.array([-1, -1, 1, -1, -1, 0]),
    joint_names=["shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3"],
)

# The SO-101 with 12 V servos. The jaw is part of the last link, and the hand is the fixed finger.
SO101 = SpatialArm(
    base=(0.038835, 0, 0.0624),
    links=[
        (0.030399, -0.018278, 0.0542),
        (0.028, 0, 0.11257),
        (0.1349, 0, 0.0052),
        (0.0611, 0.0181, 0),
        (0.098127, 0.000167, -0.007901),
    ],
    axes=[(0, 0, -1), (0, 1, 0), (0, 1, 0), (0, 1, 0), (-1, 0, 0)],
    hand_orientation=(0.999704, 0.024337, 0, 0),
    masses=(0.100006, 0.103, 0.104, 0.079, 0.099),
    com=[
        (0.03076, -1.7e-05, 0.025271),
        (0.008382, 0.018409, 0.089847),
        (0.09807, 0.018283, 0.003244),
        (0.038614, 0.028116, 0.000103),
        (0.02861, 3.9e-05, 0.00245),
    ],
    inertias=_tensors(
        (83.8, 81, 24, -0.1, -1.2, -0.2),
        (147.3, 142.5, 40.8, 0, -19.8, 0),
        (28.7, 145.3, 159.8, -1.3, -7.4, 0),
        (25.4, 21, 36.8, -3.6, 0, 0.1),
        (40, 60.6, 42.6, 0.1, 0.6, 0.7),
    ),
    link_radius=(0.022, 0.02, 0.02, 0.02, 0.016),
    armature=0.028,
    damping=0.6,
    max_torque=2.94,
    speed_limit=4.7,
    min_angle=(-1.91986, -1.74533, -1.69, -1.65806, -2.74385),
    max_angle=(1.91986, 1.74533, 1.69, 1.65806, 2.84121),
    home=0.0,
    joint_names=["shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll"],
)

STOCK_ARMS: dict[str, SerialArm] = {
    "two_link": TWO_LINK,
    "three_link": THREE_LINK,
    "panda": PANDA,
    "ur5e": UR5E,
    "so101": SO101,
}
