"""What a driver sends: the agent's command within limits, or one that holds the arm."""

from agents.model_based import setpoints, speed_limits
from agents.model_based.model import Situation, model_in
from agents.model_based.saturation import saturate_by_scaling
from arm_envs.compiled.jit import Array, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import select
from arm_envs.compiled.small import (
    assign,
    clip,
    largest,
    load,
    optional,
    store,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import dynamics, servo

AGENT, WAIT, STOP = range(3)  # whose command it is: the agent's, one that starts nothing, a brake
_RAMP_TIME = 0.2  # s in which the torque on offer, beyond the arm's weight, grows to its limit
_SLIP = 0.15  # rad: a joint that is stopped further from where it should be is held there instead


@kernel
def choose_command(worlds: Array, records: Array, recent: Array, action: Array, source: int) -> int:
    """Leave the command in the memory, and its action in `action`. Returns whether that changed."""
    world, memory = worlds[0], records[0]
    gains, limit = optional(world, "servo"), view(world.arm.max_torque)
    q, dq, chain = view(memory.q), view(memory.dq), dynamics.nominal_chain(world.arm)
    weight = clip(dynamics.gravity_torque(chain, q), -limit, limit)
    wanted = servo.command_of(gains, clip(load(action, 0, q), -1.0, 1.0), limit)
    is_first = not memory.running
    if source == STOP:
        command = _stop(gains, world, memory, chain, weight)
    else:
        command = servo.command_for(gains, weight, q, zeros_like(q))
        for age in range(len(recent) if is_first else 0):
            store(recent[age], 0, command)
    if source == AGENT:
        memory.running += memory.period if memory.running else world.dt
        command = _gentle(gains, memory, limit, weight, wanted)
        command = _governed(optional(world, "speed_limit"), world, memory, chain, command)
    if source != STOP:
        assign(view(memory.anchor), q + dq / world.rate)
        assign(
            view(memory.resting),
            servo.command_for(gains, weight - view(memory.load), q, zeros_like(q)),
        )
    assign(view(memory.command), command)
    for age in range(len(recent) - 1, 0, -1):
        store(recent[age], 0, load(recent[age - 1], 0, q))
    store(recent[0], 0, command)
    store(action, 0, servo.action_of(gains, command, limit))
    return int(largest(command - wanted) > 0)


@inlined
def _gentle(
    gains: Record | None, memory: Record, limit: Vector, weight: Vector, command: Vector
) -> Vector:
    """At first only a growing share of the motors is on offer. All joints fall short alike."""
    q, dq = view(memory.q), view(memory.dq)
    push = servo.torque_of(gains, command, q, dq) - weight
    needed, offered = largest(select(limit, push / limit, 0.0)), memory.running / _RAMP_TIME
    if needed <= offered:
        return 1.0 * command
    return servo.command_for(gains, weight + push * (offered / needed), q, dq)


@inlined
def _governed(
    limited: Record | None, world: Record, memory: Record, chain: dynamics.Chain, command: Vector
) -> Vector:
    """With a brake on each joint that would get too fast, or strike its limit."""
    if limited is None:
        return command
    gains, q, dq, others = (
        optional(world, "servo"),
        view(memory.q),
        view(memory.dq),
        view(memory.load),
    )
    model = model_in(world, chain, view(world.arm.friction), others, world.substeps)
    mass, limit = zero_matrix(q, q), model.max_torque
    bias = dynamics.mass_and_bias(chain, q, dq, mass)
    now = Situation(q, dq, q, others - limit, others + limit, 0, mass, bias, None, None, None)
    at_first = others + servo.torque_of(gains, command, q, dq)
    if speed_limits.is_far_below(model.speed_limit, model, now, at_first):  # type: ignore[arg-type]
        return 1.0 * command  # which saves simulating a servo's step
    wanted = others + setpoints.torque_like(gains, model, now, command)
    torque = speed_limits.governed(model.speed_limit, model, now, wanted)
    if not largest(torque - wanted):
        return 1.0 * command
    return setpoints.command_like(gains, model, now, clip(torque - others, -limit, limit), torque)


@inlined
def _stop(
    gains: Record | None, world: Record, memory: Record, chain: dynamics.Chain, weight: Vector
) -> Vector:
    """A servo gets one set-point for good. Under torques, a soft loop brakes the estimated arm."""
    if gains is not None:
        return 1.0 * view(memory.resting)
    q, dq, anchor, rate = view(memory.q), view(memory.dq), view(memory.anchor), world.rate
    assign(anchor, clip(anchor, q - _SLIP, q + _SLIP))
    mass, limit = zero_matrix(q, q), view(world.arm.max_torque) * (1.0 - view(memory.off))
    dynamics.mass_matrix(chain, q, mass)
    push = mass @ (rate * rate * (anchor - q) - 2.0 * rate * dq)
    return saturate_by_scaling(weight - view(memory.load), push, -limit, limit)
