"""What a controller believes of its arm, and how it compensates for delay and dry friction by it.

The delayed commands are run through the model, so that a law sees the state in which its command
will act. Friction is cancelled in the direction in which each joint is about to move.

A row of memory starts with the step count, the noise scale, the misfit and the step of the last big
change. Next are the steps by which the coming observation is late and how far to trust it, and the
seconds for which the arm has stood still and the estimates have been in doubt. The last commands
follow, newest first. Then comes what `learning` keeps: the last angles, the recent travel, the
unknown parameters and their covariance.

Latency and motor lag are modelled together, by the taps `pending`. `pending[j]` is the share of a
command that has yet to act after j + 1 strides. A stride is one step, or as many short steps as
make about 20 ms.
"""

import math
from typing import NamedTuple

from agents.model_based.model import Situation
from agents.model_based.scales import Scales
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less
from arm_envs.compiled.linalg import factor, solve
from arm_envs.compiled.small import (
    assign,
    clip,
    join,
    optional,
    store,
    view,
    window,
    zeros_like,
)
from arm_envs.mechanics import dynamics, servo
from arm_envs.mechanics.serial_arm import SerialArm

STEPS, NOISE, MISFIT, LAST_JUMP, LATENESS, TRUST, STILL, DOUBT, COMMANDS = range(9)
# The values of TRUST. Only a sound observation that follows a sound one teaches anything.
SOUND = 0.0
GUESS = 1.0
AFTER_GUESS = 2.0
AFTER_GAP = 3.0

_NEGLIGIBLE = 1e-3  # of a step
BRIEF = 0.25  # of a step: a command that acts for less is averaged with the next, to save time


class Unknowns(NamedTuple):
    """The parts of one vector. From `payload` on, they are differences from the nominal arm."""

    dq: Vector  # rad/s, free of noise
    pending: Vector
    payload: Vector  # kg, just one
    masses: Vector  # shares of the nominal masses
    damping: Vector  # N·m·s
    friction: Vector  # N·m
    load: Vector  # N·m: whatever else acts


class Belief(NamedTuple):
    chain: dynamics.Chain
    friction: Vector  # N·m
    load: Vector
    pending: Vector
    substeps: int  # that keep RK4 stable on this chain


def record_timing(memory: Array, steps: float, is_guess: bool) -> None:
    """See `Agent.record_timing`."""
    if steps == math.inf:
        memory[TRUST] = AFTER_GAP
    else:
        memory[LATENESS], memory[TRUST] = steps - 1.0, GUESS if is_guess else memory[TRUST]


@inlined
def split(vector: Vector, n: Vector, taps: Vector) -> Unknowns:
    """Split the filter's state into its parts. Only the lengths of `n` and `taps` are used."""
    after = len(n) + len(taps) + 1
    return Unknowns(
        window(vector, 0, n),
        window(vector, len(n), taps),
        window(vector, after - 1, join(0.0)),
        window(vector, after, n),
        window(vector, after + len(n), n),
        window(vector, after + 2 * len(n), n),
        window(vector, after + 3 * len(n), n),
    )


@inlined
def command_at(memory: Array, steps_ago: int, like: Vector) -> Vector:
    """1 is the last command."""
    return window(memory, COMMANDS + (steps_ago - 1) * len(like), like)


@inlined
def first_belief(world: Record, queue: Record | None, memory: Array, q: Vector) -> Belief:
    """The nominal arm. Commands from before the episode are assumed to have held it still."""
    chain = dynamics.nominal_chain(world.arm)
    limit = view(world.arm.max_torque)
    if queue is None:
        return Belief(chain, view(world.arm.friction), zeros_like(q), join(0.0), world.substeps)
    if not memory[STEPS] or memory[TRUST] == AFTER_GAP:
        torque = clip(dynamics.gravity_torque(chain, q), -limit, limit)
        holding = servo.command_for(optional(world, "servo"), torque, q, zeros_like(q))
        for start in range(COMMANDS, queue.end, len(q)):
            store(memory, start, holding)
    for start in range(COMMANDS, queue.end, len(q)):  # an observed angle may have wrapped since
        store(memory, start, servo.on_turn(optional(world, "servo"), window(memory, start, q), q))
    return Belief(
        chain, view(world.arm.friction), zeros_like(q), view(queue.pending), world.substeps
    )


