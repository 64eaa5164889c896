"""What a network's outputs mean, in training and in `predict` alike.

Under torques they are the action. Under position servos, an output of 1 puts the set-point a stride
ahead of the joint's angle: far enough for the full torque at the joint's top speed. A network would
have to be very precise to give the set-point itself, so it does that only where it is not shown the
angles. Stored policies depend on the strides, so they never change.
"""

import numpy as np

from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Floats, Record, Vector, inlined, kernel, record
from arm_envs.compiled.small import load, optional, store, view
from arm_envs.mechanics import servo
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import read_joints

_USUAL_SPEED = 8.0  # rad/s: it stands in for the limit of a joint that has none


def is_relative(task: TaskDefinition) -> bool:
    return task.action == "position" and "dq" in task.layout


def strides(task: TaskDefinition, dt: float) -> Floats:
    arm = task.arm
    kp = np.where(arm.max_torque > 0, arm.servo_kp, np.inf)
    speeds = np.where(np.isfinite(arm.speed_limit), arm.speed_limit, _USUAL_SPEED)
    return (arm.max_torque + arm.servo_kd * speeds) / kp + speeds * dt / 2


def settings_for(task: TaskDefinition, dt: float) -> Array | None:
    """The settings of `to_action`, or None where the outputs are the action."""
    if not is_relative(task):
        return None
    layout = task.layout.for_kernels()
    return record(layout=layout, strides=strides(task, dt), **servo.range_fields(task.arm))


@inlined
def to_action(records: Array | None, observation: Array, outputs: Array) -> None:
    """In place."""
    if records is not None:
        settings = records[0]
        q, _ = read_joints(settings.layout, observation)
        # A planar arm's angles are observed wrapped, and its set-points may lie on another turn.
        q = _on_turn(optional(settings.layout, "q"), view(settings.middle), q)
        stride = view(settings.strides)
        setpoint = servo.within_range(settings, q + stride * load(outputs, 0, q), q)
        store(outputs, 0, servo.action_of(settings, setpoint, stride))


@inlined
def _on_turn(angles: Record | None, middle: Vector, q: Vector) -> Vector:
    return middle + wrap(q - middle) if angles is None else q


@kernel
def to_actions(records: Array, observations: Array, outputs: Array) -> None:
    for row in range(len(observations)):
        to_action(records, observations[row], outputs[row])
