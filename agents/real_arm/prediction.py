"""A reading beside what the nominal model, with the load that it has lately lacked, predicts."""

import math
from typing import NamedTuple

from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.small import assign, clip, load, optional, view, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics, servo
from arm_envs.task.observation import MAX_SPEED

ABSURD = 1e9  # rad or rad/s
_AT_A_LIMIT = 0.02  # rad


class Tick(NamedTuple):
    q: Vector  # unwrapped
    dq: Vector  # the best estimate
    speeds: Vector  # the sensor's, or zeros
    moved: Vector  # rad since the last reading, good or bad
    waited: Vector  # s since the last good one
    expected_q: Vector
    expected_dq: Vector
    mass: Matrix
    bias: Vector
    least: Vector  # N·m: the bounds on what may have acted, whatever the latency
    most: Vector
    limit: Vector  # -1 or 1 for a joint that is at its lower or upper limit


@inlined
def compare(
    world: Record, memory: Record, recent: Array, angles: Vector, speeds: Vector, has_speeds: bool
) -> Tick:
    chain, last_q, last_dq = dynamics.nominal_chain(world.arm), view(memory.q), view(memory.dq)
    next_q, next_dq = _predict(world, memory, chain)
    q, moved = next_q + wrap(angles - next_q), wrap(angles - view(memory.read_q))
    waited = view(memory.untrusted) + memory.period
    mean, expected_mean = (
        (q - view(memory.trusted_q)) / waited,
        (next_q - view(memory.trusted_q)) / waited,
    )
    # After a bad reading the mean spans more than a tick, and must not seem older than usual.
    expected = select(world.corrects_speeds, next_dq, (next_q - last_q) / memory.period)
    dq = select(abs(mean), mean + expected - expected_mean, 0.0)
    if has_speeds and not memory.rattles:
        assign(dq, speeds)
    mass = zero_matrix(q, q)
    bias = dynamics.mass_and_bias(chain, 0.5 * (last_q + next_q), last_dq, mass)
    least, most = zeros_like(q) + math.inf, zeros_like(q) - math.inf
    for age in range(len(recent)):
        torque = servo.torque_of(optional(world, "servo"), load(recent[age], 0, q), last_q, last_dq)
        least, most = minimum(torque, least), maximum(torque, most)
    limit = less(view(world.arm.max_angle) - q, _AT_A_LIMIT)
    limit -= less(q - view(world.arm.min_angle), _AT_A_LIMIT)
    return Tick(q, dq, speeds, moved, waited, next_q, next_dq, mass, bias, least, most, limit)


@inlined
def _predict(world: Record, memory: Record, chain: dynamics.Chain) -> tuple[Vector, Vector]:
    gains, last_q, period = optional(world, "servo"), view(memory.q), memory.period
    command, others = view(memory.command), view(memory.load)
    substeps = max(int(_substeps(gains, world) * period / world.dt + 0.75), 1)
    q, dq, _ = servo.step_under(
        gains, chain, last_q, view(memory.dq), command, others, period, substeps
    )
    is_sound = less(abs(q), ABSURD) * less(abs(dq), MAX_SPEED)
    q, dq = select(is_sound, q, last_q), select(is_sound, dq, 0.0)
    lower, upper = view(world.arm.min_angle), view(world.arm.max_angle)
    allowed = clip(q, minimum(lower, last_q), maximum(upper, last_q))
    return allowed, select(abs(q - allowed), 0.0, dq)


@inlined
def _substeps(gains: Record | None, world: Record) -> int:
    return world.substeps if gains is None else gains.substeps  # type: ignore[no-any-return]
