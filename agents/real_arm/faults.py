"""When trouble has lasted long enough to be a fault, and what to tell the user of it."""

import math

from arm_envs.compiled.jit import Array, Record, Vector, inlined
from arm_envs.compiled.lanes import less, minimum, select
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    largest,
    load,
    optional,
    view,
    window,
    zeros_like,
)
from arm_envs.mechanics import servo

# What may be wrong with a joint's reading, and then the other faults.
GOOD, MISSING, UNSTAMPED, STUCK, JUMPED, OUTSIDE = map(float, range(6))
FROZEN, MISMATCH, REVERSED, OVERSPEED, RUNAWAY, RATE = map(float, range(6, 12))
SENTENCES = {
    MISSING: "The readings of {joint} are not finite.",
    UNSTAMPED: "The readings are frozen: their time stamps have stopped, or run backwards.",
    STUCK: "The angle of {joint} does not change although it is driven: its encoder is stuck, "
    "or the joint is blocked. Give enabled=False while brakes are on.",
    JUMPED: "The angle of {joint} jumped further than the joint can have moved.",
    OUTSIDE: "The angle of {joint} lies outside its limits. Is it in rad, from the model's zero?",
    FROZEN: "The readings are frozen although the arm is driven, or the arm is blocked. Give "
    "enabled=False while brakes are on.",
    MISMATCH: "The speeds of {joint} disagree with its angles: its encoder is stuck, or its speed "
    "has another sign or unit.",
    REVERSED: "The motor of {joint} acts backwards: its sign is reversed, or its encoder's is.",
    OVERSPEED: "Overspeed: {joint} moved at {value:.3g} rad/s, which is above its speed limit.",
    RUNAWAY: "Overspeed: {joint} moved at {value:.3g} rad/s. Its motor acts backwards, or "
    "something else drives it.",
    RATE: "The readings come about {value:.3g} s apart, which is far from the environment's dt. "
    "Are their stamps in seconds?",
}

PATIENCE = 0.09  # s for which bad readings are ridden out, and at least for one tick
_MISMATCH = 0.004  # rad in a tick
_MISFIT_TIME, _REVERSAL = 0.2, 0.03  # s, and s at the full torque
_BETTER = 1.5  # times by which the opposite commands must fit better
_MOVING = 0.3  # rad/s. A joint that stands still against its motor may just be held
_RATE_TICKS, _RATE_FACTOR = 10.0, 2.0


@inlined
def declare(memory: Record, fault: float, joint: int, value: float) -> None:
    if not memory.fault:
        memory.fault, memory.joint, memory.value = fault, joint, value


@inlined
def check_readings(world: Record, memory: Record) -> None:
    untrusted, flaw = view(memory.untrusted), view(memory.flaw)
    for i in range(len(flaw)):
        if untrusted[i] > max(PATIENCE, 1.5 * max(world.dt, min(memory.period, PATIENCE))):
            declare(memory, FROZEN if flaw[i] == STUCK and memory.repeated else flaw[i], i, 0.0)
    # One late tick counts for no more than a few slow ones.
    off_rate = clip(math.log(memory.period / world.dt), -3.0, 3.0)
    memory.pace += (off_rate - memory.pace) / _RATE_TICKS
    if abs(memory.pace) > math.log(_RATE_FACTOR):
        declare(memory, RATE, 0, memory.period)


@inlined
def check_speeds(memory: Record, moved: Vector, mean_speed: Vector) -> None:
    """A joint's turn must not keep differing from its speed's integral in the same direction."""
    gap, mismatch = moved - memory.period * mean_speed, view(memory.mismatch)
    allowed = _MISMATCH + 0.6 * abs(moved) + 2.0 * memory.period * view(memory.spreads)[0]
    way = less(allowed, gap) - less(gap, -allowed)
    assign(mismatch, select(way * mismatch, mismatch, 0.0) + way * min(memory.period, 0.025))
    for i in range(len(moved)):
        if abs(mismatch[i]) > PATIENCE and not memory.repeated:
            declare(memory, MISMATCH, i, 0.0)


@inlined
def check_motors(
    world: Record, memory: Record, recent: Array, shown: Vector, counts: Vector, at_limit: Vector
) -> None:
    """A motor is reversed if the torque that the motion has `shown` fits the opposite commands.

    Each row of `recent` stands for one latency. After its command, it holds the recent misfit of
    that command, and of its opposite. Only the joints that `counts` flags add to these.
    """
    q, dq, speeding, n = view(memory.q), view(memory.dq), view(memory.speeding), len(shown)
    weight = counts * less(_MOVING, abs(dq)) * memory.period / view(world.strength)
    keep, forward = math.exp(-memory.period / _MISFIT_TIME), zeros_like(q) + math.inf
    backward = copy(forward)
    for age in range(len(recent)):
        torque = servo.torque_of(optional(world, "servo"), load(recent[age], 0, q), q, dq)
        own, opposite = window(recent[age], n, q), window(recent[age], 2 * n, q)
        assign(own, keep * own + weight * abs(shown - torque))
        assign(opposite, keep * opposite + weight * abs(shown + torque))
        forward, backward = minimum(own, forward), minimum(opposite, backward)
    is_read = 1.0 - less(0.0, view(memory.flaw))
    assign(speeding, less(view(world.top_speed), abs(dq)) * (speeding + is_read))
    # A robot's joint gets to its speed limit or its stop before there is much evidence.
    enough = _REVERSAL * select(at_limit, 0.3, 0.1 if largest(speeding) > 1 else 1.0)
    for i in range(n):
        if forward[i] - _BETTER * backward[i] > enough[i]:
            view(memory.off)[i] = 1.0
            declare(memory, RUNAWAY if speeding[i] else REVERSED, i, abs(dq[i]))
    for i in range(n):
        if speeding[i] > 1:
            declare(memory, OVERSPEED, i, abs(dq[i]))
