"""Coping with a wrong model and with late commands, for every controller alike.

`adaptive` is a disturbance observer. Whatever the arm's speed differs from the model's forecast
by, an unmodelled torque caused: load ← load + rate·(M/dt + b/2)·(q̇ - forecast).

`delay` runs the commands that are still on their way through the model, so that the control law
sees the state in which its own command will act.
"""

import math

from agents.controllers.model import Model, simulate
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.small import assign, clip, copy, load, store, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics

# The memory is a mark that it is filled in, then these vectors of n: the queue's oldest first.
_LOAD, _FORECAST, _QUEUE = range(3)


def memory_size(n_links: int, adaptive: bool, delay: int) -> int:
    return 1 + (_QUEUE + delay) * n_links if adaptive or delay else 0


@inlined
def _get(memory: Array, slot: int, like: Vector) -> Vector:
    return load(memory, 1 + slot * len(like), like)


@inlined
def _put(memory: Array, slot: int, vector: Vector) -> None:
    store(memory, 1 + slot * len(vector), vector)


@compiled
def anticipate(
    model: Model, options: Record, memory: Array, q: Vector, dq: Vector
) -> tuple[Vector, Vector, Vector]:
    """q and q̇ at the time the next command acts, and the estimate of the unmodelled torque."""
    unmodelled = zeros_like(q)
    if not memory[0]:
        # With nothing known of earlier commands, the safest guess is that they hold the arm.
        hold = dynamics.gravity_torque(model.chain, q)
        for k in range(options.delay):
            _put(memory, _QUEUE + k, clip(hold, -1.0 * model.max_torque, model.max_torque))
    elif options.adaptive:
        mass, surprise = zero_matrix(q, q), dq - _get(memory, _FORECAST, q)
        dynamics.mass_matrix(model.chain, q, mass)
        missing = mass @ surprise / model.dt + 0.5 * model.chain.damping * surprise
        rate = 1.0 - math.exp(-model.dt / options.adaptation_time)
        estimate = _get(memory, _LOAD, q) + rate * missing
        assign(unmodelled, clip(estimate, -2.0 * model.max_torque, 2.0 * model.max_torque))
        _put(memory, _LOAD, unmodelled)

    q, dq = copy(q), copy(dq)
    for k in range(options.delay):
        q, dq = simulate(model, q, dq, _get(memory, _QUEUE + k, q) + unmodelled)
    return q, dq, unmodelled


@compiled
def remember(
    model: Model, options: Record, memory: Array, q: Vector, dq: Vector, command: Vector
) -> None:
    """Queue the command, and forecast the next speed from the observed q and q̇."""
    acting = _get(memory, _QUEUE, q) if options.delay else copy(command)
    for k in range(options.delay):
        last = k == options.delay - 1
        _put(memory, _QUEUE + k, command if last else _get(memory, _QUEUE + k + 1, q))
    if options.adaptive:
        _put(memory, _FORECAST, simulate(model, q, dq, acting + _get(memory, _LOAD, q))[1])
    memory[0] = 1.0
