"""One step of eight episodes' true arms. A task compiles only the way that it needs.

A `command` is a torque in N·m, a set-point in rad if the task has a `servo`, or a speed in rad/s if
it has a velocity `loop`.
`rows` is the queue of commands, the first row and the number of rows.

The command that acts is late by a delay and a latency, and smoothed by a lag. Each row of the queue
is a ring of the last commands.
"""

import math
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import (
    WIDTH,
    any_lane,
    counting,
    lane,
    less,
    read_lanes,
    select,
    spread,
    with_lane,
    write_lanes,
)
from arm_envs.compiled.small import by_lane, clip, copy, optional, view, zeros_like
from arm_envs.mechanics import dynamics, friction_and_limits, servo
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.velocity_loop import loop_torque
from arm_envs.task import randomization, violations
from arm_envs.task.disturbances import Disturbances

Rows = tuple[Array, int, int]

_ON_TIME = 1e-9  # of a step: a latency of 0.06 s is three steps of 0.02 s, whatever the rounding


def choose_step(arm: SerialArm, given: Disturbances) -> Any:
    if arm.is_constrained or np.r_[given.latency, given.motor_lag, given.friction].any():
        return step_constrained
    return step_nominal if given == Disturbances() else step_disturbed


@inlined
def _hold(
    loop: Record | None,
    touching: Array | None,
    task: Record,
    episode: Record,
    chain: dynamics.Chain,
    command: Vector,
) -> None:
    """A step under one command. Only a velocity loop or a look for touches needs it in substeps."""
    gains = optional(task, "servo")
    q = read_lanes(episode.q)
    dq = read_lanes(episode.dq)
    if loop is None and touching is None:
        q, dq, torque = servo.step_under(gains, chain, q, dq, command, None, task.dt, task.substeps)
    else:
        _start_loop(loop, task, episode, chain)
        torque = zeros_like(q)
        h = task.dt / task.substeps
        for substep in range(task.substeps):
            violations.watch(touching, task, episode, q, substep)
            if loop is None:
                q, dq, mean = servo.step_under(gains, chain, q, dq, command, None, h, 1)
            else:
                mean = _follow(None, task, episode, chain, q, dq, command, h)
            torque += mean / task.substeps
    _finish(optional(episode, "torque"), episode, q, dq, torque)


@inlined
def _follow(
    constraints: friction_and_limits.Constraints | None,
    task: Record,
    episode: Record,
    chain: dynamics.Chain,
    q: Vector,
    dq: Vector,
    speeds: Vector,
    h: Real,
) -> Vector:
    """A substep of the velocity loop, in place. Returns its torque."""
    load = read_lanes(episode.load)
    last_dq = copy(dq)
    torque, push, inertia = loop_torque(task.loop, task.arm, speeds, q, dq, load)
    if constraints is None:
        dynamics.runge_kutta(dynamics.accelerate, chain, q, dq, torque, None, h)
    else:
        friction_and_limits.advance(chain, constraints, q, dq, torque, zeros_like(q), h, None)
    write_lanes(episode.load, load + task.loop.load_rate * (h * push - inertia @ (dq - last_dq)))
    return torque


@inlined
def _start_loop(loop: Record | None, task: Record, episode: Record, chain: dynamics.Chain) -> None:
    """In an episode's first step, the loop has settled on whatever the arm carries."""
    steps = read_lanes(episode.steps)
    if loop is not None and any_lane(1.0 - steps):
        q = read_lanes(episode.q)
        nominal = dynamics.nominal_chain(task.arm)
        load = dynamics.gravity_torque(chain, q) - dynamics.gravity_torque(nominal, q)
        write_lanes(episode.load, select(steps, read_lanes(episode.load), load))


@inlined
def _finish(mean: Array | None, episode: Record, q: Vector, dq: Vector, torque: Vector) -> None:
    write_lanes(episode.q, q)
    write_lanes(episode.dq, dq)
    if mean is not None:
        write_lanes(mean, torque)


@inlined
def step_nominal(task: Record, episode: Record, command: Vector, rows: Rows) -> None:
    chain = randomization.true_chain(None, task.arm, episode)
    _hold(optional(task, "loop"), optional(episode, "touching"), task, episode, chain, command)


@inlined
def step_disturbed(task: Record, episode: Record, command: Vector, rows: Rows) -> None:
    """With other masses, a push, or a delay of whole steps."""
    chain = randomization.true_chain(task.conditions, task.arm, episode)
    _start_servo(optional(task, "servo"), task, episode, chain)
    due = due_commands(task, episode, command, rows)[1]
    _hold(optional(task, "loop"), optional(episode, "touching"), task, episode, chain, due)


@inlined
def _start_servo(
    gains: Record | None, task: Record, episode: Record, chain: dynamics.Chain
) -> None:
    if gains is not None:
        _start_holding(task, episode, chain)


@inlined
def _start_holding(task: Record, episode: Record, chain: dynamics.Chain) -> None:
    """In an episode's first step, note the command that holds the arm still."""
    drawn = episode.conditions
    limit = view(task.arm.max_torque)
    steps = read_lanes(episode.steps)
    if any_lane(1.0 - steps):
        q = read_lanes(episode.q)
        torque = clip(dynamics.gravity_torque(chain, q), -limit, limit)
        holding = servo.command_for(optional(task, "servo"), torque, q, zeros_like(q))
        holding *= optional(task, "loop") is None  # to a velocity loop, that is zero
        write_lanes(drawn.holding, select(steps, read_lanes(drawn.holding), holding))
        write_lanes(drawn.acting, select(steps, read_lanes(drawn.acting), holding))


