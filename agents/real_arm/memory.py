"""What a driver knows of its arm, and what it remembers from one tick to the next."""

import math

import numpy as np

from agents.model_based import speed_limits
from agents.model_based.scales import scales_of
from arm_envs.compiled.jit import Array, record
from arm_envs.mechanics import servo
from arm_envs.mechanics.stiffness import ample_substeps, servo_substeps
from arm_envs.task.definition import SPEED_TOLERANCE, TaskDefinition
from arm_envs.task.start_poses import stop_fields

_LONGEST_DELAY = 0.1  # s from a command to the reading that shows its effect
_PER_JOINT = (
    *("q", "dq"),  # the estimate
    "mean_dq",  # rad/s over the last tick
    "turns",  # rad that the first reading had beyond the estimate
    *("read_q", "read_dq", "trusted_q", "trusted_dq"),  # the last reading, and the last good one
    "untrusted",  # s since then
    "still",  # s for which the angle has been the same
    "roughness",  # rad/s by which the sensor's speeds have lately changed more than the angles'
    "resolution",  # rad, the least change of the angle so far
    "flaw",  # of the last reading, as in `faults`
    "torque",  # N·m, the motors' mean between the last two readings
    *("load", "largest_load"),  # N·m that the model lacks: now, and of late
    "misfit",  # of the strength: how far the motion has lately been from what the command explains
    *("mismatch", "speeding"),  # evidence, as in `faults`
    "off",  # a flag for a motor that is no longer used
    "command",  # the last one
    *("anchor", "resting"),  # where the arm is held after a fault, and a command that holds it
)
_NUMBERS = (
    "started",
    "rattles",  # a flag for a speed sensor that is no longer used
    "repeated",  # a flag for a reading in which no angle had changed
    *("stamp", "odd_stamp"),  # s: the last good one, and the last bad one
    *("unstamped", "period"),  # s since the good one, and of the last tick
    "pace",  # the logarithm of the recent periods over dt
    "running",  # s since the agent took over
    *("fault", "joint", "value"),  # the first fault, as in `faults`
)


def new_memory(n: int, dt: float) -> tuple[Array, Array]:
    """The record, and a row for each command that may not have shown yet, newest first.

    A row has room for what `faults.check_motors` keeps too.
    """
    fields = dict.fromkeys(_PER_JOINT, np.zeros(n)) | dict.fromkeys(_NUMBERS, 0.0)
    fields |= dict.fromkeys(("spreads", "shares"), np.zeros((2, n)))  # of angles, and of speeds
    return record(**fields), np.zeros((1 + math.ceil(_LONGEST_DELAY / dt - 0.5), 3 * n))


def settings_for(task: TaskDefinition, dt: float, corrects_speeds: bool) -> Array:
    """It has the fields of a controller's `world` that `model_in` reads.

    Speeds that come from angles are half a tick old, unless the model `corrects_speeds`.
    """
    arm, substeps = task.arm, ample_substeps(task.arm, dt)
    strength = np.where(arm.max_torque > 0, arm.max_torque, arm.max_torque.max() / 10)
    fields = {"arm": arm.record[0], "dt": dt, "substeps": substeps, "strength": strength}
    fields |= stop_fields(arm) | speed_limits.for_any_agent(arm, dt)
    if task.action == "position":
        fields |= servo.servo_fields(arm, dt, servo_substeps(arm, dt, substeps))
    lower, upper = servo.setpoint_range(arm)
    return record(
        **fields,
        corrects_speeds=corrects_speeds,
        middle=(lower + upper) / 2,
        top_speed=SPEED_TOLERANCE * arm.speed_limit,
        rate=2.0 * scales_of(arm, dt).pace,
    )
