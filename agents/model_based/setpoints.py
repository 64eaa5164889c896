"""Driving an arm through its position servos: the set-point that acts as a given torque would.

If the arm moves as under the torque u, with the acceleration a, then the servo gives

    kp·(set-point - q - q̇·t - ½·a·t²) - kd·(q̇ + a·t)

which falls at the rate r ≈ kp·q̇ + kd·a. The set-point makes this equal u at the time t* for which
what is too much before and too little after have no effect on where the arm is heading, q + dt·q̇
at the step's end. That cancels the servo's sag and its lag. t* is 4/9 of the step where inertia
dominates, and 3/4 of it where damping does.
"""

import numpy as np

from agents.model_based.adaptation.friction import step_inertia
from agents.model_based.model import Model, Situation
from arm_envs.compiled.jit import Record, Vector, compiled, inlined
from arm_envs.compiled.linalg import solve
from arm_envs.compiled.small import view
from arm_envs.mechanics import servo
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.start_poses import working_range

_EARLIEST, _LATEST = 4 / 9, 3 / 4
_BLEND = 0.5  # with it, the blend between the two is within 0.02 of the exact t*
_SPARE = 0.1  # of max_torque


def within_setpoints(arm: SerialArm) -> SerialArm:
    """The arm with its limits drawn in to the poses that set-points can hold against gravity."""
    lower, upper = servo.setpoint_range(arm)
    needed = arm.holding_torques + _SPARE * arm.max_torque
    sag = np.minimum(needed / np.maximum(arm.servo_kp, 1e-300), (upper - lower) / 8)
    least, most = working_range(arm)
    has_ends = (arm.max_torque > 0) & (servo.range_fields(arm)["endless"] == 0)
    lower = np.where(has_ends, np.maximum(lower + sag, least), arm.min_angle)
    upper = np.where(has_ends, np.minimum(upper - sag, most), arm.max_angle)
    return arm.replace(min_angle=lower, max_angle=upper, home=np.clip(arm.home, lower, upper))


@inlined
def command_like(
    gains: Record | None, model: Model, now: Situation, torque: Vector, net: Vector
) -> Vector:
    """The command for the motors' `torque`, of which friction and the load leave `net`."""
    return torque if gains is None else _setpoint(gains, model, now, torque, net)


@compiled
def _setpoint(gains: Record, model: Model, now: Situation, torque: Vector, net: Vector) -> Vector:
    dt, kp, kd, damping = model.dt, view(gains.kp), view(gains.kd), model.chain.damping
    ddq = solve(step_inertia(now.mass, damping, dt), net - now.bias)
    rate, drag = kp * (now.dq + 0.3 * dt * ddq) + kd * ddq, _BLEND * (kd + damping + 0.4 * dt * kp)
    damped = 0.6 * dt * drag * solve(step_inertia(now.mass, drag, dt), rate)
    ahead = dt * (_EARLIEST * rate + (_LATEST - _EARLIEST) * damped)
    return servo.command_for(gains, torque + ahead, now.q, now.dq)


@inlined
def torque_like(gains: Record | None, model: Model, now: Situation, command: Vector) -> Vector:
    """The motors' mean torque in the coming step."""
    if gains is None:
        return command
    others = 0.5 * (now.lower + now.upper)
    return servo.step_under(
        gains, model.chain, now.q, now.dq, command, others, model.dt, gains.substeps
    )[2]
