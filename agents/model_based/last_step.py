"""The Kalman filter's measurement model. The last step's torque is linear in the unknowns:

    u₁ + Σⱼ pendingⱼ·(uⱼ₊₂ - uⱼ₊₁) + load - friction·sign(q̇) - damping·q̇ - Σᵢ massᵢ·Yᵢ(q, q̇, q̈)

where uⱼ is the command j steps ago, and Yᵢ the torque that moves link i, or the payload.
"""

import math
from typing import NamedTuple

from agents.model_based.belief import BRIEF, MISFIT, NOISE, STEPS, Belief, command_at, run
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, less, minimum, select, spread, with_lane
from arm_envs.compiled.small import (
    assign,
    by_lane,
    copy,
    get_lane,
    join,
    optional,
    total,
    transposed,
    view,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import dynamics, servo
from arm_envs.mechanics.chain import origin

_TORQUE_NOISE = 0.003  # of max_torque: the least unmodelled torque that is assumed
_LAG_ERROR = 0.05  # of a change of command, since a few taps only approximate a lag
_COMMAND_DEADBAND = 0.02  # of the usual change of command
_AT_A_STOP = 0.01  # rad


class Step(NamedTuple):
    start_q: Vector
    start_dq: Vector
    end_q: Vector
    end_dq: Vector
    sliding: Vector  # the mean of sign(q̇)
    steps: float  # how long it took, which is 1 unless a driver says otherwise


@inlined
def forecast(world: Record, memory: Array, belief: Belief, step: Step) -> tuple[Vector, Vector]:
    """The predicted state after the step. Each command acts for its share of it, oldest first."""
    q = copy(step.start_q)
    dq = copy(step.start_dq)
    older = 0.0
    other = belief.load - belief.friction * step.sliding
    summed = zeros_like(q)
    steps = 0.0
    for tap in range(len(belief.pending), -1, -1):
        share = belief.pending[tap - 1] if tap else step.steps
        share = minimum(share, step.steps)
        summed += (share - older) * command_at(memory, tap * world.queue.stride + 1, q)
        steps = steps + (share - older)
        older = share
        if steps > (BRIEF if tap else 0.0):
            run(world, belief, q, dq, summed / steps, other, steps)
            assign(summed, 0.0)
            steps = 0.0
    return q, dq


@inlined
def regressor(world: Record, memory: Array, belief: Belief, step: Step) -> Matrix:
    """The torque on each joint for a unit of each unknown, (n, unknowns)."""
    prior = world.learning
    noisiness = math.sqrt(memory[NOISE])
    q = 0.5 * (step.start_q + step.end_q)
    dq = 0.5 * (step.start_dq + step.end_dq)
    ddq = (step.end_dq - step.start_dq) / (step.steps * world.dt)
    by_mass = _mass_regressor(
        world.arm, q, dq, _deadband(noisiness * prior.quiet_acceleration, ddq)
    )
    by_link = window(by_mass, 0, zero_matrix(q, q))
    by_tap = zero_matrix(belief.pending, q)
    for tap in range(len(by_tap)):
        threshold = minimum(noisiness, 3.0) * _COMMAND_DEADBAND * view(prior.usual_change)
        by_tap[tap] = _deadband(threshold, change(world, memory, tap, step))
    effects = zero_matrix(q, view(prior.mean))
    above_noise = less(4.0 * noisiness * prior.speed_noise, abs(dq))
    for i in range(len(q)):
        own = zeros_like(q)
        own[i] = 1.0
        effects[i] = join(
            -drag(optional(world, "servo"), world, memory, belief, step) * own,
            transposed(by_tap)[i],
            -by_mass[len(q), i],
            -transposed(by_link)[i],
            -dq * above_noise * own,
            -step.sliding * above_noise * own,
            own,
        )
    return effects


@inlined
def change(world: Record, memory: Array, tap: int, step: Step) -> Vector:
    newer = tap * world.queue.stride + 1
    older = _torque(world, memory, newer + world.queue.stride, step)
    return older - _torque(world, memory, newer, step)


@inlined
def _torque(world: Record, memory: Array, steps_ago: int, step: Step) -> Vector:
    """What an earlier command would give in the middle of this step."""
    q = 0.5 * (step.start_q + step.end_q)
    dq = 0.5 * (step.start_dq + step.end_dq)
    return servo.torque_of(optional(world, "servo"), command_at(memory, steps_ago, q), q, dq)


@inlined
def drag(gains: Record | None, world: Record, memory: Array, belief: Belief, step: Step) -> Vector:
    """The damping in this step. A servo adds to it unless it is saturated."""
    if gains is None:
        return belief.chain.damping
    acting = _torque(world, memory, 1 + int(total(belief.pending) * world.queue.stride + 0.5), step)
    own = view(gains.kd) + 0.5 * world.dt * view(gains.kp)
    return belief.chain.damping + own * less(abs(acting), view(gains.limit))


@inlined
def _deadband(threshold: Vector | float, values: Vector) -> Vector:
    """Set small values to zero, because excitation by mere noise would make the estimates drift."""
    return values * less(threshold, abs(values))


@inlined
def _mass_regressor(arm: Record, q: Vector, dq: Vector, ddq: Vector) -> Matrix:
    """The torque that moves each link, and in the last row a kilogram at the hand."""
    n = len(q)
    effects = zero_matrix(join(q, 0.0), q)
    nothing = zeros_like(spread(q))
    for first in range(0, n + 1, WIDTH):
        masses = copy(nothing)
        payload = spread(0.0)
        count = lanes_for(n + 1 - first)
        for k in range(count):
            if first + k < n:
                by_lane(masses)[first + k, k] = 1.0
            else:
                payload = with_lane(payload, k, 1.0)
        chain = dynamics.loaded_chain(arm, masses, nothing, payload, 0.0 * spread(origin(arm)))
        torque = dynamics.inverse_dynamics(chain, spread(q), spread(dq), spread(ddq))
        for k in range(count):
            get_lane(torque - chain.armature * ddq, k, effects[first + k])
    return effects


@inlined
def effort_in(world: Record, memory: Array, belief: Belief, step: Step, moving: float) -> Vector:
    """Roughly the torque that acted beyond holding the arm.

    At rest only its change counts. The rest is then a wrong load, which has to be learned.
    """
    weight = dynamics.gravity_torque(belief.chain, step.end_q) - belief.load
    return select(moving, _torque(world, memory, 2, step) - weight, change(world, memory, 1, step))


@inlined
def process_noise(
    world: Record, memory: Array, belief: Belief, step: Step, effort: Vector, covariance: Matrix
) -> Matrix:
    """The covariance of the torque that no unknown accounts for."""
    q = step.end_q
    stride = world.queue.stride
    stops = optional(world, "stops")
    arm = world.arm
    n = len(q)
    strength = view(world.learning.strength)
    result = zero_matrix(q, q)
    # A joint at a stop feels any torque at all, and one at rest any friction up to its limit.
    unknown = strength * (
        _TORQUE_NOISE + 100.0 * (_at_stop(stops, arm, q) + _at_stop(stops, arm, step.start_q))
    )
    newer = change(world, memory, 0, step)
    older = change(world, memory, 1, step)
    push = memory[MISFIT] * effort
    variance = unknown * unknown + push * push
    variance += _LAG_ERROR * _LAG_ERROR * (newer * newer + older * older)
    resting = 1.0 - abs(step.sliding)
    first = len(covariance) - 2 * n
    for i in range(n):
        friction = belief.friction[i] * belief.friction[i] + covariance[first + i, first + i]
        result[i, i] = variance[i] + friction * resting[i] * resting[i]
    # Until the first command arrives, the motors may hold the arm or be off.
    tap = int((memory[STEPS] - 1.0) / stride)
    if tap < len(belief.pending):
        holding = _torque(world, memory, len(belief.pending) * stride + 1, step)
        waiting = belief.pending[tap] * belief.pending[tap] + covariance[n + tap, n + tap]
        for i in range(n):
            result[i] += 0.3 * waiting * holding[i] * holding
    return result


@inlined
def _at_stop(stops: Record | None, arm: Record, q: Vector) -> Vector:
    if stops is None:
        return zeros_like(q)
    return less(minimum(q - view(arm.min_angle), view(arm.max_angle) - q), _AT_A_STOP)
