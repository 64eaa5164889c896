"""Keeping to the motors' torque limits and to the joints' speed limits.

A speed limit is a bound on the next step's acceleration: |q̇ + q̈·time| ≤ top. A law plans within it
as well as it can, and `governed` then corrects the torque of any law.
"""

import math

from agents.model_based.model import Fields, Model, Situation, SpeedLimit, simulate
from agents.model_based.scales import scales_of
from agents.solvers.quadratic import solve_box_qp
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.linalg import inverse, outer, solved
from arm_envs.compiled.small import clip, copy, largest, smallest, zeros_like
from arm_envs.mechanics import chain
from arm_envs.mechanics.dynamics import damped_inertia
from arm_envs.mechanics.inverse_kinematics import Stops
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.observation import MAX_SPEED

_BRAKING = 1.3  # v² = 2·a·s leaves no margin, and 1.3 in place of 2 does
_DAMPING = 1.7  # kv / √kp of the feedback laws
_PENALTY = 1e3  # the cost of violating a constraint, relative to meeting it
_LEAST_ROOM = 0.15  # of a motor's range: one that is at its limit does not hold up the others

# On an arm that is still being learned, a joint keeps a margin and approaches its limit gently.
_ADAPTIVE_SHARE = 0.75  # of the limit
_ADAPTIVE_TIME = 0.08  # s
_FAR_BELOW = 0.6  # of the limit: a rough prediction that is below this needs no simulation
_CLOSE = 0.01  # of the limit
_TOUCHING = 0.05  # of the limit: the speed at which a joint may meet its stop
_ROUNDS = 4


@inlined
def limit_error(
    model: Model, now: Situation, error: Vector, max_speed: float, rate: float
) -> Vector:
    """A joint error, shortened so that the motors can brake in time, and as by `limit_speed`."""
    room = select(now.mass @ error, now.bias - now.lower, now.upper - now.bias)
    need = largest(now.mass @ error / maximum(room, 0.05 * (now.upper - now.lower)))
    share = minimum(math.sqrt(_BRAKING / need) * _DAMPING / rate, 1.0)
    return limit_speed(model, share * error, max_speed, rate)


@inlined
def limit_speed(model: Model, error: Vector, max_speed: float, rate: float) -> Vector:
    """A joint error, shortened so that no link turns much faster than `max_speed`.

    `rate` is the loop's natural frequency. The limit keeps the outer links under control. All
    joints also slow down alike if one would pass its speed limit.
    """
    max_error = 2.0 * max_speed / rate
    largest_error = maximum(
        largest(chain.link_motion(model.chain, error)),
        max_error * _share_of_speed_limit(model.speed_limit, error * (rate / _DAMPING)),
    )
    return error * (max_error / maximum(largest_error, max_error))


@compiled
def saturate(mass: Matrix, torque: Vector, lower: Vector, upper: Vector) -> Vector:
    """The torque on offer that comes nearest to `torque`'s acceleration, weighted by inertia.

    Clipping each joint alone leaves the others pushing against a torque that never comes, which
    whips light outer links around.
    """
    if largest(torque - clip(torque, lower, upper)) == 0.0:
        return copy(torque)
    return (
        torque + solve_box_qp(inverse(mass), zeros_like(torque), lower - torque, upper - torque)[0]
    )


@compiled
def least_change(
    mass: Matrix, slopes: Matrix, shortfall: Vector, lower: Vector, upper: Vector
) -> Vector:
    """The change of torque within the bounds for which slopes·change ≥ shortfall, if there is one.

    It is the least in acceleration, weighted by inertia. The constraints are steep penalties.
    """
    inverse_mass = inverse(mass)
    change = zeros_like(lower)
    for _ in range(4):
        curvature = copy(inverse_mass)
        slope = zeros_like(lower)
        is_active = less(slopes @ change, shortfall)
        for i in range(len(shortfall)):
            penalty = is_active[i] * _PENALTY / (slopes[i] @ (mass @ slopes[i]) + 1e-30)
            slope -= penalty * shortfall[i] * slopes[i]
            curvature += outer(penalty * slopes[i], slopes[i])
        change = solve_box_qp(curvature, slope, lower, upper)[0]
    return change


