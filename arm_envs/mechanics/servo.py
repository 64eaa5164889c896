"""The joints' own position loops, which act throughout a step:

    u = clip(kp·(set-point - q) - kd·q̇, ±max_torque)

A joint without limits goes the short way. When its set-point is sent, `on_turn` puts that on the
turn that is nearest to the joint, so the loop itself wraps nothing.

A loop that is too stiff for a substep is evaluated on the state a short `lead` time ahead, as by
implicit Euler (Tan, Liu and Turk, 2011). That adds lead·kd + lead²·kp to the joint's inertia while
it is not saturated. The fast mode slows to what RK4 can follow, and the slow mode and the pose at
rest stay as they are. `stiffness.servo_lead` chooses the joints, and most arms have none.
"""

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from arm_envs.compiled.jit import (
    Floats,
    Matrix,
    Real,
    Record,
    Vector,
    by_parts,
    compiled,
    inlined,
    record,
)
from arm_envs.compiled.lanes import any_lane, less, rint, select
from arm_envs.compiled.linalg import factor, plus_diagonal, solve
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty_matrix,
    optional,
    total,
    view,
    zeros_like,
)
from arm_envs.mechanics import dynamics, stiffness
from arm_envs.mechanics.parameters import one_turn

if TYPE_CHECKING:
    from arm_envs.mechanics.serial_arm import SerialArm

# How far a set-point may lead a joint without limits. The rest of half a turn is for latency.
LONGEST_LEAD = 2.5  # rad


class Servo(NamedTuple):
    setpoint: Vector  # rad
    kp: Vector  # N·m/rad
    kd: Vector  # N·m·s/rad
    limit: Vector  # N·m
    lead: Vector | None  # s


@functools.lru_cache(maxsize=64)
def setpoint_range(arm: "SerialArm") -> tuple[Floats, Floats]:
    """The set-points in rad for the actions -1 and 1: the joint limits, or else a turn's ends."""
    limits = np.array([arm.min_angle, arm.max_angle])
    ends = np.where(np.isfinite(limits), limits, one_turn(arm))
    ends.flags.writeable = False
    return ends[0], ends[1]


def range_fields(arm: "SerialArm") -> dict[str, Floats]:
    """The set-points' `middle` and `radius`, and `endless`, which is 1 where they go round."""
    lower, upper = setpoint_range(arm)
    endless = (np.isinf(arm.min_angle) & np.isinf(arm.max_angle)).astype(float)
    return {"middle": (lower + upper) / 2, "radius": (upper - lower) / 2, "endless": endless}


def commands(task: Any, actions: Floats) -> Floats:
    """The torques or the set-points that actions from -1 to 1 stand for in a `TaskDefinition`."""
    if task.action == "torque":
        return actions * task.arm.max_torque  # type: ignore[no-any-return]
    lower, upper = setpoint_range(task.arm)
    return lower + (actions + 1.0) * ((upper - lower) / 2)


def actions(task: Any, commands: Floats) -> Floats:
    """The inverse of `commands`. The set-point of a joint without limits may be on any turn."""
    limit = task.arm.max_torque
    if task.action == "position":
        turns = np.rint(commands / math.tau) * range_fields(task.arm)["endless"]
        commands = commands - math.tau * turns
    lower, upper = task.action_ends
    span = np.where(limit > 0, upper - lower, np.inf)
    return np.clip((2 * commands - lower - upper) / span, -1, 1)  # type: ignore[no-any-return]


def servo_fields(
    arm: "SerialArm", dt: float, substeps: int, lightest: float = 1.0
) -> dict[str, Any]:
    """The record `servo`, for this arm with its masses scaled down as far as to `lightest`."""
    driven = arm.max_torque > 0
    for joint in np.flatnonzero(driven & (arm.servo_kp == 0)):
        raise ValueError(f'action="position" needs a servo_kp above 0, and joint {joint} has 0')
    lead = stiffness.servo_lead(arm, dt / substeps, lightest)
    fields = {"kp": arm.servo_kp * driven, "kd": arm.servo_kd * driven, "limit": arm.max_torque}
    leads = {"lead": lead} if lead.any() else {}
    return {"servo": record(**fields, **range_fields(arm), substeps=substeps, **leads)[0]}


