"""What a network's outputs mean, in training and in `predict` alike.

They are the action, except under position servos. There an output of 1 puts the set-point a stride
ahead of the joint's angle: far enough for the full torque at the joint's top speed. A network would
have to be very precise to give the set-point itself, so it does that only where it is not shown the
angles. Stored policies depend on the strides, so they never change.

A policy that gives the joints' velocities can drive position servos too. The set-point is then that
at which a servo exerts the velocity loop's torque.
"""

import numpy as np

from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Floats, Record, Vector, inlined, kernel, record
from arm_envs.compiled.small import load, optional, store, view
from arm_envs.mechanics import servo
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.velocity_loop import loop_record, loop_torque
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import read_joints

_USUAL_SPEED = 8.0  # rad/s: it stands in for the limit of a joint that has none


def strides(arm: SerialArm, dt: float) -> Floats:
    kp = np.where(arm.max_torque > 0, arm.servo_kp, np.inf)
    speeds = np.where(np.isfinite(arm.speed_limit), arm.speed_limit, _USUAL_SPEED)
    return (arm.max_torque + arm.servo_kd * speeds) / kp + speeds * dt / 2


def settings_for(
    task: TaskDefinition, dt: float, trained_on: TaskDefinition | None = None
) -> Array | None:
    """The settings of `to_action`, or None where the outputs are the action."""
    if task.action != "position" or "dq" not in task.layout:
        return None
    arm = task.arm
    trained_on = trained_on or task
    fields = servo.servo_fields(arm, dt, 1) | {"layout": task.layout.for_kernels()}
    if trained_on.takes_velocities:
        return record(**fields, arm=arm.record[0], loop=loop_record(arm, dt))
    return record(**fields, strides=strides(trained_on.arm, dt))


@inlined
def to_action(records: Array | None, observation: Array, outputs: Array) -> None:
    """In place."""
    if records is not None:
        settings = records[0]
        gains = settings.servo
        q, dq = read_joints(settings.layout, observation)
        # A planar arm's angles are observed wrapped, and its set-points may lie on another turn.
        q = _on_turn(optional(settings.layout, "q"), view(gains.middle), q)
        setpoint = _setpoint(optional(settings, "loop"), settings, load(outputs, 0, q), q, dq)
        store(outputs, 0, servo.action_of(gains, setpoint, view(gains.limit)))


@inlined
def _setpoint(
    loop: Record | None, settings: Record, outputs: Vector, q: Vector, dq: Vector
) -> Vector:
    if loop is None:
        return servo.within_range(settings.servo, q + view(settings.strides) * outputs, q)
    torque = loop_torque(loop, settings.arm, outputs * view(loop.top), q, dq, 0.0 * q)[0]
    return servo.command_for(settings.servo, torque, q + 0.5 * loop.substep * dq, dq)


@inlined
def _on_turn(angles: Record | None, middle: Vector, q: Vector) -> Vector:
    return middle + wrap(q - middle) if angles is None else q


@kernel
def to_actions(records: Array, observations: Array, outputs: Array) -> None:
    for row in range(len(observations)):
        to_action(records, observations[row], outputs[row])
