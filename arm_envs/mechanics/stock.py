"""The arms of `Arm2Link-v0` and `Arm3Link-v0`, about the size of a human one."""

from arm_envs.mechanics.arm import Arm

TWO_LINK = Arm(lengths=(0.31, 0.27), masses=(1.98, 1.32), max_torque=(16, 5), damping=(1.5, 0.5))
THREE_LINK = Arm(
    lengths=(0.31, 0.27, 0.15),
    masses=(1.98, 1.32, 0.5),
    max_torque=(20, 7, 1),
    damping=(1.5, 0.6, 0.1),
)
