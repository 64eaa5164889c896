"""The last stage: each command is the one before, moved toward the goal as far as the limits allow.

It needs no model but the hand's Jacobian, and it holds for any goal.
"""

import math

from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined, kernel
from arm_envs.compiled.small import assign, clip, largest, store, view
from arm_envs.mechanics import chain, dynamics
from arm_envs.mechanics.velocity_loop import stopping_speed

_EASING = 0.1  # s
_MARGIN = 1e-4  # rad inside a joint limit


@kernel
def next_command(worlds: Array, records: Array, out: Array) -> None:
    world = worlds[0]
    memory = records[0]
    command = view(memory.command)
    goal = view(memory.goal)
    left = max(round(memory.due / world.period), 1) * world.period  # s to the next decision
    if world.has_servo:
        assign(view(memory.velocity), _next_velocity(world, memory, left))
        command += world.period * view(memory.velocity)
        store(out, 0, command + view(memory.turns))
    else:
        most = world.period * view(world.torque_rate)
        command += clip((goal - command) * (world.period / left), -most, most)
        store(out, 0, command)


@inlined
def _next_velocity(world: Record, memory: Record, left: float) -> Vector:
    """Straight toward the goal, but no faster than lets the set-point stop there."""
    setpoint = view(memory.command)
    velocity = view(memory.velocity)
    period = world.period
    lower = view(world.arm.min_angle) + _MARGIN
    upper = view(world.arm.max_angle) - _MARGIN
    way = clip(view(memory.goal), lower, upper) - setpoint
    jacobian = jacobian_at(world, setpoint)
    time = max(travel_time(world, jacobian, way), braking_time(world, jacobian, way, left))
    change = way / time - velocity
    change *= period / max(ramp_time(world, jacobian, change), period)

    # The hand's lever changes as the arm moves, and a joint must always be able to stop in time.
    wanted = (velocity + change) / max(travel_time(world, jacobian, velocity + change), 1.0)
    acceleration = view(world.acceleration)
    down = stopping_speed(setpoint - lower, acceleration, max(period, _EASING))
    up = stopping_speed(upper - setpoint, acceleration, max(period, _EASING))
    most = period * acceleration
    return clip(clip(wanted, -down, up), velocity - most, velocity + most)


@inlined
def jacobian_at(world: Record, q: Vector) -> Matrix:
    return chain.hand_and_jacobian(dynamics.nominal_chain(world.arm), q)[1]


@inlined
def travel_time(world: Record, jacobian: Matrix, way: Vector) -> float:
    """For a straight move at the speed limits. Of a velocity, it is the share of those limits."""
    return max(largest(way / view(world.top_speed)), _hand_time(world, jacobian, way))


@inlined
def ramp_time(world: Record, jacobian: Matrix, change: Vector) -> float:
    """For this change of velocity, at the acceleration limits."""
    joints = largest(change / view(world.acceleration))
    return max(joints, world.hand_ramp * _hand_time(world, jacobian, change))


@inlined
def braking_time(world: Record, jacobian: Matrix, way: Vector, lag: float) -> float:
    """`way` over the velocity from which braking, begun after `lag` s, ends at the way's end."""
    return 0.5 * (lag + math.sqrt(lag * lag + 2.0 * ramp_time(world, jacobian, way)))


@inlined
def _hand_time(world: Record, jacobian: Matrix, way: Vector) -> float:
    moved = jacobian @ way
    return math.sqrt(moved @ moved) / world.hand_speed
