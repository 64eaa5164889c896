"""From the torque that a law wants to a command that has the same effect over a whole step.

`sampled` is for arms on which gravity or damping acts within one step.

A torque is held for a whole step. Within one, a short chain can buckle under its own weight, and
strong damping can undo a push. So the law gets an arm with neither, and the torque that has the
real arm do the same is found on the simulated step, by Gauss-Newton.

Position servos get the set-point that acts as the torque would.

If the arm moves as under the torque u, with the acceleration a, then the servo gives

    kp·(set-point - q - q̇·t - ½·a·t²) - kd·(q̇ + a·t)

which falls at the rate r ≈ kp·q̇ + kd·a. The set-point makes this equal u at the time t* for which
what is too much before and too little after have no effect on where the arm is heading, q + dt·q̇
at the step's end. That cancels the servo's sag and its lag. t* is 4/9 of the step where inertia
dominates, and 3/4 of it where damping does.
"""

import math

import numpy as np

from agents.model_based.model import Model, Situation, changed, simulate_lanes
from agents.solvers.differences import value_and_jacobian
from agents.solvers.quadratic import solve_box_qp
from arm_envs.compiled.jit import Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.linalg import inverse, solved
from arm_envs.compiled.small import assign, copy, largest, transposed, view, zeros_like
from arm_envs.mechanics import dynamics, servo
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.start_poses import working_range

_PROBE = 1e-3  # rad/s²
_ROUNDS = 8
_CLOSE = 0.02  # of the acceleration wanted
# A mode that swings through a whole period within a step cannot be steered. This keeps the torque
# near the continuous-time one there.
_CAUTION = 0.01

_EARLIEST = 4 / 9
_LATEST = 3 / 4
_BLEND = 0.5  # with it, the blend between the two is within 0.02 of the exact t*
_SPARE = 0.1  # of max_torque


@inlined
def without_gravity_and_damping(
    sampled: bool | None, model: Model, now: Situation
) -> tuple[Model, Situation]:
    """The arm without gravity and damping, and with the torque that those leave."""
    if sampled is None:
        return model, now
    real = model.chain
    spent = dynamics.gravity_torque(real, now.q) + real.damping * now.dq
    ideal = Model(dynamics.without_gravity_and_damping(real), *model[1:-1], None)
    return ideal, changed(now, now.q, now.dq, now.target, spent, now.mass, now.bias - spent)


@inlined
def discretized(
    sampled: bool | None, model: Model, now: Situation, ideal: Situation, torque: Vector
) -> Vector:
    """The torque that does in the real step what `torque` does to the weightless arm."""
    if sampled is None:
        return torque
    push = torque - ideal.bias
    return shoot(model, now, solved(now.mass, push), now.bias, now.bias + push)


@compiled
def shoot(model: Model, now: Situation, wanted: Vector, start: Vector, guess: Vector) -> Vector:
    """From `start`, the torque that achieves the acceleration `wanted`, and is near `guess`."""
    mobility = inverse(now.mass)
    best = copy(start)
    change = zeros_like(start)
    least = math.inf
    caution = _caution(model, now.mass, mobility)
    for _ in range(_ROUNDS):
        torque = best + change
        achieved, slopes = value_and_jacobian(_achieved, 0.0 * torque, _PROBE, (model, now, torque))
        error = achieved - wanted
        pull = caution @ (torque - guess)
        misfit = error @ (now.mass @ error) + pull @ (torque - guess)
        if not misfit < least:  # a collapsing chain is far from linear, so never overshoot
            change *= 0.3
            continue
        assign(best, torque)
        least = misfit
        response = mobility @ transposed(slopes)
        weighted = response @ now.mass
        curvature = weighted @ transposed(response) + caution
        slope = weighted @ error + pull
        change = solve_box_qp(curvature, slope, now.lower - best, now.upper - best)[0]
        if not largest(change @ response) > _CLOSE * largest(wanted):
            return best + change
    return best


@inlined
def _caution(model: Model, mass: Matrix, mobility: Matrix) -> Matrix:
    """The weight on a change of torque. A joint that its damping holds back needs a large one."""
    slowed = copy(mass)
    for i in range(len(mass)):
        slowed[i, i] += max(0.6 * model.dt * model.chain.damping[i] - 3.0 / mobility[i, i], 0.0)
    response = inverse(slowed)
    return _CAUTION * (response @ mass @ response)


@inlined
def achieved_by(q: Vector, dq: Vector, next_q: Vector, next_dq: Vector, dt: float) -> Vector:
    """The constant acceleration that would put the arm where it is heading after this step."""
    return (next_q + dt * next_dq - q - 2.0 * dt * dq) / (1.5 * dt * dt)


@inlined
def _achieved(more: Vector, model: Model, now: Situation, torque: Vector) -> Vector:
    """The acceleration under the torque, once that is raised so as to add about `more`."""
    q = spread(now.q)
    dq = spread(now.dq)
    return achieved_by(q, dq, *simulate_lanes(model, q, dq, torque + now.mass @ more), model.dt)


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
    dt = model.dt
    kp = view(gains.kp)
    kd = view(gains.kd)
    damping = model.chain.damping
    ddq = solved(dynamics.damped_inertia(now.mass, damping, dt), net - now.bias)
    rate = kp * (now.dq + 0.3 * dt * ddq) + kd * ddq
    drag = _BLEND * (kd + damping + 0.4 * dt * kp)
    damped = 0.6 * dt * drag * solved(dynamics.damped_inertia(now.mass, drag, dt), rate)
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