@inlined
def anticipate(
    queue: Record | None, world: Record, memory: Array, belief: Belief, q: Vector, dq: Vector
) -> None:
    """Advance q and dq in place: each earlier command acts for the share of it that is pending."""
    if queue is not None:
        summed = zeros_like(q)
        steps = 0.0
        for tap in range(len(belief.pending) - 1, -1, -1):
            for step in range(queue.stride):
                summed += belief.pending[tap] * command_at(memory, tap * queue.stride + step + 1, q)
            steps += belief.pending[tap] * queue.stride
            if steps > (BRIEF if tap else _NEGLIGIBLE):
                others = belief.load - belief.friction * direction(dq, dq, world.creep)
                run(world, belief, q, dq, summed / steps, others, steps)
                _stop_at(optional(world, "stops"), world.arm, q, dq)
                assign(summed, 0.0)
                steps = 0.0


@compiled
def run(
    world: Record,
    belief: Belief,
    q: Vector,
    dq: Vector,
    command: Vector,
    others: Vector,
    steps: float,
) -> None:
    """Advance q and dq in place by `steps`, which need not be a whole number.

    `others` is the torque that acts beside the motors'.
    """
    if steps > 1e-9:
        gains = optional(world, "servo")
        substeps = int(steps * _substeps(gains, world, belief) - 1e-6) + 1
        next_q, next_dq, _ = servo.step_under(
            gains, belief.chain, q, dq, command, others, steps * world.dt, substeps
        )
        assign(q, next_q)
        assign(dq, next_dq)


@inlined
def _substeps(gains: Record | None, world: Record, belief: Belief) -> int:
    """A servo's are raised as the estimates have raised the arm's."""
    return belief.substeps if gains is None else gains.substeps * belief.substeps // world.substeps


@inlined
def _stop_at(stops: Record | None, arm: Record, q: Vector, dq: Vector) -> None:
    if stops is not None:
        allowed = clip(q, view(arm.min_angle), view(arm.max_angle))
        dq *= 1.0 - less(0.0, (q - allowed) * dq)
        assign(q, allowed)


@inlined
def remember_command(queue: Record | None, memory: Array, command: Vector) -> None:
    if queue is not None:
        for i in range(queue.end - 1, COMMANDS + len(command) - 1, -1):
            memory[i] = memory[i - len(command)]
        store(memory, COMMANDS, command)
        memory[STEPS] += 1.0


def creeping_speed(arm: SerialArm, scales: Scales, adaptive: bool) -> float:
    """The speed in rad/s below which friction compensation fades out.

    A robot's wrist has much friction for its inertia, and would stick short of its goal. But where
    the friction is only estimated, a sharp switch would chatter.
    """
    return (0.001 if arm.is_spatial and not adaptive else 0.015) * scales.pace


@inlined
def direction(before: Vector, after: Vector, creep: float) -> Vector:
    """The mean of sign(q̇) while q̇ changes evenly, softened near rest."""
    return (before + after) / (abs(before) + abs(after) + creep)


@inlined
def step_inertia(mass: Matrix, damping: Vector, dt: float) -> Matrix:
    """The factors of that W."""
    inertia = dynamics.damped_inertia(mass, damping, dt)
    factor(inertia)
    return inertia


@inlined
def friction_offset(cancels: bool | None, world: Record, belief: Belief, dq: Vector) -> Vector:
    """The load and friction torque at this speed, or zero if they are not being cancelled."""
    if cancels is None:
        return zeros_like(dq)
    return belief.load - belief.friction * direction(dq, dq, world.creep)


@inlined
def with_friction_cancelled(
    cancels: bool | None, world: Record, belief: Belief, now: Situation, torque: Vector
) -> Vector:
    """`torque` plus the compensation for the estimated friction and load."""
    if cancels is None:
        return torque
    inertia = step_inertia(now.mass, belief.chain.damping, world.dt)
    next_dq = now.dq + world.dt * solve(inertia, torque - now.bias)
    return torque + belief.friction * direction(now.dq, next_dq, world.creep) - belief.load