@inlined
def servo_at(gains: Record | None, setpoint: Vector) -> Any:
    """A `Servo` from the record of `servo_fields`. Both are None where commands are torques."""
    if gains is None:
        return None
    lead = _viewed(optional(gains, "lead"))
    return Servo(setpoint, view(gains.kp), view(gains.kd), view(gains.limit), lead)


@inlined
def _viewed(field: Vector | None) -> Vector | None:
    return None if field is None else view(field)


@inlined
def command_of(gains: Record | None, action: Vector, limit: Vector) -> Vector:
    """The torque or the set-point that an action stands for, before `on_turn`."""
    return action * limit if gains is None else view(gains.middle) + action * view(gains.radius)


@inlined
def on_turn(gains: Record | None, command: Vector, q: Vector) -> Vector:
    """The same command, with the set-point of each joint without limits within π of q."""
    if gains is None:
        return command
    return command - math.tau * view(gains.endless) * rint((command - q) * (1.0 / math.tau))


@inlined
def within_range(gains: Record, setpoint: Vector, q: Vector) -> Vector:
    """The nearest set-point that an action can give to joints at q."""
    middle = select(view(gains.endless), q, view(gains.middle))
    radius = select(view(gains.endless), LONGEST_LEAD, view(gains.radius))
    return clip(setpoint, middle - radius, middle + radius)


@inlined
def action_of(gains: Record | None, command: Vector, limit: Vector) -> Vector:
    if gains is None:
        return select(limit, command / limit, 0.0)
    offset = on_turn(gains, command, view(gains.middle)) - view(gains.middle)
    return select(limit, clip(offset / view(gains.radius), -1.0, 1.0), 0.0)


@inlined
def torque_of(gains: Record | None, command: Vector, q: Vector, dq: Vector) -> Vector:
    """The torque that a command gives in this state."""
    return command if gains is None else torque_at(servo_at(gains, command), q, dq)


@inlined
def command_for(gains: Record | None, torque: Vector, q: Vector, dq: Vector) -> Vector:
    """The inverse of `torque_of`, as far as the set-points go."""
    if gains is None:
        return torque
    kp = view(gains.kp)
    return within_range(gains, q + select(kp, (torque + view(gains.kd) * dq) / kp, 0.0), q)


@inlined
def torque_at(servo: Servo, q: Vector, dq: Vector) -> Vector:
    return clip(servo.kp * (servo.setpoint - q) - servo.kd * dq, -servo.limit, servo.limit)


@inlined
def mean_torque(
    servo: Servo, q: Vector, dq: Vector, next_q: Vector, next_dq: Vector, h: Real
) -> Vector:
    """Over a substep of h > 0. It is exact unless the servo saturates in just a part of it."""
    mean_q = 0.5 * (q + next_q) + h / 12.0 * (dq - next_dq)
    rate = 1.0 / h
    ahead, speed = _looking_ahead(servo.lead, mean_q, (next_q - q) * rate, (next_dq - dq) * rate)
    return torque_at(servo, ahead, speed)


@inlined
def _looking_ahead(
    lead: Vector | None, q: Vector, dq: Vector, ddq: Vector
) -> tuple[Vector, Vector]:
    return (q, dq) if lead is None else (q + lead * (dq + lead * ddq), dq + lead * ddq)


@inlined
def net_torque(
    servo: Servo | None, chain: dynamics.Chain, q: Vector, dq: Vector, u: Vector, mass: Matrix
) -> Vector:
    """Write M, and return M·q̈ under the servo and the further torque u. Both include any lead."""
    others = u - dynamics.mass_and_bias(chain, q, dq, mass)
    return others if servo is None else _with_servo(servo.lead, servo, q, dq, others, mass)


@inlined
def _with_servo(
    lead: Vector | None, servo: Servo, q: Vector, dq: Vector, others: Vector, mass: Matrix
) -> Vector:
    if lead is None:
        return others + torque_at(servo, q, dq)
    return _with_leading_servo(servo, q, dq, others, mass, zeros_like(q))


