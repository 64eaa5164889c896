"""The stock arms. docs/environments.md credits the sources of the robots' numbers."""

import functools
from pathlib import Path

from arm_envs.formats import read_toml
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.arm_file import FORMAT
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial_arm import SpatialArm

TWO_LINK = Arm(lengths=(0.31, 0.27), masses=(1.98, 1.32), max_torque=(16, 5), damping=(1.5, 0.5))
"""This planar arm has two links and is 0.58 m long, about as a human arm is."""
THREE_LINK = Arm(
    lengths=(0.31, 0.27, 0.15),
    masses=(1.98, 1.32, 0.5),
    max_torque=(20, 7, 1),
    damping=(1.5, 0.6, 0.1),
)
"""This planar arm has the links of `TWO_LINK` and a third one, and is 0.73 m long."""
PANDA: SpatialArm
"""This is Franka Emika's Panda, with 7 joints. Its hand is between its fingers."""
UR5E: SpatialArm
"""This is Universal Robots' UR5e, with 6 joints. Its hand is its tool flange."""
SO101: SpatialArm
"""This is TheRobotStudio's SO-101, with 5 joints. Its hand is its fixed finger."""

STOCK_NAMES = ("two_link", "three_link", "panda", "ur5e", "so101")


@functools.cache
def stock_arm(name: str) -> SerialArm:
    """The robots are arm files, each of which is read when it is first needed."""
    if planar := {"two_link": TWO_LINK, "three_link": THREE_LINK}.get(name):
        return planar
    return SpatialArm(**read_toml(Path(__file__).with_name("robots") / f"{name}.toml", FORMAT))


def __getattr__(name: str) -> SerialArm:
    if name not in ("PANDA", "UR5E", "SO101"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return stock_arm(name.lower())
