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

from agents.base import all_finite
from agents.model_based.model import Model, Resistance, Situation, direction, overcoming
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less
from arm_envs.compiled.linalg import solved
from arm_envs.compiled.small import (
    assign,
    clip,
    join,
    optional,
    store,
    total,
    view,
    window,
    zeros_like,
)
from arm_envs.mechanics import dynamics, servo

STEPS, NOISE, MISFIT, LAST_JUMP, LATENESS, TRUST, STILL, DOUBT, COMMANDS = range(9)
# The values of TRUST. Only a sound observation that follows a sound one teaches anything.
SOUND = 0.0
GUESS = 1.0
AFTER_GUESS = 2.0
AFTER_GAP = 3.0

_NEGLIGIBLE = 1e-3  # of a step
BRIEF = 0.25  # of a step: a command that acts for less is averaged with the next, to save time


class Belief(NamedTuple):
    chain: dynamics.Chain
    resistance: Resistance
    pending: Vector
    substeps: int  # that keep RK4 stable on this chain


def record_timing(memory: Array, steps: float, is_guess: bool) -> None:
    """See `Agent.record_timing`."""
    if steps == math.inf:
        memory[TRUST] = AFTER_GAP
    else:
        memory[LATENESS] = steps - 1.0
        if is_guess:
            memory[TRUST] = GUESS


@inlined
def command_at(memory: Array, steps_ago: int, like: Vector) -> Vector:
    """1 is the last command."""
    return window(memory, COMMANDS + (steps_ago - 1) * len(like), like)


@inlined
def first_belief(world: Record, queue: Record | None, memory: Array, q: Vector) -> Belief:
    """The nominal arm. Commands from before the episode are assumed to have held it still."""
    chain = dynamics.nominal_chain(world.arm)
    limit = view(world.arm.max_torque)
    resistance = Resistance(view(world.arm.friction), zeros_like(q), world.creep)
    if queue is None:
        return Belief(chain, resistance, join(0.0), world.substeps)
    gains = optional(world, "servo")
    starts = range(COMMANDS, queue.end, len(q))
    if not memory[STEPS] or memory[TRUST] == AFTER_GAP:
        torque = clip(dynamics.gravity_torque(chain, q), -limit, limit)
        holding = servo.command_for(gains, torque, q, zeros_like(q))
        for start in starts:
            store(memory, start, holding)
    for start in starts:  # an observed angle may have wrapped since
        store(memory, start, servo.on_turn(gains, window(memory, start, q), q))
    return Belief(chain, resistance, view(queue.pending), world.substeps)


@inlined
def anticipate(
    queue: Record | None, world: Record, memory: Array, belief: Belief, q: Vector, dq: Vector
) -> float:
    """Advance q and dq in place: each earlier command acts for the share of it that is pending.

    Returns the steps that this takes.
    """
    if queue is None:
        return 0.0
    summed = zeros_like(q)
    steps = 0.0
    for tap in range(len(belief.pending) - 1, -1, -1):
        for step in range(queue.stride):
            summed += belief.pending[tap] * command_at(memory, tap * queue.stride + step + 1, q)
        steps += belief.pending[tap] * queue.stride
        if steps > (BRIEF if tap else _NEGLIGIBLE):
            run(world, belief, q, dq, summed / steps, direction(dq, dq, world.creep), steps)
            allowed = clip(q, view(world.arm.min_angle), view(world.arm.max_angle))
            dq *= 1.0 - less(0.0, (q - allowed) * dq)  # a joint that has struck its stop
            assign(q, allowed)
            assign(summed, 0.0)
            steps = 0.0
    return total(belief.pending) * queue.stride


@compiled
def run(
    world: Record,
    belief: Belief,
    q: Vector,
    dq: Vector,
    command: Vector,
    sliding: Vector,
    steps: float,
) -> None:
    """Advance q and dq in place by `steps`, which need not be a whole number.

    `sliding` is the mean of sign(q̇) in that time.
    """
    if steps > 1e-9:
        gains = optional(world, "servo")
        others = belief.resistance.load - belief.resistance.friction * sliding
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
def remember(
    queue: Record | None, episode: Record | None, memory: Array, command: Vector, torque: Vector
) -> None:
    """Note a command as sent, and the motors' torque for it. Clear a memory that is not finite."""
    if queue is not None:
        for i in range(queue.end - 1, COMMANDS + len(command) - 1, -1):
            memory[i] = memory[i - len(command)]
        store(memory, COMMANDS, command)
        memory[STEPS] += 1.0
    if episode is not None:
        store(memory, episode.last_u, torque)
    for i in range(0 if all_finite(memory) else len(memory)):
        memory[i] = 0.0


@inlined
def with_friction_cancelled(
    resistance: Resistance | None, model: Model, now: Situation, torque: Vector
) -> Vector:
    """`torque` plus the compensation for the estimated friction and load."""
    if resistance is None:
        return torque
    inertia = dynamics.damped_inertia(now.mass, model.chain.damping, model.dt)
    next_dq = now.dq + model.dt * solved(inertia, torque - now.bias)
    return torque + overcoming(resistance, now.dq, next_dq)