@inlined
def _with_leading_servo(
    servo: Servo, q: Vector, dq: Vector, others: Vector, mass: Matrix, ddq: Vector
) -> Vector:
    """It also writes q̈, on which saturation depends. Pivoting finds the two (Murty, 1974)."""
    lead = servo.lead
    limit = servo.limit
    wanted = servo.kp * (servo.setpoint - q - lead * dq) - servo.kd * dq
    inertia = lead * (servo.kd + lead * servo.kp)
    alone = copy(wanted)  # the torque if each joint moved by itself
    for i in range(len(q)):
        alone[i] = (mass[i, i] * wanted[i] - inertia[i] * others[i]) / (mass[i, i] + inertia[i])
    saturated = less(limit, alone) - less(alone, -limit)
    for turn in range(8 * len(q)):
        factors = plus_diagonal(mass, select(abs(saturated), 0.0, inertia))
        factor(factors)
        assign(ddq, solve(factors, others + select(abs(saturated), saturated * limit, wanted)))
        torque = wanted - inertia * ddq
        beyond = less(limit, torque) - less(torque, -limit)
        change = select(abs(saturated), -saturated * less(saturated * torque, limit), beyond)
        if not any_lane(total(abs(change))):
            break
        saturated += change if turn < 2 else first_only(change)
    assign(mass, plus_diagonal(mass, select(abs(saturated), 0.0, inertia)))
    return others + select(abs(saturated), saturated * limit, wanted)


@inlined
def first_only(change: Vector) -> Vector:
    """Block pivoting is quick, but only single pivots are sure to terminate."""
    first = copy(change)
    earlier = 0.0 * change[0]
    for i in range(len(change)):
        first[i] = select(earlier, 0.0, change[i])
        earlier += abs(first[i])
    return first


@inlined
def _accelerate(driven: tuple[Any, ...], q: Vector, dq: Vector, u: Vector, ddq: Vector) -> None:
    _accelerate_with(driven[1].lead, driven[0], driven[1], q, dq, u, ddq)


@inlined
def _accelerate_with(
    lead: Vector | None,
    chain: dynamics.Chain,
    servo: Servo,
    q: Vector,
    dq: Vector,
    u: Vector,
    ddq: Vector,
) -> None:
    if lead is None:
        dynamics.accelerate(chain, q, dq, _plus(u, torque_at(servo, q, dq)), ddq)
    else:
        _accelerate_leading(chain, servo, q, dq, u, ddq)


@compiled
def _accelerate_leading(
    chain: dynamics.Chain, servo: Servo, q: Vector, dq: Vector, u: Vector, ddq: Vector
) -> None:
    mass = empty_matrix(q, q)
    others = _plus(u, -dynamics.mass_and_bias(chain, q, dq, mass))
    _with_leading_servo(servo, q, dq, others, mass, ddq)


@compiled
def _step(
    chain: dynamics.Chain, servo: Servo, q: Vector, dq: Vector, u: Vector, dt: float, substeps: int
) -> tuple[Vector, Vector, Vector]:
    next_q = copy(q)
    next_dq = copy(dq)
    torque = zeros_like(q)
    h = dt / substeps
    for _ in range(substeps):
        last_q = copy(next_q)
        last_dq = copy(next_dq)
        dynamics.runge_kutta(_accelerate, (chain, servo), next_q, next_dq, u, None, h)
        torque += mean_torque(servo, last_q, last_dq, next_q, next_dq, h)
    return next_q, next_dq, torque * (1.0 / substeps)


_step_by_parts = by_parts(_step)


@inlined
def step_under(
    gains: Record | None,
    chain: dynamics.Chain,
    q: Vector,
    dq: Vector,
    command: Vector,
    u: Vector | None,
    dt: float,
    substeps: int,
) -> tuple[Vector, Vector, Vector]:
    """The next q and q̇ and the motors' mean torque, under either kind of command.

    `u` is any torque that acts beside the motors'.
    """
    if gains is None:
        next_q, next_dq = dynamics.step(chain, q, dq, _plus(u, command), dt, substeps)
        return next_q, next_dq, copy(command)
    return _step_by_parts(chain, servo_at(gains, command), q, dq, u, dt, substeps)  # type: ignore[no-any-return]


@inlined
def _plus(u: Vector | None, torque: Vector) -> Vector:
    return torque if u is None else torque + u