@inlined
def saturate_by_scaling(bias: Vector, push: Vector, lower: Vector, upper: Vector) -> Vector:
    """bias + push, with all joints falling short alike. It is cruder, but runs on lanes."""
    span = upper - lower
    room = maximum(select(push, upper - bias, bias - lower), _LEAST_ROOM * span)
    share = minimum(smallest(select(span, room / (abs(push) + 1e-300), 1.0)), 1.0)
    return clip(bias + share * push, lower, upper)


def speed_limit_fields(arm: SerialArm, dt: float, adaptive: bool) -> Fields:
    """The world's field `speed_limit`, for an arm that has one."""
    if not arm.has_speed_limit:
        return {}
    share, time = (_ADAPTIVE_SHARE, max(_ADAPTIVE_TIME, dt)) if adaptive else (1.0, dt)
    stopping_time = max(0.3 / scales_of(arm, dt).pace, 2 * dt)
    limit = record(top=share * arm.speed_limit, time=time, stopping_time=stopping_time)
    return {"speed_limit": limit[0]}


@inlined
def _share_of_speed_limit(limit: SpeedLimit | None, dq: Vector) -> float:
    """The largest share of its limit that any joint's speed is."""
    return 0.0 if limit is None else largest(dq / limit.top)


@inlined
def within_speed_limit(limit: SpeedLimit | None, dq: Vector, ddq: Vector, stride: float) -> Vector:
    """The nearest acceleration that is allowed for a step of `stride` s."""
    if limit is None:
        return ddq
    time = maximum(limit.time, stride)
    return clip(ddq, (-limit.top - dq) / time, (limit.top - dq) / time)


@inlined
def governed(limit: SpeedLimit | None, model: Model, now: Situation, torque: Vector) -> Vector:
    """`torque`, with a brake on each joint that would get too fast."""
    return torque if limit is None else _governed(limit, model, now, torque)


@compiled
def _governed(limit: SpeedLimit, model: Model, now: Situation, wanted: Vector) -> Vector:
    dt = model.dt
    torque = clip(wanted, now.lower, now.upper)
    inertia = damped_inertia(now.mass, model.chain.damping, dt)
    least, most = _allowed(model.stops, limit, now.q + limit.time * now.dq)
    rough = now.dq + limit.time * solved(inertia, torque - now.bias)
    if not largest(rough - clip(rough, _FAR_BELOW * least, _FAR_BELOW * most)):
        return copy(wanted)
    mobility = inverse(inertia)
    slopes = copy(inertia)
    for _ in range(_ROUNDS):
        ahead = now.dq + limit.time / dt * (simulate(model, now.q, now.dq, torque)[1] - now.dq)
        excess = maximum(ahead - most, least - ahead)
        if not largest(maximum(excess, 0.0) / limit.top) > _CLOSE:
            break
        for i in range(len(torque)):
            slopes[i] = math.copysign(limit.time, least[i] + most[i] - 2.0 * ahead[i]) * mobility[i]
        torque += least_change(inertia, slopes, excess, now.lower - torque, now.upper - torque)
    return torque


@inlined
def _allowed(stops: Stops | None, limit: SpeedLimit, q: Vector) -> tuple[Vector, Vector]:
    """The least and the most speed. A joint that struck its stop would fling the others on."""
    top = minimum(limit.top, MAX_SPEED)
    if stops is None:
        return -top, top
    touching = _TOUCHING * smallest(top)
    down = (q - stops.lower) / limit.stopping_time
    up = (stops.upper - q) / limit.stopping_time
    return -clip(down, touching, top), clip(up, touching, top)