@inlined
def step_constrained(task: Record, episode: Record, sent: Vector, rows: Rows) -> None:
    """With friction or joint limits, or a command that changes within the step."""
    drawn = episode.conditions
    limit = view(task.arm.max_torque)
    loop = optional(task, "loop")
    chain = randomization.true_chain(task.conditions, task.arm, episode)
    constraints = friction_and_limits.constraints_of(task.arm, read_lanes(drawn.friction) * limit)
    _start_holding(task, episode, chain)
    _start_loop(loop, task, episode, chain)
    q = read_lanes(episode.q)
    dq = read_lanes(episode.dq)
    acting = read_lanes(drawn.acting)
    impulse = zeros_like(q)
    substeps = 0

    earlier, later, switch = due_commands(task, episode, sent, rows)
    for command, duration in ((earlier, switch), (later, task.dt - switch)):
        h = duration / task.substeps * less(counting(0), rows[2])  # a lane with no row stands still
        start, slope, end = lag_response(drawn, h)
        for _ in range(task.substeps if any_lane(h) else 0):
            violations.watch(optional(episode, "touching"), task, episode, q, substeps)
            substeps += 1
            behind = acting - command
            first = command + start * behind
            ramp = slope * behind
            gains = optional(task, "servo")
            _advance(gains, loop, task, episode, chain, constraints, q, dq, first, ramp, h, impulse)
            acting = select(h, command + end * behind, acting)
    _finish(optional(episode, "torque"), episode, q, dq, impulse / task.dt)
    write_lanes(drawn.acting, acting)


@inlined
def _advance(
    gains: Record | None,
    loop: Record | None,
    task: Record,
    episode: Record,
    chain: dynamics.Chain,
    constraints: friction_and_limits.Constraints,
    q: Vector,
    dq: Vector,
    command: Vector,
    ramp: Vector,
    h: Real,
    impulse: Vector,
) -> None:
    """A substep under `command` + ramp·t. A servo or a loop takes the mean, and adds an impulse."""
    mean = command + 0.5 * h * ramp
    if loop is not None:
        impulse += h * _follow(constraints, task, episode, chain, q, dq, mean, h)
    elif gains is None:
        friction_and_limits.advance(chain, constraints, q, dq, command, ramp, h, None)
    else:
        servos = servo.servo_at(gains, mean)
        none = zeros_like(q)
        last_q = copy(q)
        last_dq = copy(dq)
        friction_and_limits.advance(chain, constraints, q, dq, none, none, h, servos)
        impulse += select(h, h * servo.mean_torque(servos, last_q, last_dq, q, dq, h), 0.0)


def queue_slots(delay: int, latency: float, dt: float) -> int:
    """One more than is ever read, so that a step that fails has overwritten only a spent one."""
    return delay + math.floor(latency / dt + _ON_TIME) + 2 if delay or latency else 0


@compiled
def due_commands(
    task: Record, episode: Record, command: Vector, rows: Rows
) -> tuple[Vector, Vector, Real]:
    """Queue `command`. Returns those in force early and late in this step, and the switch."""
    drawn = episode.conditions
    n = len(command)
    queue, first, size = rows
    slots = queue.shape[1] // n
    earlier = zeros_like(command)
    later = zeros_like(command)
    switch = spread(0.0)
    if not slots:
        return command, command, switch
    for k in range(size):
        latency = view(drawn.latency)[k]
        now = int(view(episode.steps)[k])
        whole = int(latency / task.dt + _ON_TIME)
        delay = int(view(drawn.delay)[k])
        rest = latency - whole * task.dt
        switch = with_lane(switch, k, rest if rest > _ON_TIME * task.dt else 0.0)
        for i in range(n):
            queue[first + k, now % slots * n + i] = by_lane(command)[i, k]
            for sent, into in ((now - whole - 1, earlier), (now - whole, later)):
                # In a delay's first steps a motor is off, but a servo holds the arm.
                if sent < 0 or (sent < delay and optional(task, "servo") is not None):
                    by_lane(into)[i, k] = view(drawn.holding)[i, k]
                elif sent >= delay:
                    by_lane(into)[i, k] = queue[first + k, (sent - delay) % slots * n + i]
    return earlier, later, switch


@inlined
def lag_response(drawn: Record, h: Real) -> tuple[Real, Real, Real]:
    """e^(-t/lag) over a substep of h, as the line with the same mean and first moment.

    That line moves the arm nearly as the curve would, however short the lag. Returns its start and
    its slope, and the curve's end.
    """
    start = spread(0.0)
    slope = spread(0.0)
    end = spread(0.0)
    lags = read_lanes(drawn.motor_lag)
    for k in range(WIDTH):
        if lane(lags, k) > 0:
            x = lane(h, k) / lane(lags, k)
            fall = -math.expm1(-x)
            mean = fall / x if x > 1e-4 else 1.0 - x / 2
            rise = 12.0 * ((mean - 1.0 + fall) / x - mean / 2) if x > 1e-4 else -x
            start = with_lane(start, k, mean - rise / 2)
            end = with_lane(end, k, 1.0 - fall)
            slope = with_lane(slope, k, rise / lane(h, k) if x else 0.0)
    return start, slope, end
